"""Complex matrices in five real products an iteration, where two complex ones would take eight.

Write Z± = Re Z ± Im Z. A state is held as Z⁺, so p = P⁺ and y = Y⁺. With P = S + iT, Y = U + iV and A = P Y,

    A⁺ = p y − 2 T V,    A⁻ = 2 S U − p y,    [P, Y]⁺ = A⁺ − (A⁻)ᵀ,    (A P)⁺ = A⁺ S + A⁻ T.
"""

import math

import numpy as np

from ...simd.flow import Cell, loop, scope, subroutine, when
from ...simd.lanes import SINGLE, Number, Value, maximum, peak, where
from ...simd.memory import Rows, Workspace
from ...simd.products import multiply
from ...simd.transposes import with_transpose
from .base import (
    FULL,
    LAZY,
    RESIDUAL_EVERY,
    ROUGH,
    SINGLE_FULL,
    SINGLE_LAZY,
    Arithmetic,
    Limits,
    Matrices,
    Packing,
)

_SINGLE_GAIN = 1e-7  # of a residual, what is left after a correction in single precision


class Folded(Matrices):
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


def flushed(value: Value) -> Value:
    """For single precision, whose subnormal numbers would be slow."""
    return where(abs(value) < 1e-18, 0.0, value)


@subroutine
def unfold(real: Rows, imaginary: Rows, z: Rows, *, n: int) -> None:
    for k, mirrored in with_transpose(n, z):
        half = 0.5 * z[k]
        real[k], imaginary[k] = half - 0.5 * mirrored, half + 0.5 * mirrored


class _FoldedProducts(Arithmetic):
    """BLAS multiplies twice as fast in single precision, which is enough for the first two iterations."""

    def __init__(self, packing: Packing, space: Workspace) -> None:
        super().__init__(packing, space)
        self._by_blas = space.lanes == 1
        self.opening = (SINGLE_FULL, SINGLE_LAZY) if self._by_blas else (ROUGH, FULL, LAZY)
        self._factors = space.scratch(self.factor, 6)
        self.commutator, self._PYP, self._residual = (space.reserve(packing.size) for _ in range(3))

    def _products(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows) -> None:
        n, (S, T, U, V, plus, minus) = self.n, (rows.view(p.lanes, p.scalar) for rows in self._factors)
        unfold(S, T, p, n=n)
        multiply(n, plus, p, y)
        unfold(U, V, y, n=n)
        multiply(n, minus, S, U)
        multiply(n, TV := U, T, V)  # in the place of a factor that has been used, to stay in cache
        for k in self.space.entries(self.factor):
            py = plus[k]
            parts = py - 2.0 * TV[k], 2.0 * minus[k] - py
            plus[k], minus[k] = map(flushed, parts) if p.scalar == SINGLE else parts
        for k, mirrored in with_transpose(n, minus):
            commutator[k] = plus[k] - mirrored
        with when(with_PYP):
            multiply(n, PYP, plus, S)
            multiply(n, PYP, minus, T, add=True)

    def _in_single(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows, unit: Value) -> None:
        """The same, with y in units that bring it into range. The factors leave half of their room free."""
        small_p, small_y, *results = (rows.view(1, SINGLE) + self.factor for rows in self._factors[:4])
        unit = where(unit > 0.0, unit, 1.0)
        for k in self.space.entries(self.factor):
            small_p[k], small_y[k] = flushed(p[k]), flushed(y[k] * (1.0 / unit))
        self._products(results[0], results[1], with_PYP, small_p, small_y)
        for wanted, target, result in zip((True, with_PYP), (commutator, PYP), results, strict=True):
            with when(wanted):
                for k in self.space.entries(self.factor):
                    target[k] = unit * result[k]

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        for at in (copy * self.factor for copy in self.factors()):
            self._products(out + at, out, False, a + at, b + at)

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        space, change = self.space, Cell(0.0, self.space.width)
        for at in (copy * self.factor for copy in self.factors()):
            results, single = (self.commutator + at, self._PYP + at), self._by_blas & (mode >= SINGLE_FULL)
            with when(~single):
                self._products(*results, mode == FULL, p + at, y + at)
            if self._by_blas:
                with when(single):
                    self._in_single(*results, mode == SINGLE_FULL, p + at, y + at, self.size)
        with when(mode == ROUGH):
            for k in space.entries(self.packing.size):
                y[k] = x[k] + self.commutator[k]
        with when(mode != ROUGH):
            for k in space.entries(self.packing.size):
                new = x[k] + self.increment(k)
                self._residual[k] = residual = new - y[k]
                y[k], change.value = new, peak(change.value, residual)
        return space.by_sample(peak, change.value)

    def solve_linear(self, x: Rows, y: Rows, p: Rows, guessed: Value, limits: Limits) -> Value:
        """By BLAS only the residual takes double precision, and its correction single: iterative refinement."""
        if not self._by_blas:
            return super().solve_linear(x, y, p, guessed, limits)
        tolerance, stall = maximum(limits.tolerance, 1e-16) * self.size, limits.stall * self.size
        solved, residual = Cell(False), Cell(self.size)
        with when(~guessed):  # from y = 0, which takes no product
            for k in self.space.entries(self.factor):
                self.commutator[k], self._PYP[k], self._residual[k] = 0.0, 0.0, x[k]
        with scope() as leave:
            for count in loop(limits.max_iterations):
                with when(guessed | (count > 0)):
                    residual.value = self.iterate(x, y, p, FULL)
                    solved.value = residual.value <= tolerance
                    leave(solved.value)
                rounding = _SINGLE_GAIN * residual.value
                last = 0.1 * rounding <= tolerance  # the products' rounding is smaller still, by the size of P
                inner = Limits(where(last, tolerance, rounding), maximum(stall, 10.0 * rounding), *limits[2:])
                settled = self._correct(p, residual.value, inner)
                solved.value = settled & last
                leave(last | ~settled)
                for k in self.space.entries(self.factor):
                    y[k] = x[k] + self.increment(k)
        return solved.value

    def _correct(self, p: Rows, unit: Value, limits: Limits) -> Value:
        """Solve δ = r + [P, δ] + P δ P for the residual r, and add these terms to those of the last iteration.

        `unit` is the size of r, and the limits are absolute. Returns whether they were met.
        """
        small_p, r, delta, moved, commutator, PYP = (rows.view(1, SINGLE) + self.factor for rows in self._factors)
        entries, settled = self.space.entries, Cell(False)
        for k in entries(self.factor):
            small_p[k], moved[k] = flushed(p[k]), 0.0
            r[k] = delta[k] = flushed(self._residual[k] * (1.0 / unit))
        full, before, at_last_full = Cell(True), Cell(unit), Cell(math.inf)
        with scope() as leave:
            for _ in loop(limits.max_iterations):
                self._products(commutator, PYP, full.value, small_p, delta)
                largest = Cell(0.0, self.space.width)
                for k in entries(self.factor):
                    new = commutator[k] + PYP[k]
                    self._residual[k] = step = unit * (new - moved[k])
                    moved[k], delta[k], largest.value = new, flushed(r[k] + new), peak(largest.value, step)
                change = self.space.by_sample(peak, largest.value)
                with when(full.value):
                    stalled = (change >= at_last_full.value) & (change <= limits.stall)
                    settled.value, at_last_full.value = (change <= limits.tolerance) | stalled, change
                    leave(settled.value)
                near = change * (change / before.value) <= 2.0 * limits.tolerance
                full.value, before.value = ~full.value | near | (change > 0.1 * before.value), change
        for k in entries(self.factor):
            self.commutator[k] += unit * commutator[k]
            self._PYP[k] += unit * PYP[k]
        return settled.value

    def increment(self, k: Number) -> Value:
        return self.commutator[k] + self._PYP[k]

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        r = self._residual
        with when(number % RESIDUAL_EVERY == 0):
            if self._by_blas:
                for at in (copy * self.factor for copy in self.factors()):
                    self._in_single(r + at, r, False, p + at, r + at, 1e-15 * self.size)
            else:
                self.bracket(r, p, r)
            for k in self.space.entries(self.packing.size):
                self.commutator[k] += RESIDUAL_EVERY * r[k]
        for k in self.space.entries(self.packing.size):
            x[k] += 2.0 * self.commutator[k]
