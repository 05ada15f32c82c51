"""NumPy's functions that would fail on objects, or be wrong in silence, written anew for symbols."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from . import symbols
from .arrays import ROUTINES, Axes, Operand, Symbols, chosen, each, filled, lifted, plain, reduced, wrapped
from .graph import ONE, ZERO
from .symbols import UFUNCS, Unrecordable

_MAX_MINORS = 10  # rows of a determinant


def _select(conditions: Sequence[Operand], choices: Sequence[Operand], default: Operand = 0) -> Operand:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = chosen(condition, choice, default)
    return default


def _norm(x: Operand, ord: Operand = None, axis: Axes = None, keepdims: bool = False) -> Operand:
    x = lifted(x)
    of_matrices = (x.ndim if axis is None else np.size(axis)) == 2
    if ord in (None, "fro") or (ord == 2 and not of_matrices):
        return each(symbols.root, reduced("add", each(lambda z: z * z.conjugate(), x), axis, keepdims))
    if of_matrices:
        raise Unrecordable(f"the matrix norm of order {ord!r} cannot be recorded. The Frobenius norm can.")
    if math.isinf(ord):
        return reduced("maximum" if ord > 0 else "minimum", each(abs, x), axis, keepdims)
    return wrapped(reduced("add", abs(x.view(Symbols)) ** ord, axis, keepdims)) ** (1 / ord)


def _det(a: Operand) -> np.ndarray:
    """By minors: elimination would choose its pivots by the state."""
    a = lifted(a)
    if (n := a.shape[-1]) > _MAX_MINORS:
        raise Unrecordable(f"determinants and inverses are recorded up to {_MAX_MINORS} rows, not {n}.")

    @functools.cache
    def minor(columns: tuple[int, ...]) -> np.ndarray:
        total = plain(filled(a.shape[:-2], ZERO if columns else ONE))
        for k, column in enumerate(columns):
            term = each(
                UFUNCS["multiply"], a[..., n - len(columns), column], minor(columns[:k] + columns[k + 1 :])
            )
            total = each(UFUNCS["subtract" if k % 2 else "add"], total, term)
        return total

    return minor(tuple(range(n)))


def _inv(a: Operand) -> Operand:
    if not isinstance(a, Symbols):
        return np.linalg.inv(a)
    adjugate = filled(a.shape, ZERO)
    for i, j in np.ndindex(a.shape[-2:]):
        minor = wrapped(_det(np.delete(np.delete(a, j, -2), i, -1)))
        adjugate[..., i, j] = -minor if (i + j) % 2 else minor
    return adjugate / wrapped(_det(a)[..., None, None])


def _matrix_power(a: Operand, n: int) -> Operand:
    factors = [a if n > 0 else _inv(a) for _ in range(n != 0)] * abs(n)
    return functools.reduce(np.matmul, factors) if n else np.broadcast_to(np.eye(a.shape[-1]), a.shape)


def _mean(a: Operand, axis: Axes = None, dtype: object = None, keepdims: bool = False) -> Operand:
    total = reduced("add", a, axis, keepdims)
    return wrapped(total) * (total.size / np.size(a))


def _var(a: Operand, axis: Axes = None, ddof: float = 0, keepdims: bool = False) -> Operand:
    total = reduced("add", abs(a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims)
    return wrapped(total) / (np.size(a) / total.size - ddof)


def _like(node: int) -> Callable[..., Operand]:
    return lambda a, dtype=None, shape=None, **_: filled(np.shape(a) if shape is None else shape, node)


def _clip(a: Operand, a_min: Operand = None, a_max: Operand = None, **named: Operand) -> Operand:
    low, high = named.get("min", a_min), named.get("max", a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _weighted_mean(a: Operand, axis: int | None, weights: Operand) -> Operand:
    if weights.shape != a.shape:
        a, axis = np.moveaxis(a, axis or 0, -1), -1
    return (a * weights).sum(axis) / weights.sum(axis)


def _gradient(f: Operand, *spacings: Operand, axis: Axes = None, edge_order: int = 1) -> Operand:
    """Finite differences are linear, so NumPy's own on the unit vectors give their weights."""
    if any(np.asarray(plain(spacing)).dtype == object for spacing in spacings):
        raise Unrecordable("np.gradient cannot be recorded with a spacing that depends on the state. Use np.diff.")
    axes, results = normalize_axis_tuple(range(f.ndim) if axis is None else axis, f.ndim), []
    for k, along in enumerate(axes):
        spacing = spacings[k : k + 1] if len(spacings) > 1 else spacings
        lines = np.moveaxis(f, along, -1)
        count = lines.shape[-1]
        # A difference spans three neighbours, so three combs of unit vectors tell all weights apart.
        combs = (np.arange(count)[:, None] % 3 == np.arange(3)).astype(float)
        weights = np.gradient(combs, *spacing, axis=0, edge_order=edge_order)  # type: ignore[call-overload]
        neighbours = np.clip(np.arange(count) - 1, 0, max(0, count - 3))[:, None] + np.arange(min(3, count))
        terms = lines[..., neighbours] * np.take_along_axis(weights, neighbours % 3, axis=1)
        results.append(np.moveaxis(terms.sum(axis=-1), -1, along))
    return results[0] if len(results) == 1 else tuple(results)


ROUTINES |= {
    "gradient": _gradient,
    "real": lambda a: each(lambda z: z.real, lifted(a)),
    "imag": lambda a: each(lambda z: z.imag, lifted(a)),
    "angle": lambda a: each(symbols.angle, lifted(a)),
    "iscomplexobj": lambda a: any(z.im for z in lifted(a).flat),
    "isrealobj": lambda a: not np.iscomplexobj(a),
    "real_if_close": lambda a, tol=100: np.real(a),
    "sinc": lambda x: chosen(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    "polyval": lambda p, x: functools.reduce(lambda total, c: total * x + c, p),
    "average": lambda a, axis=None, weights=None: (
        _mean(a, axis) if weights is None else _weighted_mean(wrapped(lifted(a)), axis, wrapped(lifted(weights)))
    ),
    "std": lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    "solve": lambda a, b: _inv(a) @ b,
    "multi_dot": lambda arrays: functools.reduce(np.dot, arrays),
    "vector_norm": lambda x, axis=None, keepdims=False, ord=None: _norm(x, ord, axis, keepdims),
    "matrix_norm": lambda x, keepdims=False, ord="fro": _norm(x, ord, (-2, -1), keepdims),
    "zeros": lambda shape, *_, **__: filled(shape, ZERO),
    "astype": lambda a, dtype, **_: a.astype(dtype),
    "zeros_like": _like(ZERO),
    "empty_like": _like(ZERO),
    "ones_like": _like(ONE),
    "where": chosen,
    "select": _select,
    "clip": _clip,
    "mean": _mean,
    "var": _var,
    "norm": _norm,
    "det": _det,
    "inv": _inv,
    "matrix_power": _matrix_power,
}
