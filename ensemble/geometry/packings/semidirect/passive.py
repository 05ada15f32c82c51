"""The arithmetic of passive fields, behind that of the leading ones: M, or M and C."""

from collections.abc import Iterator

from ....simd.flow import Cell, each, loop
from ....simd.lanes import Number, Value, convert, peak
from ....simd.memory import Rows, Workspace
from ...semidirect import LEAST_SCALE
from ..base import Arithmetic, Limits, Packing, Turn

_FEW = 4  # iterations of the leading fields, which show that the guess of the passive ones is good too


class WithPassive(Arithmetic):
    """Iterations move the leading fields alone. Changes are relative to each field's scale, so `size` is 1."""

    def __init__(self, packing: Packing, space: Workspace, leading: Arithmetic, passive: Arithmetic) -> None:
        """`passive` is that of one field, and serves each in turn."""
        super().__init__(packing, space)
        self._leading, self._passive, self.opening = leading, passive, leading.opening
        self._first, self._each = leading.packing.size, passive.packing.size
        self._count = (packing.size - self._first) // self._each
        self._scales, self._increments = space.reserve(self._count), space.reserve(self._count * self._each)

    @property
    def in_registers(self) -> bool:
        return self._leading.in_registers

    def _fields(self) -> Iterator[tuple[Number, Number]]:
        """The number of each passive field, and where it starts."""
        for field in each(self._count, 1):
            yield field, self._first + field * self._each

    def begin(self, x: Rows, size: Value) -> None:
        self.size = convert(1.0, None, self.space.lanes)
        if self._first == self._each:  # M alone, which may have left the size that it started with
            size = peak(size, self._leading.extent(x))
        self._leading.begin(x, size)
        self._iterations = Cell(0)
        self._weight = 1.0 / peak(LEAST_SCALE, self._leading.size)
        for field, start in self._fields():
            self._scales[field] = peak(LEAST_SCALE, self.space.largest(x + start, self._each))

    def extent(self, state: Rows) -> Value:
        passive = self.space.largest(state + self._first, self._count * self._each)
        return abs(self._leading.extent(state) + 0.0 * passive)  # NaN unless those are finite

    def largest_turn(self, p: Rows) -> Value:
        return self._leading.largest_turn(p)

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        self._leading.bracket(out, a, b)
        for _, start in self._fields():
            self._passive.bracket(out + start, a, b + start)

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        def turn(out: Rows, x: Rows) -> None:
            if has_active := self._first > self._each:
                self._leading.turning(omega, number, failed)(out, x)
            one_field = self._passive.turning(omega, number, failed)
            for start in loop(self._first if has_active else 0, self.packing.size, self._each):
                one_field(out + start, x + start)

        return turn

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        self._iterations.value += 1
        return self._leading.iterate(x, y, p, mode) * self._weight

    def iterate_at_mean(self, x: Rows, y: Rows, p: Rows, mode: Number, mean: Rows) -> Value:
        return self._leading.iterate_at_mean(x, y, p, mode, mean) * self._weight

    def step_passive(self, x: Rows, y: Rows, p: Rows, guessed: Value, limits: Limits, number: Value) -> Value:
        passive, solved = self._passive, Cell(True, self.space.lanes)
        solve, well_guessed = passive.linear_solver(p, limits), guessed & (self._iterations.value <= _FEW)
        for field, start in self._fields():
            passive.begin(x + start, self._scales[field])
            solved.value &= solve(x + start, y + start, well_guessed)
            if self.packing.stretch > 1:
                for k in self.space.entries(self._each):
                    self._increments[k + field * self._each] = passive.increment(k)
            passive.finish(x + start, y + start, p, number)
        return solved.value

    def increments(self) -> Iterator[tuple[Number, Value, Number]]:
        for k, increment, weight in self._leading.increments():
            yield k, increment, weight * self._weight
        for field, start in self._fields():
            weight = 1.0 / self._scales[field]
            for k in self.space.entries(self._each):
                yield k + start, self._increments[k + field * self._each], weight

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        self._leading.finish(x, y, p, number)
