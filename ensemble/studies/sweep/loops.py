"""Swept functions that were made in a loop, and all read the last value of its variable."""

import dataclasses
import functools
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sized
from types import FunctionType, MethodType

import numpy as np

from ...errors import EnsembleWarning, InputError
from ...systems.base import System
from ...systems.lie_poisson import Linear, Quadratic
from ...validation.constants import Reading, fingerprint
from ...validation.reach import is_plain, parts_of
from .axes import Axis, Label, label_text

_LONGEST = 1000  # longer lists are compared by identity
_SEEN_THROUGH = FunctionType | MethodType | functools.partial | dict | list | tuple


def require_own_constants(axes: Iterable[Axis]) -> None:
    for axis in axes:
        require_systems_apart(axis)
        _require_functions_apart(axis)


def require_systems_apart(axis: Axis) -> None:
    """A run reads constants again, so systems that were made with different values of one must still have them."""
    first: dict[tuple[str, str], tuple[Label, System]] = {}  # with each constant's present value
    for label, system in zip(axis.labels, axis.values, strict=True):
        if not (isinstance(system, System) and system.constants):
            continue
        now = Reading(system)
        for route in sorted(now.values.keys() & system.constants.keys()):
            other_label, other = first.setdefault((route, now.values[route]), (label, system))
            differed = other.constants[route] != system.constants[route]
            changed = differed and any(made.refreshed() != made for made in (other, system))
            # Refreshing calls the functions. What they change themselves, such as a counter, is no constant.
            if changed and Reading(system).values.get(route) == now.values[route]:
                name = now.name(route)
                raise InputError(
                    f"{_both(axis, other_label, label)} were made with different values of {name}, but a run "
                    f"reads {name} again, and both would get its last value. {_remedy(name)}"
                )


def _require_functions_apart(axis: Axis) -> None:
    """Functions do not show whether a variable changed between them, only that they are the same now."""
    first: dict[Hashable, tuple[Label, list[object]]] = {}
    behaviours, alike, doubt = _Behaviours(), 1, None
    for label, value in zip(axis.labels, axis.values, strict=True):
        items = _items(value)
        if not any(map(callable, items)):
            continue
        other_label, others = first.setdefault(tuple(map(behaviours.of, items)), (label, items))
        alike += others is not items
        anew = [item for item, other in zip(items, others, strict=True) if callable(item) and item is not other]
        if not doubt and (names := list(dict.fromkeys(name for item in anew for name in _variables(item)))):
            doubt = _both(axis, other_label, label), names
    if not doubt:
        return
    points, names = doubt
    same = f"{points} are the same function: both read the last value of {', '.join(names)}."
    remedy = "Give each point its own object." if names[0].startswith("self.") else _remedy(names[0])
    if alike == len(axis.values):
        raise InputError(f"{same} {remedy}")
    message = f"{same} If they should differ, {remedy[0].lower()}{remedy[1:]}"
    warnings.warn(message, EnsembleWarning, stacklevel=2)


def _items(value: object) -> list[object]:
    if isinstance(value, System) and value.constants and dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return [type(value), *(item for field in fields for item in (*_items(field), None))]
    return list(
        value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    )


class _Behaviours:
    def __init__(self) -> None:
        self._arrays: dict[int, Hashable] = {}  # many points may share a large one

    def of(self, item: object, depth: int = 6) -> Hashable:
        """Functions that agree in this cannot differ in their values."""
        if is_plain(item):
            return repr(item)
        if type(item) is np.ndarray and not item.dtype.hasobject:
            if id(item) not in self._arrays:
                self._arrays[id(item)] = item.dtype.str, item.shape, fingerprint(item)
            return self._arrays[id(item)]
        if isinstance(item, Quadratic | Linear):
            return id(type(item)), self.of(item.gradient, depth)
        if not (depth and isinstance(item, _SEEN_THROUGH)) or (isinstance(item, Sized) and len(item) > _LONGEST):
            return id(item)
        # A variable counts by where it is kept, and not by the value that it has now.
        parts = [
            (part.key, self.of(part.value, depth - 1) if part.holder is None else id(part.holder))
            for part in parts_of(item)
        ]
        return id(type(item)), fingerprint(item), *parts


def _variables(item: object) -> list[str]:
    """The closure's variables, the globals and the attributes of `self` through which it reads a value."""
    if isinstance(item, Quadratic):
        return _variables(item.gradient)
    if isinstance(item, functools.partial):
        return [name for part in (item.func, *item.args, *item.keywords.values()) for name in _variables(part)]
    if not isinstance(item, FunctionType | MethodType):
        return []
    reading = Reading(item)
    routes = [reading.name(route).split(".") for route in reading.values if route not in reading.details]
    if isinstance(item, MethodType):
        own = [f"self.{route[1]}" for route in routes if route[0] == "self" and route[1:2] not in ([], ["class"])]
        return own + _variables(item.__func__)
    read = {route[0] for route in routes}
    return [name for name in (*item.__code__.co_freevars, *item.__code__.co_names) if name in read]


def _both(axis: Axis, first: Label, second: Label) -> str:
    return f"the points {axis.dim} = {label_text(first)} and {label_text(second)}"


def _remedy(name: str) -> str:
    name = name.rpartition(".")[2]
    name = name if name.isidentifier() else "J"
    return f"Give each function its own value as a default argument, as in lambda S, {name}={name}: …"
