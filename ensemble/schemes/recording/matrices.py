"""Whole matrices on lanes, for what is no sum of commutators: products, solves and exponentials.

A value is held as [copy, part, row, column], where a complex matrix has a real and an imaginary part.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...geometry.algebras import Algebra
from ...geometry.packings import Folded, Packing, Semidirect, Vectors
from ...geometry.packings.sites import SpinRows
from ...simd.flow import Cell, each, loop, scope, when
from ...simd.lanes import Number, Value, every, peak, where
from ...simd.memory import Rows, Workspace, spans
from ...simd.products import multiply

_WRITTEN_OUT = 3  # rows
_NEGLIGIBLE = 2.0**-60
#: The parts of one entry.
Entry = Sequence[Number]


def _times(a: Entry, b: Entry) -> Entry:
    return [a[0] * b[0]] if len(a) == 1 else [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]


def _squared(a: Entry) -> Value:
    return _total([part * part for part in a])


def _total(terms: Sequence[Number]) -> Number:
    return sum(terms[1:], terms[0]) if terms else 0.0


class WholeMatrices:
    def __init__(self, packing: Packing, space: Workspace) -> None:
        algebra, sites = packing.algebra, packing.sites if isinstance(packing, SpinRows) else 1
        self._packing, self._space, self._width = packing, space, space.lanes * sites
        self._base = packing.base if isinstance(packing, Semidirect) else packing
        self._n, self._parts = algebra.shape[-1], 1 if algebra.dtype is float else 2
        self._copies = packing.rows if isinstance(packing, SpinRows) else math.prod(algebra.shape[:-2])
        self._each = self._parts * self._n**2
        #: The rows of the workspace that a value takes.
        self.size = self._copies * self._each * sites

    def _by_copy(self, *values: Rows) -> Iterator[list[Rows]]:
        for copy in each(self._copies, 1):
            yield [value.view(self._width) + copy * self._each for value in values]

    def _room(self, count: int) -> list[Rows]:
        """For so many single matrices."""
        rows = self._each * self._width // self._space.lanes
        return [self._space.reserve(rows).view(self._width) for _ in range(count)]

    def _run(self, count: int) -> Iterator[Number]:
        """Indices that cover so many neighbouring numbers."""
        return spans(count) if self._width == 1 else each(count, 9)

    def _grid(self, n: int) -> Iterator[tuple[Number, Number]]:
        for i in each(n, _WRITTEN_OUT):
            for j in each(n, _WRITTEN_OUT):
                yield i, j

    def _get(self, matrix: Rows, i: Number, j: Number) -> Entry:
        return [(matrix + (part * self._n + i) * self._n)[j] for part in range(self._parts)]

    def _set(self, matrix: Rows, i: Number, j: Number, entry: Entry) -> None:
        for part in range(self._parts):
            (matrix + (part * self._n + i) * self._n)[j] = entry[part]

    def _fill(self, matrix: Rows, value: Callable[[Number], Number]) -> None:
        for k in self._run(self._each):
            matrix[k] = value(k)

    @property
    def _basis(self) -> np.ndarray:
        """[component, part, row, column] of a packing by vectors."""
        basis = Vectors(Algebra(self._base.algebra.family, self._base.algebra.n)).unpack(np.eye(3))
        return np.stack([basis.real, basis.imag][: self._parts], axis=1)

    def _spread(self, block: Rows, packed: Rows) -> None:
        """One element, into a block of zeros."""
        n = self._base.algebra.order
        if isinstance(self._base, Vectors):
            for i, j in itertools.product(range(n), repeat=2):
                weights = self._basis[:, :, i, j].T.tolist()
                self._set(
                    block, i, j, [_total([w * packed[k] for k, w in enumerate(row) if w]) for row in weights]
                )
        elif isinstance(self._base, Folded):
            for i, j in self._grid(n):
                own, mirrored = 0.5 * packed[i * n + j], 0.5 * packed[j * n + i]
                self._set(block, i, j, [own - mirrored, own + mirrored])
        else:
            for k, i, j in _above_diagonal(n):
                block[i * self._n + j], block[j * self._n + i] = packed[k], -packed[k]

    def _gather(self, packed: Rows, block: Rows) -> None:
        """The skew-Hermitian part of a block."""
        n = self._base.algebra.order
        if isinstance(self._base, Vectors):
            for k, element in enumerate(self._basis / self._base.metric):
                places = np.argwhere(element).tolist()
                packed[k] = _total([float(element[p, i, j]) * self._get(block, i, j)[p] for p, i, j in places])
        elif isinstance(self._base, Folded):
            for i, j in self._grid(n):
                own, mirrored = self._get(block, i, j), self._get(block, j, i)
                packed[i * n + j] = 0.5 * ((own[0] - mirrored[0]) + (own[1] + mirrored[1]))
        else:
            for k, i, j in _above_diagonal(n):
                packed[k] = 0.5 * (block[i * self._n + j] - block[j * self._n + i])

    def _blocks(self, whole: Rows, packed: Rows, generator: bool) -> Iterator[tuple[list[Rows], Rows]]:
        """Each packed element, after the blocks that hold it. `geometry/semidirect.py` says where fields stand."""
        whole, packed, order = whole.view(self._width), packed.view(self._width), self._base.algebra.order
        active = isinstance(self._packing, Semidirect) and self._packing.algebra.active
        size = 3 if isinstance(self._base, Vectors) else self._base.size // self._base.copies
        for copy in each(self._copies, 1):
            matrix = whole + copy * self._each
            diagonal = [matrix, matrix + order * (self._n + 1)] if active else [matrix]
            yield diagonal, packed if generator else packed + (copy + int(active)) * size
        if active:
            yield [whole + order * self._n], packed + size if generator else packed

    def unpack(self, out: Rows, packed: Rows, generator: bool) -> None:
        for (matrix,) in self._by_copy(out):
            self._fill(matrix, lambda k: 0.0)
        for blocks, element in self._blocks(out, packed, generator):
            for block in blocks:
                self._spread(block, element)

    def pack(self, out: Rows, whole: Rows) -> None:
        for blocks, element in self._blocks(whole, out, False):
            self._gather(element, blocks[0])

    def identity(self, out: Rows) -> None:
        for (matrix,) in self._by_copy(out):
            self._fill(matrix, lambda k: 0.0)
            self._add_identity(matrix)

    def _add_identity(self, matrix: Rows) -> None:
        for i in each(self._n, _WRITTEN_OUT):
            matrix[i * (self._n + 1)] += 1.0

    def flip(self, out: Rows, a: Rows, transposed: bool, conjugated: bool) -> None:
        for target, source in self._by_copy(out, a):
            for i, j in self._grid(self._n):
                entry = self._get(source, j, i) if transposed else self._get(source, i, j)
                self._set(target, i, j, [entry[0], -entry[1]] if conjugated else entry)

    def product(self, out: Rows, a: Rows, b: Rows) -> None:
        for matrices in self._by_copy(out, a, b):
            self._multiply(*matrices)

    def _multiply(self, c: Rows, a: Rows, b: Rows) -> None:
        n, square = self._n, self._n**2
        if n <= _WRITTEN_OUT:
            for i, j in self._grid(n):
                terms = [_times(self._get(a, i, k), self._get(b, k, j)) for k in range(n)]
                self._set(c, i, j, [_total(parts) for parts in zip(*terms, strict=True)])
        elif self._parts == 1:
            multiply(n, c, a, b)
        else:
            multiply(n, c, a + square, b + square)
            for k in self._run(square):
                c[k] = -c[k]
            multiply(n, c, a, b, add=True)
            multiply(n, c + square, a, b + square)
            multiply(n, c + square, a + square, b, add=True)

    def solve(self, out: Rows, a: Rows, b: Rows) -> None:
        """Gauss–Jordan elimination. Each lane has its own pivots."""
        n, (left,) = self._n, self._room(1)
        for right, A, B in self._by_copy(out, a, b):
            self._fill(left, A.__getitem__)
            self._fill(right, B.__getitem__)
            for k in loop(n):
                self._bring_up_pivot(left, right, k)
                pivot = self._get(left, k, k)
                scale = 1.0 / _squared(pivot)
                inverse = [scale * pivot[0], *(-scale * part for part in pivot[1:])]
                for side, j in self._columns(left, right):
                    self._set(side, k, j, _times(inverse, self._get(side, k, j)))
                for i in loop(n):
                    with when(i != k):
                        factor = self._get(left, i, k)
                        for side, j in self._columns(left, right):
                            pairs = zip(self._get(side, i, j), _times(factor, self._get(side, k, j)), strict=True)
                            self._set(side, i, j, [old - less for old, less in pairs])

    def _columns(self, *sides: Rows) -> Iterator[tuple[Rows, Number]]:
        for side in sides:
            for j in self._run(self._n):
                yield side, j

    def _bring_up_pivot(self, left: Rows, right: Rows, k: Value) -> None:
        for i in loop(k + 1, self._n):
            larger = _squared(self._get(left, i, k)) > _squared(self._get(left, k, k))
            with when(~every(~larger), likely=False):
                for side, j in self._columns(left, right):
                    pairs = list(zip(self._get(side, k, j), self._get(side, i, j), strict=True))
                    self._set(side, k, j, [where(larger, lower, upper) for upper, lower in pairs])
                    self._set(side, i, j, [where(larger, upper, lower) for upper, lower in pairs])

    def exponential(self, out: Rows, a: Rows) -> None:
        """By the series of E = e^(A/2ˢ) − I, which s times becomes 2E + E². Each lane has its own s."""
        term, following = self._room(2)
        for E, A in self._by_copy(out, a):
            norm, share = self._row_sum_norm(A), Cell(1.0, self._width)
            with scope() as leave:
                for _ in loop(64):
                    leave(every(~(large := norm * share.value > 0.5)))
                    share.value = where(large, 0.5 * share.value, share.value)
            for target in (term, E):
                self._fill(target, lambda k, A=A, share=share: share.value * A[k])  # type: ignore[misc]
            bound = Cell(1.0, self._width)  # on a term, against the first
            with scope() as leave:
                for power in loop(2, 20):
                    factor = share.value / power
                    bound.value *= norm * factor
                    leave(every(~(bound.value > _NEGLIGIBLE)))
                    self._multiply(following, term, A)
                    for k in self._run(self._each):
                        term[k] = factor * following[k]
                        E[k] += term[k]
            with scope() as leave:
                for _ in loop(64):
                    leave(every(~(halved := share.value < 1.0)))
                    self._multiply(following, E, E)
                    for k in self._run(self._each):
                        E[k] = where(halved, 2.0 * E[k] + following[k], E[k])
                    share.value *= 2.0
            self._add_identity(E)

    def _row_sum_norm(self, matrix: Rows) -> Value:
        largest = Cell(0.0, self._width)
        for i in each(self._n, _WRITTEN_OUT):
            total = Cell(0.0, self._width)
            for j in each(self._n, _WRITTEN_OUT):
                total.value += _total([abs(part) for part in self._get(matrix, i, j)])
            largest.value = peak(largest.value, total.value)
        return largest.value


def _above_diagonal(n: int) -> Iterator[tuple[Number, Number, Number]]:
    """The packed index, the row and the column."""
    for i in loop(n):
        for j in loop(i + 1, n):
            yield i * (2 * n - i - 3) // 2 + j - 1, i, j
