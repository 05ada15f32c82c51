"""Copies of a user's functions, which can be called without touching what the functions themselves hold."""

import builtins
import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from types import CellType, FunctionType, ModuleType
from typing import TypeVar, cast

from .reach import globals_of, is_library

_Value = TypeVar("_Value")


class FunctionCopies:
    """Copies functions, and passes their globals, closures and defaults through `convert`.

    Copies share a variable where their originals do. `own_builtins` stand in for Python's.
    """

    def __init__(self, convert: Callable[[object], object], own_builtins: Mapping[str, object] = {}) -> None:
        self._convert, self._builtins = convert, vars(builtins) | dict(own_builtins)
        self._functions: dict[FunctionType, FunctionType] = {}
        self._namespaces: dict[int, dict[str, object]] = {}
        self._cells: dict[int, CellType] = {}

    def of(self, function: FunctionType, convert_defaults: bool = True) -> FunctionType:
        if function in self._functions:
            return self._functions[function]
        module = {name: function.__globals__.get(name) for name in ("__name__", "__package__")}
        names = self._namespaces.setdefault(id(function.__globals__), module | {"__builtins__": self._builtins})
        originals = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        new = {name: cell for name, cell in originals.items() if id(cell) not in self._cells}
        cells = tuple(self._cells.setdefault(id(cell), CellType()) for cell in originals.values())
        # It is known before it is filled, since it may call itself.
        made = self._functions[function] = FunctionType(function.__code__, names, function.__name__, None, cells)
        convert = self._convert if convert_defaults else lambda value: value
        for attribute in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(made, attribute, convert(getattr(function, attribute)))
        for name, value in globals_of(function).items():
            if name not in names:
                names[name] = self._convert(value)
        for name, cell in new.items():
            with contextlib.suppress(ValueError):  # not yet assigned
                value = cell.cell_contents
                self._cells[id(cell)].cell_contents = value if name == "__class__" else self._convert(value)
        return made


def independent_copy(function: _Value) -> _Value:
    """A copy with variables and objects of its own. What cannot be copied is shared, and so are classes."""
    memo: dict[int, object] = {}

    def convert(value: object) -> object:
        if isinstance(value, FunctionType):
            return value if is_library(value.__module__) else functions.of(value)
        if isinstance(value, functools.partial):
            keywords = {name: convert(item) for name, item in value.keywords.items()}
            inner = cast(Callable[..., object], convert(value.func))
            return functools.partial(inner, *map(convert, value.args), **keywords)
        with contextlib.suppress(Exception):
            return value if isinstance(value, ModuleType) else copy.deepcopy(value, memo)
        memo.clear()  # it holds objects that are half copied
        return value

    functions = FunctionCopies(convert)
    return cast(_Value, convert(function))
