"""Stand-ins for a scheme's arrays, which note what is done to them.

They need not mind each of NumPy's rules on axes and views: a record that misreads one fails its trial.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import numpy as np

from ...autodiff.arrays import Operand
from .graph import Extent, Graph
from .program import ENTRYWISE

#: By NumPy's function, what it does to symbols. `library.py` fills this in.
FUNCTIONS: dict[object, Callable[..., Operand]] = {}
_BRANCHES = "compares or converts a value that is not known beforehand, as an `if` on dt or on the state does"
_ENTRIES = "works on single entries or parts of its arrays"


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Operand], ...]:
    """As in a + b, b + a and a += b."""
    return (
        lambda a, b: a.__array_ufunc__(ufunc, "__call__", a, b),
        lambda a, b: a.__array_ufunc__(ufunc, "__call__", b, a),
        lambda a, b: a.__array_ufunc__(ufunc, "__call__", a, b, out=(a,) if a.shape else ()),
    )


class Recorded:
    """What has the operators of an array."""

    graph: Graph
    shape: tuple[int, ...]

    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operators(np.matmul)

    def __neg__(self) -> Operand:
        return self * -1.0

    def __pos__(self) -> Operand:
        return self * 1.0

    def __abs__(self) -> Operand:
        return self.__array_ufunc__(np.absolute, "__call__", self)

    def _branch(self, *others: object) -> NoReturn:
        self.graph.refuse(_BRANCHES)

    __bool__ = __float__ = __int__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __hash__ = _branch

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        self.graph.refuse("hands its arrays to a function that needs their numbers")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, out: Operand = ()) -> Operand:
        raise NotImplementedError

    def __array_function__(
        self, function: Operand, types: object, arguments: Operand, options: Operand
    ) -> Operand:
        if function not in FUNCTIONS:
            self.graph.refuse(f"calls {function.__module__}.{function.__name__}")
        return FUNCTIONS[function](*arguments, **options)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        self.graph.refuse(f"uses an array's `{name}`")


class Symbol(Recorded):
    """The value of a node."""

    def __init__(self, graph: Graph, node: int, shape: tuple[int, ...]) -> None:
        self.graph, self.node, self.shape = graph, node, shape

    @property
    def extent(self) -> Extent:
        return self.graph.nodes[self.node].extent

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex if self.graph.is_complex and self.extent == Extent.MATRIX else float)

    def standing_for(self, node: int) -> "Symbol":
        return Symbol(self.graph, node, self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, out: Operand = ()) -> Operand:
        if any(isinstance(value, Stages) for value in inputs):
            return next(v for v in inputs if isinstance(v, Stages)).__array_ufunc__(ufunc, method, *inputs)
        if method != "__call__":
            self.graph.refuse(f"calls numpy.{ufunc.__name__}.{method}")
        graph, symbols = self.graph, [value for value in inputs if isinstance(value, Symbol)]
        if ufunc is np.conjugate:
            return self.conj()
        if ufunc is np.matmul or any(symbol.extent == Extent.MATRIX for symbol in symbols):
            result = Symbol(graph, _on_matrices(graph, ufunc, inputs), graph.shape)
        else:
            result = _on_numbers(graph, ufunc, inputs)
        if out and isinstance(out[0], Symbol):
            out[0].node = result.node
            return out[0]
        return result

    def copy(self, order: str = "C") -> "Symbol":
        return self.standing_for(self.node)

    def astype(self, dtype: Operand, copy: bool = True) -> "Symbol":
        if np.dtype(dtype) != self.dtype:
            self.graph.refuse(f"converts its arrays to {np.dtype(dtype)}")
        return self.copy()

    @property
    def real(self) -> "Symbol":
        return self if self.dtype == float else (self + self.conj()) / 2

    def conj(self) -> "Symbol":
        return (
            self.copy() if self.dtype == float else self.standing_for(self.graph.flipped(self.node, False, True))
        )

    conjugate = conj

    @property
    def mT(self) -> "Symbol":
        return self.swapaxes(-1, -2)

    def swapaxes(self, axis1: int, axis2: int) -> "Symbol":
        axes = list(range(self.ndim))
        axes[axis1], axes[axis2] = axes[axis2], axes[axis1]
        return self.transpose(axes)

    def transpose(self, *axes: Operand) -> "Symbol":
        order = [axis % self.ndim for axis in (axes[0] if len(axes) == 1 else axes)]
        if self.extent != Extent.MATRIX or order != [*range(self.ndim - 2), self.ndim - 1, self.ndim - 2]:
            self.graph.refuse("moves other axes than a matrix's two")
        return self.standing_for(self.graph.flipped(self.node, True, False))

    def reshape(self, *shape: Operand) -> "Symbol":
        new = np.broadcast_to(0, self.shape).reshape(*shape).shape
        if new != self.shape and self.extent > Extent.SAMPLE:
            self.graph.refuse(_ENTRIES)
        return Symbol(self.graph, self.node, new)

    def _columns(self, index: Operand) -> np.ndarray:
        """For increments, the noise at each place of self[index]."""
        return np.broadcast_to(np.arange(self.graph.noises), self.shape)[index]

    def __getitem__(self, index: Operand) -> "Symbol":
        if _is_whole(index):
            return self
        shape = np.broadcast_to(0, self.shape)[index].shape
        if self.extent == Extent.NUMBER or (shape[:1] == self.shape[:1] and np.prod(shape[1:]) == 1):
            if self.extent <= Extent.SAMPLE:
                return Symbol(self.graph, self.node, shape)
            if self.extent == Extent.NOISE:
                column = int(self._columns(index).flat[0])
                return Symbol(self.graph, self.graph.add("column", Extent.SAMPLE, self.node, option=column), shape)
        self.graph.refuse(_ENTRIES)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if self.extent == Extent.MATRIX and _is_whole(index):
            self.node = as_matrix(self.graph, value)
        elif self.extent == Extent.NOISE:
            chosen = np.isin(np.arange(self.graph.noises), self._columns(index)).astype(float)
            by_sample = isinstance(value, Symbol) and value.extent == Extent.SAMPLE
            self.node = (self * (1 - chosen) + (value.reshape(-1, 1) if by_sample else value) * chosen).node
        else:
            self.graph.refuse(_ENTRIES)


class Stages(Recorded):
    """States along a further axis in front, as the stages of a Runge–Kutta method are kept."""

    def __init__(self, graph: Graph, stages: Sequence[Symbol]) -> None:
        self.graph, self.shape, self._stages = graph, (len(stages), *graph.shape), list(stages)

    @classmethod
    def of(cls, graph: Graph, values: Sequence[Operand]) -> "Stages":
        return cls(graph, [Symbol(graph, as_matrix(graph, value), graph.shape) for value in values])

    def __iter__(self) -> Iterator[Symbol]:
        return iter(self._stages)

    def __getitem__(self, index: Operand) -> Operand:
        if isinstance(index, tuple):
            return self[index[0]] if _is_whole(index[1:]) else self.graph.refuse(_ENTRIES)
        return Stages(self.graph, self._stages[index]) if isinstance(index, slice) else self._stages[index]

    def __setitem__(self, index: Operand, value: Operand) -> None:
        self[index][...] = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, out: Operand = ()) -> Operand:
        by_stage = [value if np.ndim(value) == self.ndim else [value] * len(self) for value in inputs]
        return Stages.of(self.graph, [ufunc(*values) for values in zip(*by_stage, strict=True)])

    def sum(self, axis: int | None = None) -> Symbol:
        if axis != 0:
            self.graph.refuse(_ENTRIES)
        return self.weighted([1.0] * len(self))

    def weighted(self, weights: Operand) -> Symbol:
        zero = Symbol(self.graph, as_matrix(self.graph, 0.0), self.graph.shape)
        return sum((stage * weight for weight, stage in zip(weights, self, strict=True)), zero)


def _is_whole(index: Operand) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in parts)


def _real_array(graph: Graph, value: Operand) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.imag.any():
        graph.refuse("multiplies by numbers that are not real")
    return array.real.astype(float)


def as_numbers(graph: Graph, value: Operand) -> int:
    """The node of a number, or of one for each sample or noise."""
    if isinstance(value, Symbol):
        return value.node if value.extent != Extent.MATRIX else graph.refuse("multiplies matrices entry by entry")
    array = _real_array(graph, value)
    if not array.size or (array == array.flat[0]).all():
        return graph.constant(array.flat[0] if array.size else 0.0)
    rows = array.reshape(-1, array.shape[-1])
    if rows.shape[1] != graph.noises or (rows != rows[0]).any():
        graph.refuse("uses a constant array other than the identity or a number for each noise")
    return graph.add("constants", Extent.NOISE, option=tuple(rows[0].tolist()))


def as_matrix(graph: Graph, value: Operand) -> int:
    """The node of a matrix, which if it is constant must be a multiple of the identity."""
    if isinstance(value, Symbol):
        return value.node if value.extent == Extent.MATRIX else graph.refuse("mixes up matrices and numbers")
    array, n = _real_array(graph, value), graph.shape[-1]
    if array.any() and (array.shape[-2:] != (n, n) or (array != array.flat[0] * np.eye(n)).any()):
        graph.refuse("uses a constant matrix other than a multiple of the identity")
    return graph.add("scale", Extent.MATRIX, graph.add("identity", Extent.MATRIX), graph.constant(array.flat[0]))


def _on_matrices(graph: Graph, ufunc: np.ufunc, inputs: Sequence[Operand]) -> int:
    def scaled(matrix: Operand, factor: Operand) -> int:
        node = as_numbers(graph, factor)
        if graph.nodes[node].extent == Extent.NOISE:
            graph.refuse("multiplies matrices entry by entry")
        return graph.add("scale", Extent.MATRIX, as_matrix(graph, matrix), node)

    a, b = inputs[0], inputs[-1]
    first_is_matrix = isinstance(a, Symbol) and a.extent == Extent.MATRIX
    if ufunc is np.add or ufunc is np.subtract:
        second = as_matrix(graph, b) if ufunc is np.add else scaled(b, -1.0)
        return graph.add("add", Extent.MATRIX, as_matrix(graph, a), second)
    if ufunc is np.matmul:
        return graph.add("product", Extent.MATRIX, as_matrix(graph, a), as_matrix(graph, b))
    if ufunc is np.multiply:
        return scaled(a, b) if first_is_matrix else scaled(b, a)
    if ufunc is np.divide and first_is_matrix:
        return scaled(a, operator.truediv(1.0, b))
    if ufunc is np.negative:
        return scaled(a, -1.0)
    graph.refuse(f"applies numpy.{ufunc.__name__} to the entries of a matrix")


def _on_numbers(graph: Graph, ufunc: np.ufunc, inputs: Sequence[Operand]) -> Symbol:
    if ufunc.__name__ not in ENTRYWISE:
        graph.refuse(_BRANCHES if ufunc.types[-1].endswith(("?", "O->O")) else f"calls numpy.{ufunc.__name__}")
    nodes = [as_numbers(graph, value) for value in inputs]
    if ufunc is np.power and (simpler := {0.5: np.sqrt, 2.0: np.square}.get(graph.value_of(nodes[1]) or 0)):
        return _on_numbers(graph, simpler, inputs[:1])
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    extent = max(graph.nodes[node].extent for node in nodes)
    if extent == Extent.NUMBER and shape == (graph.shape[0], graph.noises):
        extent = Extent.NOISE
    return Symbol(graph, graph.add(ufunc.__name__, extent, *nodes), shape)
