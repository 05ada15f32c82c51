"""The functions of NumPy, SciPy and `math` that a recorded scheme may call."""

import functools
import math
import re
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ...autodiff.arrays import Operand
from .graph import Extent, Graph
from .symbols import FUNCTIONS, Recorded, Stages, Symbol, as_matrix

_PRODUCT = re.compile(r"(?P<lead>\.\.\.|\w*)(\w)(\w),(?P=lead)\3(\w)(->(?P=lead)\2\4)?")
_OVER_STAGES = re.compile(r"(\w),\1(\.\.\.|\w+)(->\2)?")


def _graph_of(*values: Operand) -> Graph:
    return next(value.graph for value in values if isinstance(value, Recorded))


def _holds_symbols(value: Operand) -> bool:
    return isinstance(value, Recorded) or (type(value) in (list, tuple) and any(map(_holds_symbols, value)))


def _of_matrices(operation: str, *matrices: Operand) -> Symbol:
    graph = _graph_of(*matrices)
    return Symbol(
        graph, graph.add(operation, Extent.MATRIX, *(as_matrix(graph, m) for m in matrices)), graph.shape
    )


def _inverse(a: Symbol) -> Symbol:
    return _of_matrices("solve", a, np.eye(a.shape[-1]))


def _matrix_power(a: Symbol, n: int) -> Operand:
    if n < 0:
        return _matrix_power(_inverse(a), -n)
    return functools.reduce(np.matmul, [a] * n) if n else 0 * a + np.eye(a.shape[-1])


def _filled_like(a: Operand, fill_value: Operand, dtype: Operand = None) -> Operand:
    if isinstance(a, Stages):
        return Stages.of(a.graph, [fill_value] * len(a))
    if a.extent == Extent.MATRIX:
        return a.standing_for(as_matrix(a.graph, fill_value))
    return 0 * a + fill_value


def _array(value: Operand, dtype: Operand = None, *, axis: int = 0, **options: object) -> Operand:
    if isinstance(value, Symbol):
        return value.astype(dtype or value.dtype)
    graph = _graph_of(value) if isinstance(value, Stages) else _graph_of(*value)
    return Stages.of(graph, list(value)) if axis == 0 else graph.refuse("stacks states along an inner axis")


def _tensordot(a: Operand, b: Operand, axes: Operand = 2) -> Symbol:
    return _array(b).weighted(a)


def _einsum(subscripts: str, *operands: Operand, optimize: object = False) -> Operand:
    formula = subscripts.replace(" ", "")
    if _PRODUCT.fullmatch(formula):
        return operands[0] @ operands[1]
    if _OVER_STAGES.fullmatch(formula):
        return _tensordot(*operands)
    _graph_of(*operands).refuse(f"calls numpy.einsum({subscripts!r})")


FUNCTIONS.update(
    {
        np.swapaxes: lambda a, axis1, axis2: a.swapaxes(axis1, axis2),
        np.moveaxis: lambda a, source, destination: a.swapaxes(source, destination),
        np.transpose: lambda a, axes=(): a.transpose(axes),
        np.matrix_transpose: lambda a: a.mT,
        np.linalg.matrix_transpose: lambda a: a.mT,
        np.linalg.matmul: np.matmul,
        np.linalg.solve: lambda a, b: _of_matrices("solve", a, b),
        np.linalg.inv: _inverse,
        np.linalg.matrix_power: _matrix_power,
        np.copy: lambda a: a.copy(),
        np.real: lambda a: a.real,
        np.reshape: lambda a, shape: a.reshape(shape),
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.iscomplexobj: lambda a: a.dtype == complex,
        np.isrealobj: lambda a: a.dtype == float,
        np.zeros_like: functools.partial(_filled_like, fill_value=0.0),
        np.empty_like: functools.partial(_filled_like, fill_value=0.0),
        np.ones_like: functools.partial(_filled_like, fill_value=1.0),
        np.full_like: _filled_like,
        np.stack: lambda arrays, axis=0: _array(arrays, axis=axis),
        np.sum: lambda a, axis=None: _array(a).sum(axis),
        np.tensordot: _tensordot,
        np.einsum: _einsum,
    }
)


def replacements(graph: Graph) -> dict[object, Callable[..., Operand]]:
    """For the functions that never ask their arguments how to proceed, or not those within a list."""

    def on_symbols(function: Callable[..., Operand], instead: Callable[..., Operand]) -> Callable[..., Operand]:
        return lambda *values, **options: (instead if _holds_symbols(values) else function)(*values, **options)

    def zeros(function: Callable[..., Operand], shape: Operand, *others: Operand, **options: Operand) -> Operand:
        axes = tuple(np.atleast_1d(shape))
        if axes == graph.shape:
            return Symbol(graph, as_matrix(graph, 0.0), graph.shape)
        if axes[1:] == graph.shape:
            return Stages.of(graph, [0.0] * axes[0])
        if axes == (graph.shape[0], graph.noises):
            return Symbol(graph, graph.constant(0.0), ()) * np.ones(axes)
        return function(shape, *others, **options)

    instead: dict[Operand, Callable[..., Operand]] = {
        **dict.fromkeys((np.array, np.asarray, np.asanyarray, np.ascontiguousarray), _array),
        **{function: FUNCTIONS[function] for function in (np.sum, np.tensordot, np.einsum)},
        math.sqrt: np.sqrt,
        math.exp: np.exp,
        math.log: np.log,
        math.pow: np.power,
        math.fabs: np.absolute,
        scipy.linalg.expm: functools.partial(_of_matrices, "exponential"),
        scipy.linalg.solve: FUNCTIONS[np.linalg.solve],
        scipy.linalg.inv: _inverse,
    }
    found: dict[object, Callable[..., Operand]] = {f: on_symbols(f, other) for f, other in instead.items()}
    return found | {function: functools.partial(zeros, function) for function in (np.zeros, np.empty)}
