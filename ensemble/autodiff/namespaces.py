"""A copy of a user's function that sees another `np`, `max` and `min`.

`np.array([…])`, `np.zeros` and Python's `max` never ask their arguments how to proceed, so symbols alone cannot
follow them. The function itself, its module and NumPy are left as they are.
"""

import enum
import functools
import numbers
import sys
from collections.abc import Callable, Mapping
from types import FunctionType, MethodType, ModuleType, SimpleNamespace

import numpy as np

from ..validation.copies import FunctionCopies
from .arrays import Operand, Symbols, each, filled, lifted, plain, wrapped
from .graph import ONE, ZERO
from .proxies import proxy_of
from .symbols import Symbol

_FILLS = {"zeros": ZERO, "empty": ZERO, "ones": ONE}
_LIBRARIES = ("numpy", "scipy", "ensemble", "functools")
_LIBRARIES_OF_OBJECTS = {*_LIBRARIES, *sys.stdlib_module_names, "pandas", "xarray"}


class Reach(enum.IntEnum):
    """How much of what a function uses is adapted. Each includes those before it."""

    NOTHING = 0
    FUNCTIONS = 1  # those that it calls by name
    OBJECTS = 2  # the methods of objects and classes, and the functions in containers and in arguments
    ARRAYS = 3  # every array of floats can take symbols, even one that was made beforehand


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
        return Adapter(Reach.FUNCTIONS)(getattr(self._matrix, name))


def _extreme(function: Callable[..., Operand], ufunc: np.ufunc) -> Callable[..., Operand]:
    def extreme(*arguments: Operand, **options: Operand) -> Operand:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if "key" in options or not _symbolic(values):
            return function(values, **options)
        return functools.reduce(ufunc, values)

    return extreme


class _Attributes:
    """A module, or what `super()` gives, with its attributes adapted."""

    def __init__(self, owner: object, adapt: "Adapter") -> None:
        self._owner, self._adapt = owner, adapt

    def __getattribute__(self, name: str) -> Operand:
        held = object.__getattribute__(self, "__dict__")
        return held["_adapt"](getattr(held["_owner"], name))


_REPLACED = {
    id(original): replacement
    for original, replacement in [
        *((f, _creating(f)) for f in (np.zeros, np.empty, np.ones, np.zeros_like, np.empty_like, np.ones_like)),
        *((f, _converting(f)) for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)),
        (max, _extreme(max, np.maximum)),
        (min, _extreme(min, np.minimum)),
    ]
}
_CREATING = {id(f) for f in (np.array, np.full, np.full_like, np.eye, np.identity, np.diag, np.tile, np.copy)}


class Adapter:
    """Gives values as a function that is being recorded should see them.

    For other symbols than `Symbols`, `replacements` says what stands for which of the libraries' functions.
    """

    def __init__(self, reach: Reach, replacements: Mapping[object, object] | None = None) -> None:
        self._reach = reach
        self._replacements = replacements and {id(function): other for function, other in replacements.items()}
        self._copies: dict[int, tuple[object, Operand]] = {}  # with each original, so that its id stays its own
        own_builtins: dict[str, object] = {"max": _REPLACED[id(max)], "min": _REPLACED[id(min)]}
        if reach >= Reach.OBJECTS:
            own_builtins |= {"super": self._super, "__import__": lambda *arguments: self(__import__(*arguments))}
        self._functions = FunctionCopies(self, own_builtins)

    def __call__(self, value: Operand) -> Operand:
        if self._reach == Reach.NOTHING:
            return value
        if id(value) not in self._copies:
            if not isinstance(value, FunctionType):
                self._copies[id(value)] = value, value  # for a container that holds itself
            self._copies[id(value)] = value, (copy := self._adapted(value))
            self._copies.setdefault(id(copy), (copy, copy))
        return self._copies[id(value)][1]

    def _adapted(self, value: Operand) -> Operand:
        if isinstance(value, ModuleType):
            return _Attributes(value, self)
        if self._replacements and (
            id(value) in self._replacements or id(value) in _REPLACED or isinstance(value, type(np.sum) | np.ufunc)  # type: ignore[misc]
        ):
            return self._replacements.get(id(value), value)
        if self._reach == Reach.ARRAYS and id(value) in _CREATING:
            create: Operand = _REPLACED.get(id(value), value)
            return lambda *arguments, **options: _fillable(create(*arguments, **options))
        if id(value) in _REPLACED:
            return _REPLACED[id(value)]
        if isinstance(value, type(np.sum) | np.ufunc):  # type: ignore[misc]
            return _Gathering(value)
        if type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocoo"):
            return _Sparse(value)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self._held(value.args), **self._held(value.keywords))
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self._held(value.__self__))
        if isinstance(value, FunctionType):
            if _package(value) in _LIBRARIES:
                return value
            return self._functions.of(value, convert_defaults=self._reach >= Reach.OBJECTS)
        return self._object(value) if self._reach >= Reach.OBJECTS else value

    def _held(self, value: Operand) -> Operand:
        return self(value) if self._reach >= Reach.OBJECTS else value

    def _super(self, *arguments: Operand) -> _Attributes:
        if not arguments:  # as Python finds them
            caller = sys._getframe(1)
            arguments = caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]]
        owner, instance = arguments
        return _Attributes(super(getattr(owner, "__proxied__", owner), instance), self)

    def _object(self, value: Operand) -> Operand:
        if type(value) in (list, tuple, dict):
            originals = list(value.values() if type(value) is dict else value)
            items = [item if isinstance(item, numbers.Number) else self(item) for item in originals]
            if all(item is original for item, original in zip(items, originals, strict=True)):
                return value
            return dict(zip(value, items, strict=True)) if type(value) is dict else type(value)(items)
        if isinstance(value, np.ndarray):
            return _fillable(value) if self._reach == Reach.ARRAYS else value
        if isinstance(value, np.vectorize):
            return lambda *arrays: wrapped(each(self(value.pyfunc), *(np.asarray(plain(a)) for a in arrays)))
        kind = value if isinstance(value, type) else type(value)
        if issubclass(kind, enum.Enum | numbers.Number | str | BaseException):
            return value
        if kind is SimpleNamespace or _package(kind) not in _LIBRARIES_OF_OBJECTS or _made_by_a_call(kind):
            return proxy_of(value, self)
        return value


def _package(definition: type | FunctionType) -> str:
    return (definition.__module__ or "").partition(".")[0]


def _made_by_a_call(kind: type) -> bool:
    """Such a class, as from dataclasses.make_dataclass, names a module that does not hold it."""
    return kind.__module__ in ("types", "abc") and not hasattr(sys.modules[kind.__module__], kind.__name__)


def _fillable(value: Operand) -> Operand:
    return wrapped(lifted(value)) if type(value) is np.ndarray and value.dtype.kind in "fc" else value
