"""A copy of a user's function that sees another `np`, `max` and `min`.

`np.array([…])`, `np.zeros` and Python's `max` never ask their arguments how to proceed, so symbols alone cannot
follow them. The function itself, its module and NumPy are left as they are.
"""

import builtins
import functools
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from .arrays import Operand, Symbols, filled, lifted, plain, wrapped
from .graph import ONE, ZERO
from .symbols import Symbol

_FILLS = {"zeros": ZERO, "empty": ZERO, "ones": ONE}
_LIBRARIES = ("numpy", "scipy", "ensemble", "functools")


def _symbolic(value: Operand) -> bool:
    return isinstance(value, Symbols | Symbol) or (type(value) in (list, tuple) and any(map(_symbolic, value)))


def _creating(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """Arrays of floats that are made to be filled become arrays that can take symbols."""

    def create(*arguments: Operand, **options: Operand) -> Operand:
        made = function(*arguments, **options)
        if isinstance(made, np.ndarray) and made.dtype.kind in "fcO":
            return filled(made.shape, _FILLS[function.__name__.removesuffix("_like")])
        return made

    return create


def _converting(function: Callable[..., Operand]) -> Callable[..., Operand]:
    def convert(value: Operand, dtype: Operand = None, **options: Operand) -> Operand:
        if not _symbolic(value):
            return function(value, dtype, **options)
        made = value if isinstance(value, Symbols) and function is not np.array else wrapped(lifted(value))
        return made.real if dtype is not None and np.dtype(dtype).kind == "f" else made

    return convert


class _Gathering:
    """One of NumPy's functions, for which lists of symbols become arrays, as in np.max([a, b])."""

    def __init__(self, function: Callable[..., Operand]) -> None:
        self._function = function

    def __call__(self, *arguments: Operand, **options: Operand) -> Operand:
        return wrapped(self._function(*map(self._gathered, arguments), **options))

    def __getattr__(self, name: str) -> Operand:
        return getattr(self._function, name)

    def _gathered(self, value: Operand) -> Operand:
        if type(value) not in (list, tuple) or not _symbolic(value) or self._function is np.block:
            return value
        try:
            return wrapped(np.asarray(plain(value)))
        except ValueError:  # of unequal shapes, as np.concatenate may take them
            return value


class _Sparse:
    """One of SciPy's sparse matrices, as the left factor of a product."""

    def __init__(self, matrix: Operand) -> None:
        self._matrix = matrix

    def __matmul__(self, x: Operand) -> Operand:
        if not _symbolic(x):
            return self._matrix @ x
        entries, product = self._matrix.tocoo(), filled((self._matrix.shape[0], *x.shape[1:]), ZERO)
        np.add.at(product, entries.row, (x[entries.col].T * entries.data).T)
        return product

    dot = __matmul__

    def __getattr__(self, name: str) -> Operand:
        return adapted(getattr(self._matrix, name), {})


def _extreme(function: Callable[..., Operand], ufunc: np.ufunc) -> Callable[..., Operand]:
    def extreme(*arguments: Operand, **options: Operand) -> Operand:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if "key" in options or not _symbolic(values):
            return function(values, **options)
        return functools.reduce(ufunc, values)

    return extreme


class _Module:
    def __init__(self, module: ModuleType, seen: dict[int, Operand]) -> None:
        self._module, self._seen = module, seen

    def __getattr__(self, name: str) -> Operand:
        return adapted(getattr(self._module, name), self._seen)


_REPLACED = {
    id(original): replacement
    for original, replacement in [
        *((f, _creating(f)) for f in (np.zeros, np.empty, np.ones, np.zeros_like, np.empty_like, np.ones_like)),
        *((f, _converting(f)) for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)),
        (max, _extreme(max, np.maximum)),
        (min, _extreme(min, np.minimum)),
    ]
}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def adapted(value: Operand, seen: dict[int, Operand]) -> Operand:
    """The value as a function that is being recorded should see it. `seen` keeps the copies that were made."""
    if id(value) in _REPLACED:
        return _REPLACED[id(value)]
    if isinstance(value, ModuleType):
        return _Module(value, seen)
    if isinstance(value, type(np.sum) | np.ufunc):  # type: ignore[misc]
        return _Gathering(value)
    if type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        return _Sparse(value)
    if isinstance(value, functools.partial):
        return functools.partial(adapted(value.func, seen), *value.args, **value.keywords)
    if isinstance(value, MethodType):
        return MethodType(adapted(value.__func__, seen), value.__self__)
    if not isinstance(value, FunctionType) or (value.__module__ or "").partition(".")[0] in _LIBRARIES:
        return value
    if id(value) not in seen:
        cells = value.__closure__ or ()
        names, copies = {"__builtins__": builtins, "__name__": value.__module__}, tuple(CellType() for _ in cells)
        copy = FunctionType(value.__code__, names, value.__name__, value.__defaults__, copies)
        copy.__kwdefaults__, copy.__dict__, seen[id(value)] = value.__kwdefaults__, value.__dict__, copy
        for name in _names(value.__code__):
            if name in value.__globals__ or name in ("max", "min"):
                names[name] = adapted(value.__globals__.get(name, vars(builtins).get(name)), seen)
        for cell, original in zip(copies, cells, strict=True):
            cell.cell_contents = adapted(original.cell_contents, seen)
    return seen[id(value)]
