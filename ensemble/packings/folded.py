"""Complex matrices in five real products a sweep, where two complex ones would take eight.

Write Z± = Re Z ± Im Z. A state is held as Z⁺, so p = P⁺ and y = Y⁺. With P = S + iT, Y = U + iV and A = P Y,

    A⁺ = p y − 2 T V,    A⁻ = 2 S U − p y,    [P, Y]⁺ = A⁺ − (A⁻)ᵀ,    (A P)⁺ = A⁺ S + A⁻ T.
"""

import numpy as np

from ..simd.flow import Cell, subroutine, when
from ..simd.lanes import Number, Value, peak
from ..simd.memory import Rows, Workspace
from ..simd.products import multiply
from ..simd.transposes import with_transpose
from .base import FULL, LAZY, MAKE_UP, ROUGH, Arithmetic, Packing


class Folded(Packing):
    """A skew-Hermitian matrix as the real one Re X + Im X: its odd part is Re X, and its even part Im X."""

    @property
    def size(self) -> int:
        return self.copies * self.algebra.order**2

    @property
    def flops(self) -> int:
        return self.size * (10 * self.algebra.order + 12)

    def pack(self, X: np.ndarray) -> np.ndarray:
        return (X.real + X.imag).reshape(len(X), self.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        M = columns.reshape(len(columns), *self.algebra.shape)
        X = np.empty(M.shape, complex)
        X.real, X.imag = (M - M.swapaxes(-1, -2)) / 2, (M + M.swapaxes(-1, -2)) / 2
        return X

    def arithmetic(self, space: Workspace) -> Arithmetic:
        return _FoldedProducts(self, space)


@subroutine
def _unfold(real: Rows, imaginary: Rows, z: Rows, *, n: int) -> None:
    for k, mirrored in with_transpose(n, z):
        half = 0.5 * z[k]
        real[k], imaginary[k] = half - 0.5 * mirrored, half + 0.5 * mirrored


class _FoldedProducts(Arithmetic):
    opening = (ROUGH, FULL, LAZY)

    def __init__(self, packing: Packing, space: Workspace) -> None:
        super().__init__(packing, space)
        self._S, self._T, self._U, self._V, self._plus, self._minus = (
            space.reserve(self.factor) for _ in range(6)
        )
        self._commutator, self._PYP, self._residual = (space.reserve(packing.size) for _ in range(3))

    def _product(self, out: Rows, p: Rows, y: Rows) -> None:
        """out = [P, Y], leaving S, T and A±."""
        n, S, T, U, V, plus, minus = self.n, self._S, self._T, self._U, self._V, self._plus, self._minus
        _unfold(S, T, p, n=n)
        multiply(n, plus, p, y)
        _unfold(U, V, y, n=n)
        multiply(n, minus, S, U)
        multiply(n, TV := U, T, V)  # in the place of a factor that has been used, to stay in cache
        for k in self.space.entries(self.factor):
            py = plus[k]
            plus[k], minus[k] = py - 2.0 * TV[k], 2.0 * minus[k] - py
        for k, mirrored in with_transpose(n, minus):
            out[k] = plus[k] - mirrored

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        for copy in self.factors():
            at = copy * self.factor
            self._product(out + at, a + at, b + at)

    def sweep(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        space, change = self.space, Cell(0.0, self.space.width)
        for copy in self.factors():
            at = copy * self.factor
            self._product(self._commutator + at, p + at, y + at)
            with when(mode == FULL):
                multiply(self.n, self._PYP + at, self._plus, self._S)
                multiply(self.n, self._PYP + at, self._minus, self._T, add=True)
        with when(mode == ROUGH):
            for k in space.entries(self.packing.size):
                y[k] = x[k] + self._commutator[k]
        with when(mode != ROUGH):
            for k in space.entries(self.packing.size):
                new = x[k] + (self._commutator[k] + self._PYP[k])
                self._residual[k] = residual = new - y[k]
                y[k], change.value = new, peak(change.value, residual)
        return space.by_sample(peak, change.value)

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        with when(number % MAKE_UP == 0):
            self.bracket(self._residual, p, self._residual)
            for k in self.space.entries(self.packing.size):
                self._commutator[k] += MAKE_UP * self._residual[k]
        for k in self.space.entries(self.packing.size):
            x[k] += 2.0 * self._commutator[k]
