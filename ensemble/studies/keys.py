"""The keys by which a study's settings are named from outside, and the same study with their values changed.

A full key is like "h" for the study's own argument, "solver.clipping", "system.noise" or "system.parameters.J".
"""

import contextlib
import dataclasses
import difflib
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from ..errors import InputError
from ..validation import checks
from .sampled import Sampled

PARAMETERS = "system.parameters"
_PARTS = ("solver", "system")

SomeStudy = TypeVar("SomeStudy", bound=Sampled)


def _arguments(instance: object) -> list[str]:
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    return [field.name for field in fields if field.init]


def parameter_of(key: str) -> str | None:
    """The name of the parameter that a full key stands for, if it does."""
    return key.removeprefix(f"{PARAMETERS}.") if key.startswith(f"{PARAMETERS}.") else None


def full_key(study: Sampled, key: object, use: str = "to sweep", offered: str = "") -> str:
    """A bare key is a parameter's, the study's, else its solver's, else its system's.

    One that a parameter shares is refused. The study's own argument then has a full key like "trajectories.h".
    For an unknown key, the message lists those that begin with `offered`.
    """
    parameters = study.system.parameter_names
    own = [f"{study.kind}.{name}" if name in parameters else name for name in _arguments(study)]
    known = own + [f"{part}.{name}" for part in _PARTS for name in _arguments(getattr(study, part))]
    known += [f"{PARAMETERS}.{name}" for name in parameters]
    if isinstance(key, str):
        spellings = [key, key.removeprefix(f"{study.kind}."), *(f"{part}.{key}" for part in (study.kind, *_PARTS))]
        meant = next((spelling for spelling in spellings if spelling in known), None)
        if key in parameters and meant:
            raise InputError(
                f"{key} is both a parameter and another key. Say which is meant: parameters.{key}, or {meant}."
            )
        if key in parameters:
            return f"{PARAMETERS}.{key}"
        if meant:
            return meant
    known = [own for own in known if own.startswith(offered)]
    # A bare key is nearer to a misspelt one than its full spelling is.
    guessed = difflib.get_close_matches(str(key), bare := {own.rpartition(".")[2]: own for own in known}, n=1)
    nearest = bare[guessed[0]] if guessed and "." not in str(key) else key
    raise InputError(f"{checks.shown(key)} is no key {use}. {checks.suggestion(nearest, known)}")


def split_key(study: Sampled, key: str) -> tuple[str, str]:
    """The study's argument that a full key belongs to, and the key within it: "" for the whole."""
    argument, _, within = key.removeprefix(f"{study.kind}.").partition(".")
    return argument, within


def value_at(study: Sampled, key: str) -> object:
    """Of a full key."""
    argument, within = split_key(study, key)
    value = getattr(study, argument)
    if name := parameter_of(key):
        return value.parameters[name]
    return getattr(value, within) if within else value


def with_values(study: SomeStudy, values: Mapping[str, object]) -> SomeStudy:
    """The same study with these values for some full keys. It is checked as any new study is."""
    changes: dict[str, dict[str, object]] = {}
    for key, value in values.items():
        argument, within = split_key(study, key)
        changes.setdefault(argument, {})[within] = value
    made = {
        argument: Variations(argument, own.pop("", getattr(study, argument)), own).with_values(own)
        for argument, own in changes.items()
    }
    return dataclasses.replace(study, **made)  # type: ignore[type-var]


class Variations:
    """Of a system or a solver in some `keys` within it, such as "noise" or "parameters.J"."""

    def __init__(self, name: str, whole: Any, keys: Collection[str]) -> None:
        self._whole, arguments = whole, {key.partition(".")[0] for key in keys}
        if absent := arguments - set(_arguments(whole)):
            raise InputError(f"this {name} has no argument {min(absent)}.")
        if absent := {key.partition(".")[2] for key in keys} - {"", *getattr(whole, "parameter_names", ())}:
            raise InputError(f"this {name} has no parameter {min(absent)}.")
        self._open = _left_open(whole, arguments) if keys else {}

    def with_values(self, values: Mapping[str, Any]) -> object:
        if not values:
            return self._whole
        changes = {key: value for key, value in values.items() if "." not in key}
        if parameters := {key.partition(".")[2]: value for key, value in values.items() if "." in key}:
            changes["parameters"] = {**changes.get("parameters", self._whole.parameters), **parameters}
        try:
            return dataclasses.replace(self._whole, **self._open, **changes)
        except InputError:
            with contextlib.suppress(InputError):  # a new value may need what the old one implied
                return dataclasses.replace(self._whole, **changes)
            raise


def _left_open(whole: Any, changed: Collection[str]) -> dict[str, None]:
    """The arguments that hold what None gives them. They follow the changed ones, as a default state follows n."""
    found: dict[str, None] = {}
    for field in reversed(dataclasses.fields(whole)):
        if field.default is None and field.name not in changed and getattr(whole, field.name) is not None:
            with contextlib.suppress(InputError):
                opened = dataclasses.replace(whole, **found, **{field.name: None})
                if opened == whole and _form(getattr(opened, field.name)) == _form(getattr(whole, field.name)):
                    found[field.name] = None
    return found


def _form(value: object) -> object:
    """A default that a user could as well have chosen is told apart by its type, or by its layout in memory."""
    return type(value), getattr(value, "strides", None)
