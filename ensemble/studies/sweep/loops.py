"""Swept functions that were made in a loop, and all read the last value of its variable."""

from collections.abc import Hashable, Iterable, Mapping
from types import FunctionType

from ...errors import InputError
from ...systems.base import System
from ...validation.constants import Reading
from .axes import Axis, Label, label_text


def require_own_constants(axes: Iterable[Axis]) -> None:
    for axis in axes:
        _require_systems_apart(axis)
        _require_functions_apart(axis)


def _require_systems_apart(axis: Axis) -> None:
    """A run reads constants again, so systems that were made with different values of one must still have them."""
    first: dict[tuple[str, str], tuple[Label, System]] = {}  # with each constant's present value
    for label, system in zip(axis.labels, axis.values, strict=True):
        if not (isinstance(system, System) and system.constants):
            continue
        now = Reading(system)
        for way in sorted(now.values.keys() & system.constants.keys()):
            other_label, other = first.setdefault((way, now.values[way]), (label, system))
            differed = other.constants[way] != system.constants[way]
            changed = differed and any(made.refreshed() != made for made in (other, system))
            # Refreshing calls the functions. What they change themselves, such as a counter, is no constant.
            if changed and Reading(system).values.get(way) == now.values[way]:
                name = now.name(way)
                raise InputError(
                    f"{_both(axis, other_label, label)} were made with different values of {name}, but a run "
                    f"reads {name} again, and both would get its last value. {_remedy(name)}"
                )


def _require_functions_apart(axis: Axis) -> None:
    first: dict[Hashable, tuple[Label, list[object]]] = {}
    for label, value in zip(axis.labels, axis.values, strict=True):
        items = list(
            value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
        )
        functions = [item for item in items if isinstance(item, FunctionType)]
        if not functions:
            continue
        other_label, others = first.setdefault(tuple(map(_behaviour, items)), (label, items))
        anew = [f for f in functions if all(f is not other for other in others)]
        if names := list(dict.fromkeys(name for function in anew for name in _variables(function))):
            raise InputError(
                f"{_both(axis, other_label, label)} are the same function: both read the last value of "
                f"{', '.join(names)}. {_remedy(names[0])}"
            )


def _behaviour(item: object) -> Hashable:
    """Functions that agree in this cannot differ in their values."""
    if not isinstance(item, FunctionType):
        return id(item)
    own = (
        item.__closure__ or (),
        item.__defaults__ or (),
        (item.__kwdefaults__ or {}).values(),
        vars(item).values(),
    )
    return id(item.__code__), id(item.__globals__), *(tuple(map(id, part)) for part in own)


def _variables(function: FunctionType) -> list[str]:
    """The closure's variables and the globals through which it reads a value."""
    reading, code = Reading(function), function.__code__
    read = {reading.name(way).partition(".")[0] for way in reading.values}
    return [name for name in (*code.co_freevars, *code.co_names) if name in read]


def _both(axis: Axis, first: Label, second: Label) -> str:
    return f"the points {axis.dim} = {label_text(first)} and {label_text(second)}"


def _remedy(name: str) -> str:
    name = name.rpartition(".")[2]
    name = name if name.isidentifier() else "J"
    return f"Give each function its own value as a default argument, as in lambda S, {name}={name}: …"
