"""The arithmetic of a momentum M and an active field C."""

from collections.abc import Iterator
from operator import add

from ....simd.flow import Cell, loop, scope, when
from ....simd.lanes import SINGLE, WORD, Number, Value, across, convert, every, maximum, peak, sqrt, where
from ....simd.memory import Rows, Workspace
from ...semidirect import LEAST_SCALE
from ..base import FULL, NEGLIGIBLE, RESIDUAL_EVERY, SINGLE_FULL, SINGLE_LAZY, Arithmetic, Packing, Turn
from ..folded import Folded, flushed
from ..vectors import Vectors
from .products import products_for


class WithActive(Arithmetic):
    """Changes are relative to each field's scale, as in `SemidirectAlgebra.relative_change`; so `size` is 1."""

    def __init__(self, packing: Packing, space: Workspace, base: Packing) -> None:
        super().__init__(packing, space)
        self._base, self._products = base, products_for(base, space)
        self.commutator, self._PYP, self._residual = (space.reserve(packing.size) for _ in range(3))
        self._scales = [Cell(1.0, space.lanes) for _ in range(2)]  # of M and of C
        self._single = space.lanes == 1 and isinstance(base, Folded)
        if self._single:
            self.opening = (SINGLE_FULL, SINGLE_LAZY)
            self._small = [rows.view(1, SINGLE) for rows in space.scratch(base.size, 15)[11:]]

    @property
    def in_registers(self) -> bool:
        return isinstance(self._base, Vectors)

    def _largest_of(self, field: Rows) -> Value:
        return self.space.largest(field, self._base.size)

    def _by_field(self) -> Iterator[tuple[int, Value]]:
        """Where each field starts, and its scale."""
        for start, scale in zip((0, self._base.size), self._scales, strict=True):
            yield start, peak(LEAST_SCALE, scale.value)

    def begin(self, x: Rows, size: Value) -> None:
        self.size = convert(1.0, None, self.space.lanes)
        self._scales[0].value, self._scales[1].value = self._largest_of(x), self._largest_of(x + self._base.size)

    def _largest(self, state: Rows) -> Value:
        return peak(*(self._largest_of(state + start) / scale for start, scale in self._by_field()))

    def extent(self, state: Rows) -> Value:
        M, C = self._largest_of(state), self._largest_of(state + self._base.size)
        return where(C == 0.0, M, abs(C + 0.0 * M))  # NaN unless M is finite

    def largest_turn(self, p: Rows) -> Value:
        return self._largest_of(p)

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        self._products(out, out, False, a, b)

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        """By the series x + [Ω, x] + ½ [Ω, [Ω, x]] + …, in pieces for which P has a norm below 1."""
        space, size = self.space, self.packing.size
        term, total, squared = space.reserve(size), space.reserve(size), Cell(0.0, space.width)
        for i in space.entries(self._base.size):
            squared.value += omega[i] * omega[i]
        norm = sqrt(self._base.metric * space.by_sample(add, squared.value))
        pieces = convert(across(maximum, where(failed, 0.0, norm)), WORD) + 1

        def turn(out: Rows, x: Rows) -> None:
            space.copy(out, x, size)
            for _ in loop(pieces):
                for i in space.entries(size):
                    term[i], total[i] = out[i], 0.0
                with scope() as leave:
                    for k in loop(1, 40):
                        self.bracket(term, omega, term)
                        factor = 1.0 / (k * pieces)
                        for i in space.entries(size):
                            term[i] *= factor
                            total[i] += term[i]
                        leave(every((self._largest(term) <= NEGLIGIBLE) | failed))
                for i in space.entries(size):
                    out[i] += total[i]

        return turn

    def _in_single(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows, share: float) -> None:
        """The products in single precision, for fields y of about this share of their scales."""
        small_p, small_y, *results = self._small
        size, entries = self._base.size, self.space.entries
        (_, of_M), (_, of_C) = self._by_field()
        unit_of_B = where(self._scales[1].value > 0.0, of_C / of_M, 0.0)
        for k in entries(size):
            small_p[k], small_p[k + size] = flushed(p[k]), flushed(p[k + size] * unit_of_B)
        for start, scale in self._by_field():
            for k in entries(size):
                small_y[k + start] = flushed(y[k + start] * (1.0 / scale) * (1.0 / share))
        self._products(results[0], results[1], with_PYP, small_p, small_y)
        for wanted, target, result in zip((True, with_PYP), (commutator, PYP), results, strict=True):
            with when(wanted):
                for start, scale in self._by_field():
                    for k in entries(size):
                        target[k + start] = (share * scale) * result[k + start]

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        space, size = self.space, self._base.size
        self._scales[0].value = peak(self._largest_of(y), self._largest_of(p + size) * self._scales[1].value)
        if self._single:
            with when(mode < SINGLE_FULL):
                self._products(self.commutator, self._PYP, mode == FULL, p, y)
            with when(mode >= SINGLE_FULL):
                self._in_single(self.commutator, self._PYP, mode == SINGLE_FULL, p, y, 1.0)
        else:
            self._products(self.commutator, self._PYP, mode == FULL, p, y)
        changes = []
        for start, scale in self._by_field():
            change = Cell(0.0, space.width)
            for k in (entry + start for entry in space.entries(size)):
                new = x[k] + self.increment(k)
                self._residual[k] = residual = new - y[k]
                y[k], change.value = new, peak(change.value, residual)
            changes.append(space.by_sample(peak, change.value) * (1.0 / scale))
        return peak(*changes)

    def increment(self, k: Number) -> Value:
        return self.commutator[k] + self._PYP[k]

    def increments(self) -> Iterator[tuple[Number, Value, Number]]:
        for start, scale in self._by_field():
            for k in self.space.entries(self._base.size):
                yield k + start, self.increment(k + start), 1.0 / scale

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        r = self._residual
        if self.in_registers:
            self.bracket(self.commutator, p, y)
        else:
            with when(number % RESIDUAL_EVERY == 0):
                if self._single:
                    self._in_single(r, r, False, p, r, 1e-15)
                else:
                    self.bracket(r, p, r)
                for k in self.space.entries(self.packing.size):
                    self.commutator[k] += RESIDUAL_EVERY * r[k]
        for k in self.space.entries(self.packing.size):
            x[k] += 2.0 * self.commutator[k]
