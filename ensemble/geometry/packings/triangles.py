"""so(n) by the entries above the diagonal. With A = P Y the bracket is A − Aᵀ, and of A P half is needed."""

from collections.abc import Callable, Iterator

import numpy as np

from ...simd.flow import Cell, loop, when
from ...simd.lanes import Number, Value, peak
from ...simd.memory import Rows, Workspace
from ...simd.products import WRITTEN_OUT, by_skew, multiply
from .base import FULL, RESIDUAL_EVERY, Arithmetic, Matrices, Packing, Turn
from .exponentials import Exponential


class Triangles(Matrices):
    """Row by row."""

    @property
    def size(self) -> int:
        return self.copies * self.algebra.n * (self.algebra.n - 1) // 2

    @property
    def metric(self) -> float:
        return 2.0

    @property
    def flops(self) -> int:
        return self.size * 6 * self.algebra.n

    def pack(self, X: np.ndarray) -> np.ndarray:
        return X[..., self._above].reshape(len(X), self.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        X = np.zeros((len(columns), *self.algebra.shape))
        X[np.broadcast_to(self._above, X.shape)] = columns.ravel()
        return X - X.swapaxes(-1, -2)

    @property
    def _above(self) -> np.ndarray:
        return ~np.tri(self.algebra.n, dtype=bool)

    def arithmetic(self, space: Workspace) -> Arithmetic:
        return _SkewProducts(self, space)


def pairs(n: int, written_out: bool = False) -> Iterator[tuple[Number, Number, Number]]:
    """For i < j: the packed index, and those of (i, j) and (j, i)."""
    counting = range if written_out else loop
    for i in counting(n):
        for j in counting(i + 1, n):
            yield i * (2 * n - i - 3) // 2 + j - 1, i * n + j, j * n + i


def spread(n: int, full: Rows, packed: Rows) -> None:
    """Write out a whole matrix."""
    for i in loop(n):
        full[i * (n + 1)] = 0.0
    for k, upper, lower in pairs(n):
        full[upper], full[lower] = packed[k], -packed[k]


class _RealExponential(Exponential):
    def _write_whole(self, z: Rows, omega: Rows, factor: Value) -> None:
        spread(self._n, z, omega)
        for k in self._space.entries(self._n**2):
            z[k] *= factor

    def _take_generator(self, z: Rows) -> Callable[[Rows, Rows, bool], None]:
        return lambda out, a, skew: multiply(self._n, out, a, z)

    def _take_hermitian(self, b: Rows) -> Callable[[Rows, Rows], None]:
        return lambda out, a: multiply(self._n, out, a, b)

    def _conjugation(self, E: Rows, adjoint: Rows, dither: Value) -> Turn:
        n, (X, A, EXE) = self._n, self._room[2:5]

        def conjugate(out: Rows, x: Rows) -> None:
            spread(n, X, x)
            multiply(n, A, E, X)
            multiply(n, EXE, A, adjoint)
            for k, upper, lower in pairs(n):
                out[k] = x[k] + dither * ((A[upper] - A[lower]) + dither * EXE[upper])

        return conjugate


class _SkewProducts(Arithmetic):
    def __init__(self, packing: Packing, space: Workspace) -> None:
        super().__init__(packing, space)
        n = self.n
        self._packed = space.lanes > 1 and n <= WRITTEN_OUT  # whether products read packed factors as they lie
        self._A, self._full = space.reserve(n * n), [space.reserve(n * n) for _ in range(0 if self._packed else 2)]
        self.commutator, self._PYP, self._residual = (space.reserve(packing.size) for _ in range(3))

    def _pairs(self) -> Iterator[tuple[Number, Number, Number]]:
        return pairs(self.n, written_out=self._packed)

    def _product(self, a: Rows, b: Rows) -> None:
        """A = a b."""
        if self._packed:
            by_skew(self._A, a, b, n=self.n, both_packed=True)
            return
        for full, packed in zip(self._full, (a, b), strict=True):
            spread(self.n, full, packed)
        multiply(self.n, self._A, self._full[0], self._full[1])

    def _times_first(self, out: Rows, a: Rows) -> None:
        """out = the upper half of A a, for the a of the last product."""
        if self._packed:
            by_skew(out, self._A, a, n=self.n, both_packed=False)
            return
        multiply(self.n, self._full[1], self._A, self._full[0])
        for k, upper, _ in self._pairs():
            out[k] = self._full[1][upper]

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        for copy in self.factors():
            at = copy * self.factor
            self._product(a + at, b + at)
            for k, upper, lower in self._pairs():
                out[at + k] = self._A[upper] - self._A[lower]

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        return _RealExponential(self.packing, self.space).turning(omega, number, failed)

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        change = Cell(0.0, self.space.lanes)
        for copy in self.factors():
            at = copy * self.factor
            self._product(p + at, y + at)
            with when(mode == FULL):
                self._times_first(self._PYP + at, p + at)
            for k, upper, lower in self._pairs():
                self.commutator[at + k] = commutator = self._A[upper] - self._A[lower]
                new = x[at + k] + (commutator + self._PYP[at + k])
                self._residual[at + k] = residual = new - y[at + k]
                y[at + k], change.value = new, peak(change.value, residual)
        return change.value

    def increment(self, k: Number) -> Value:
        return self.commutator[k] + self._PYP[k]

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        with when(number % RESIDUAL_EVERY == 0):
            self.bracket(self._residual, p, self._residual)
            for k in self.space.entries(self.packing.size):
                self.commutator[k] += RESIDUAL_EVERY * self._residual[k]
        for k in self.space.entries(self.packing.size):
            x[k] += 2.0 * self.commutator[k]
