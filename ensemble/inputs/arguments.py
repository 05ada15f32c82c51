"""What the keys of a study file take, learnt from the fields of the classes: their annotations and defaults."""

import dataclasses
import inspect
import sys
import types
import typing
from collections import abc
from typing import Any, Literal, NamedTuple

from ..errors import InputError
from ..systems.time.schedule import Schedule
from .documents import require_known, slug_of
from .numbers import numbers
from .schedules import read_schedule

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_TABLES = ("system", "solver", "study")  # fields that a file gives as tables of their own


class KeyType(NamedTuple):
    """Which kinds of value a key takes."""

    words: bool = False
    numbers: bool = False
    switch: bool = False
    can_be_off: bool = False  # None is not the default, and TOML cannot write it
    listed: bool = False  # a list, so that one number is a list of one, and commas separate
    function_only: bool = False
    schedule: bool = False

    def read(self, key: str, value: object) -> Any:
        if self.schedule and isinstance(value, dict):
            return read_schedule(key, value)
        if isinstance(value, dict) and "times" in value:
            raise InputError(f"{key} cannot change with time, so it takes no schedule.")
        if self.function_only:
            raise InputError(f"{key} takes a function, so the study must be written in a Python file.")
        switch = _SWITCHES.get(str(value).strip().lower()) if isinstance(value, str | bool) else None
        if switch is not None and (self.switch or (self.can_be_off and not switch)):
            return switch if self.switch else None
        value = self._item(key, value)
        return [value] if self.listed and not self.words and isinstance(value, int | float) else value

    def _item(self, key: str, value: object) -> Any:
        if not self.words:
            return numbers(key, value)
        if isinstance(value, list):
            return [self._item(key, item) for item in value]
        if self.numbers and not (isinstance(value, str) and value.strip()[:1].isalpha()):
            return numbers(key, value)
        return slug_of(value) if isinstance(value, str) else value


def keys_of(template: object) -> dict[str, KeyType]:
    """The keys of a dataclass, or of an instance of one."""
    cls = template if isinstance(template, type) else type(template)
    return {f.name: _key_type(cls, f) for f in dataclasses.fields(cls) if f.init and f.name not in _TABLES}


def arguments(name: str, table: dict[str, Any], template: object, kept: abc.Container[str] = ()) -> dict[str, Any]:
    """The values of the table [name] as `template` takes them. Those in `kept` stay as they were written."""
    keys = keys_of(template)
    require_known(table, keys, f"in [{name}]")
    return {key: value if key in kept else keys[key].read(key, value) for key, value in table.items()}


def require_given(name: str, given: abc.Container[str], cls: type) -> None:
    for field in dataclasses.fields(cls):
        needed = field.default is field.default_factory is dataclasses.MISSING  # type: ignore[comparison-overlap]
        if needed and field.init and field.name not in _TABLES and field.name not in given:
            raise InputError(f"[{name}] needs {field.name}.")


def _key_type(cls: type, field: dataclasses.Field[Any]) -> KeyType:
    default, options = field.default, _options(_annotation(cls, field))
    schedule = Schedule in options
    if bytes in options:  # NumPy's ArrayLike, which counts text as an array
        options = [option for option in options if typing.get_origin(option) is Literal] + [float]
    if Any in options:
        options = _options(_annotation_from_default(default))
    lists = [option for option in options if _is_list(option)]
    items = [item for option in lists for part in typing.get_args(option) or [float] for item in _options(part)]
    kinds = {_kind(option) for option in options + items if not _is_list(option)}
    scalar = any(_kind(option) == "number" for option in options if not _is_list(option))
    return KeyType(
        words="word" in kinds,
        numbers="number" in kinds,
        switch="switch" in kinds,
        can_be_off="none" in kinds and default not in (None, dataclasses.MISSING),
        listed=isinstance(default, tuple | range) or (bool(lists) and not scalar),
        function_only=kinds - {"none"} == {"function"} and not schedule,
        schedule=schedule,
    )


def _annotation(cls: type, field: dataclasses.Field[Any]) -> object:
    """One by one, since the name in another field's annotation may exist only for the type checker."""
    owner = next(base for base in cls.__mro__ if field.name in inspect.get_annotations(base))
    holder = types.SimpleNamespace(__annotations__={field.name: field.type})
    try:
        return typing.get_type_hints(holder, getattr(sys.modules.get(owner.__module__), "__dict__", {}))[
            field.name
        ]
    except (NameError, TypeError, AttributeError):
        return Any


def _annotation_from_default(default: object) -> object:
    """The annotation that a default suggests."""
    if isinstance(default, tuple) and all(isinstance(item, str) for item in default):
        return list[str] if default else list[str | float]
    if default is None:
        return str | float
    return type(default) if isinstance(default, str | bool) else float


def _options(hint: object) -> list[Any]:
    hint = getattr(hint, "__value__", hint)  # an alias made by `type`
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return [option for part in typing.get_args(hint) for option in _options(part)]
    return [hint]


def _is_list(hint: object) -> bool:
    return (typing.get_origin(hint) or hint) in (list, tuple, range, abc.Sequence, abc.Iterable, abc.Collection)


def _kind(hint: Any) -> str:
    origin = typing.get_origin(hint) or hint
    if origin is Literal:
        return _kind(type(typing.get_args(hint)[0]))
    if origin is abc.Callable or (isinstance(origin, type) and "__call__" in vars(origin)):
        return "function"
    others = {str: "word", bool: "switch", type(None): "none", ...: "none", dict: "table", abc.Mapping: "table"}
    return others.get(origin, "number")
