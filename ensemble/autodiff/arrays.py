"""Arrays of symbols, which answer to NumPy's functions, methods and operators.

NumPy itself moves the symbols about, as it would any objects. Only arithmetic is taken over here.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from . import symbols
from .graph import MAX_NODES, ONE, ZERO, TooLarge, current
from .symbols import UFUNCS, NotANumber, Symbol, Unrecordable, Unsupported, lift

#: Whatever a user hands to NumPy or gets from it: numbers, symbols, arrays of either, and settings.
Operand: TypeAlias = Any
Axes: TypeAlias = int | tuple[int, ...] | None
#: What stands in for NumPy's functions of these names. The module `routines` fills it.
ROUTINES: dict[str, Callable[..., Operand]] = {}


def plain(value: Operand) -> Operand:
    """The value with nothing in it that would call back here."""
    if isinstance(value, Symbols):
        return value.view(np.ndarray)
    if isinstance(value, Symbol):
        return np.array(value, object)
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def wrapped(value: Operand) -> Operand:
    """What a user may be handed."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else wrapped(value.view(np.ndarray)[()])
    return type(value)(map(wrapped, value)) if type(value) in (list, tuple) else value


def each(function: Callable[..., Operand], *arrays: np.ndarray) -> np.ndarray:
    if math.prod(np.broadcast_shapes(*(array.shape for array in arrays))) > MAX_NODES:
        raise TooLarge
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def lifted(value: Operand) -> np.ndarray:
    """A plain array that holds only `Symbol`s."""
    return each(lift, np.asarray(plain(value)))


def filled(shape: int | Sequence[int], node: int) -> "Symbols":
    return np.full(shape, plain(Symbol(node))).view(Symbols)


def reduced(
    name: str, a: Operand, axis: Axes = 0, keepdims: bool = False, initial: Operand = None, **rest: Operand
) -> np.ndarray:
    """By halving, which keeps chains short and rounds least."""
    a, identity = lifted(a), {"add": ZERO, "multiply": ONE, "logical_or": ZERO, "logical_and": ONE}.get(name)
    start = lifted(initial) if initial is not None else None if identity is None else lifted(Symbol(identity))
    if (mask := rest.get("where", True)) is not True:
        a = lifted(chosen(mask, a, start if identity is None else Symbol(identity)))
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    shape = [1 if k in axes else n for k, n in enumerate(a.shape) if keepdims or k not in axes]
    a = np.moveaxis(a, axes, range(len(axes))).reshape(math.prod(a.shape[k] for k in axes), *shape)
    if start is not None and (initial is not None or not len(a)):
        a = np.concatenate([a, np.broadcast_to(start, (1, *shape))])
    while (half := len(a) // 2) > 0:
        a = np.concatenate([each(UFUNCS[name], a[:half], a[half : 2 * half]), a[2 * half :]])
    return a[0, ...]


def _ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: Operand, **options: Operand) -> Operand:
    name, (out, *_others) = ufunc.__name__, options.pop("out", (None,))
    if name in ("matmul", "vecdot", "matvec", "vecmat"):
        result = _multilinear(ufunc, *inputs, **options)
    elif name not in UFUNCS or method == "reduceat":
        raise Unsupported(name if name not in UFUNCS else f"{name}.{method}")
    elif method == "reduce":
        result = reduced(name, *inputs, **options)
    elif method == "accumulate":
        result = np.frompyfunc(UFUNCS[name], 2, 1).accumulate(lifted(inputs[0]), options.get("axis", 0))
    elif method == "at":
        target = plain(inputs[0])
        if target.dtype != object:
            raise NotANumber("an array of floats cannot take its values. Make it by np.zeros_like(state).")
        target[...] = lifted(target)
        return np.frompyfunc(UFUNCS[name], ufunc.nin, 1).at(target, inputs[1], *map(lifted, inputs[2:]))
    else:
        operands = [lifted(inputs[0])]
        for value in inputs[1:]:
            whole = UFUNCS[name] is symbols.power and np.asarray(plain(value)).dtype.kind in "iu"
            operands.append(np.asarray(value) if whole else lifted(value))
        if method == "outer":
            operands[0] = operands[0].reshape(operands[0].shape + (1,) * operands[1].ndim)
        result = each(UFUNCS[name], *operands)
        if (mask := options.get("where", True)) is not True:
            result = chosen(mask, result, 0.0 if out is None else out)
    if isinstance(out, np.ndarray) and out.dtype == object:
        out.view(np.ndarray)[...] = result
        return wrapped(out)
    # An array of floats cannot take the result, but `total += …` binds the name to what is returned.
    return wrapped(result)


def _function(
    _: object,
    function: Callable[..., Operand],
    types: Iterable[type],
    arguments: Sequence[Operand],
    options: Mapping[str, Operand],
) -> Operand:
    name = function.__name__
    if name in ROUTINES:
        return wrapped(ROUTINES[name](*arguments, **options))
    if name in _MULTILINEAR:
        return wrapped(_multilinear(function, *arguments, **options))
    if name in _IN_UFUNCS:
        boxed = [_boxed(a) if isinstance(a, Symbol) else a for a in arguments]
        return wrapped(function.__wrapped__(*boxed, **options))  # type: ignore[attr-defined]
    if name in _REFUSED or "fft" in function.__module__:
        raise Unsupported(name)
    try:
        return wrapped(function(*map(plain, arguments), **{key: plain(value) for key, value in options.items()}))
    except (TypeError, ValueError, AttributeError) as error:
        if name in _CALLING_BACK:
            raise
        # The same call has worked on numbers. What NumPy does inside it is not the user's to mend.
        raise Unsupported(name) from error


def _multilinear(function: Callable[..., Operand], *arguments: Operand, **options: Operand) -> Operand:
    """A sum of products, by NumPy's own loops. The zeros that these start from are no constants of the user's."""
    if function is np.einsum:
        numbers = range(1, len(arguments)) if isinstance(arguments[0], str) else range(0, len(arguments) - 1, 2)
        options = {"optimize": len(numbers) > 2}
    else:
        numbers = range(1 if function.__name__ == "trace" else 2)
    operands = [lifted(a) if k in numbers else a for k, a in enumerate(arguments)]
    if len(numbers) == 2 and math.prod(operands[k].size for k in numbers) > MAX_NODES // 4:
        # The same sum over counts tells at once how many real products it would try, and how many it would keep.
        for count, limit in ((lambda z: 1, 5 * MAX_NODES), (lambda z: bool(z.re) + bool(z.im), MAX_NODES)):
            counts = (each(count, a).astype(float) if k in numbers else a for k, a in enumerate(operands))
            if np.sum(function(*counts, **options)) > limit:
                raise TooLarge
    with current.get().literally():
        return function(*operands, **options)


def chosen(condition: Operand, *branches: Operand) -> np.ndarray:
    if not branches:
        raise Unrecordable("which entries are chosen would depend on the state. Use np.where(condition, a, b).")
    if np.asarray(plain(condition)).dtype != object:
        return np.where(condition, *map(lifted, branches))
    return each(symbols.where, lifted(condition), *map(lifted, branches))


_MULTILINEAR = {"dot", "vdot", "inner", "outer", "tensordot", "einsum", "cross", "kron", "trace", "convolve"}
#: NumPy writes these in terms of ufuncs and methods, and so they come back here.
_IN_UFUNCS = {"sum", "prod", "max", "min", "amax", "amin", "any", "all", "cumsum", "cumprod", "diff", "ptp"}
_IN_UFUNCS |= {"matmul", "vecdot"}
#: These call a function of the user's, whose own error is the one to show.
_CALLING_BACK = {"apply_along_axis", "apply_over_axes"}
_REFUSED = {"eig", "eigh", "eigvals", "eigvalsh", "svd", "svdvals", "qr", "cholesky", "pinv", "lstsq", "slogdet"}
_REFUSED |= {"sort", "argsort", "argmax", "argmin", "median", "interp", "round", "around", "nan_to_num"}
_REFUSED |= {"nansum", "nanmean", "isclose", "allclose", "piecewise"}


def _method(function: Operand) -> Operand:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


class Symbols(np.ndarray):
    """The methods below are those that would be wrong on objects, some of them in silence."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]
    __array_priority__ = 1.0  # A.dot(X) asks nothing else
    __pow__ = _method(np.power)  # NumPy's own looks at the exponent's value
    real, imag = property(np.real), property(np.imag)  # type: ignore[assignment]
    conj = conjugate = _method(np.conjugate)
    dot, trace, clip, take, round = map(_method, (np.dot, np.trace, np.clip, np.take, np.round))
    mean, var, std = map(_method, (np.mean, np.var, np.std))

    def __getitem__(self, index: Operand) -> Operand:
        return wrapped(self.view(np.ndarray)[_fixed(index)])

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if isinstance(index, Symbols) and index.shape == self.shape and not np.ndim(value):
            index, value = ..., chosen(index, value, self)
        self.view(np.ndarray)[_fixed(index)] = lifted(value)[()]

    def __iter__(self) -> Operand:
        return (self[k] for k in range(len(self)))

    @property
    def flat(self) -> Operand:  # type: ignore[override]
        return self.reshape(-1)

    def item(self, *index: Operand) -> Operand:
        return wrapped(self.view(np.ndarray).item(*index))

    def tolist(self) -> Operand:
        return wrapped(self.view(np.ndarray).tolist())

    def astype(self, dtype: Operand, *_: Operand, **__: Operand) -> Operand:  # type: ignore[override]
        if (kind := np.dtype(dtype).kind) not in "fcO":
            raise Unrecordable(
                f"values that depend on the state cannot become {np.dtype(dtype)}. Keep them floats."
            )
        return np.real(self) if kind == "f" else self.copy()


def _fixed(index: Operand) -> Operand:
    if any(isinstance(part, Symbols | Symbol) for part in (index if isinstance(index, tuple) else (index,))):
        raise Unrecordable("which entries are chosen would depend on the state. Use np.where(condition, a, b).")
    return index


def _boxed(symbol: Symbol) -> Symbols:
    return plain(symbol).view(Symbols)


def _attribute(symbol: Symbol, name: str) -> Operand:
    if name.startswith("_"):
        raise AttributeError(name)
    if name in UFUNCS and name != "clip":  # how NumPy applies a ufunc to a plain array of objects
        return lambda *others: getattr(np, name)(symbol, *others)
    return getattr(_boxed(symbol), name)


# Like NumPy's own scalars, a symbol answers as an array without axes does.
for _name, _answer in {
    "__array_ufunc__": _ufunc,
    "__array_function__": _function,
    "__getattr__": _attribute,
    "__getitem__": lambda symbol, index: _boxed(symbol)[index],
    "__iter__": None,
}.items():
    setattr(Symbol, _name, _answer)
