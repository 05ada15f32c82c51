"""Complex matrices in five real products an iteration, where two complex ones would take eight.

Write Z± = Re Z ± Im Z. A state is held as Z⁺, so p = P⁺ and y = Y⁺. With P = S + iT, Y = U + iV and A = P Y,

    A⁺ = p y − 2 T V,    A⁻ = 2 S U − p y,    [P, Y]⁺ = A⁺ − (A⁻)ᵀ,    (A P)⁺ = A⁺ S + A⁻ T.
"""

from collections.abc import Sequence

import numpy as np

from ...simd.flow import Cell, loop, scope, when
from ...simd.lanes import SINGLE, Number, Value, peak, where
from ...simd.memory import Rows, Workspace
from ...simd.products import multiply
from ...simd.transposes import unfold, with_transpose
from .base import (
    FULL,
    LAZY,
    RESIDUAL_EVERY,
    ROUGH,
    SINGLE_FULL,
    SINGLE_LAZY,
    Arithmetic,
    Limits,
    LinearSolver,
    Matrices,
    Packing,
    Turn,
)
from .cayley import Cayley, squared_norm
from .exponentials import FoldedExponential

_WITHIN_SINGLE = 1e-9  # a change of this relative size, times P, has its last digit in single precision
_MOST_CORRECTIONS = 6  # more would cost what the Cayley transform does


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


class _FoldedProducts(Arithmetic):
    """A large matrix is multiplied twice as fast in single precision, which is enough for two iterations."""

    def __init__(self, packing: Packing, space: Workspace) -> None:
        super().__init__(packing, space)
        self._by_blas = space.lanes == 1
        self.opening = (SINGLE_FULL, SINGLE_LAZY) if self._by_blas else (ROUGH, FULL, LAZY)
        self._factors = space.scratch(self.factor, 6)
        self.commutator, self._PYP, self._residual = (space.reserve(packing.size) for _ in range(3))
        self._has_residual = Cell(True)

    def _products(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows) -> None:
        S, T = (rows.view(p.lanes, p.scalar) for rows in self._factors[:2])
        unfold(S, T, p, n=self.n)
        self._between(commutator, PYP, with_PYP, (S, T, p), y, (S, T))

    def _between(
        self, commutator: Rows, PYP: Rows, with_PYP: Number, left: Sequence[Rows], y: Rows, right: Sequence[Rows]
    ) -> None:
        """A − A* and A R, for A = P Y. `left` is (Re P, Im P, P⁺), and `right` is (Re R, Im R)."""
        n, (S, T, p) = self.n, left
        U, V, plus, minus = (rows.view(p.lanes, p.scalar) for rows in self._factors[2:])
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
            multiply(n, PYP, plus, right[0])
            multiply(n, PYP, minus, right[1], add=True)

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

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        return FoldedExponential(self.packing, self.space).turning(omega, number, failed)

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

    def linear_solver(self, p: Rows, limits: Limits) -> LinearSolver:
        """A good guess is corrected. Otherwise Y = (I + E/2) X (I + E/2)*, with one `Cayley` E for all fields."""
        space, cayley, computed = self.space, Cayley(self.space, self.n), Cell(False)
        converged = Cell(True, space.lanes)

        def solve(x: Rows, y: Rows, well_guessed: Value) -> Value:
            corrected = Cell(False)
            if self._by_blas:
                with when(well_guessed):
                    corrected.value = self._corrected(x, y, p, limits.tolerance * self.size)
            with when(~corrected.value):
                with when(~computed.value):
                    converged.value, computed.value = cayley.compute(p, limits.failed), True
                self._between(self.commutator, self._PYP, True, cayley.parts, x, cayley.adjoint_parts)
                for k in space.entries(self.factor):
                    EXE = self._PYP[k]
                    self.commutator[k], self._PYP[k] = 0.5 * (self.commutator[k] + EXE), -0.25 * EXE
            self._has_residual.value = corrected.value
            return converged.value

        return solve

    def _corrected(self, x: Rows, y: Rows, p: Rows, tolerance: Value) -> Value:
        """One iteration from the guess y, and then some on its residual alone, for which single precision does.

        Returns whether they have met the tolerance.
        """
        space, r, change = self.space, self._residual, Cell(self.iterate(x, y, p, FULL))
        with scope() as leave:
            leave(~(change.value <= _WITHIN_SINGLE * self.size))
            for _ in loop(_MOST_CORRECTIONS):
                leave(change.value <= tolerance)
                with_PrP = squared_norm(space, p, self.n) * change.value > 0.01 * tolerance
                self._in_single(r, y, with_PrP, p, r, change.value)  # y has served, and takes P r P
                largest = Cell(0.0, space.width)
                for k in space.entries(self.factor):
                    PrP = where(with_PrP, y[k], 0.0)
                    self.commutator[k] += r[k]
                    self._PYP[k] += PrP
                    r[k] += PrP
                    largest.value = peak(largest.value, r[k])
                change.value = space.by_sample(peak, largest.value)
        return change.value <= tolerance

    def increment(self, k: Number) -> Value:
        return self.commutator[k] + self._PYP[k]

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        r = self._residual
        with when((number % RESIDUAL_EVERY == 0) & self._has_residual.value):
            if self._by_blas:
                for at in (copy * self.factor for copy in self.factors()):
                    self._in_single(r + at, r, False, p + at, r + at, 1e-15 * self.size)
            else:
                self.bracket(r, p, r)
            for k in self.space.entries(self.packing.size):
                self.commutator[k] += RESIDUAL_EVERY * r[k]
        for k in self.space.entries(self.packing.size):
            x[k] += 2.0 * self.commutator[k]
