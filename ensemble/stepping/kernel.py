"""The compiled step, assembled from a scheme's kernel, a packing's arithmetic and a system's field."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..geometry.packings import FULL, Packing
from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, loop, when
from ..simd.lanes import WORD, Number, Value, all_within, convert, every, peak, where
from ..simd.memory import Rows, Workspace, aligned
from .solver import BLOWN_UP, Solver

#: A step function takes (constants, work, x, dW, signs, status, steps, the number of the first, dt). It advances
#: x[component, lane] by one step for each row of the clipped dW[step, noise, lane].
SIGNATURE = (*[np.ndarray] * 6, int, int, float)
#: Rows of status[row, lane]: the increments clipped, the number (from 1) of the first failed step or 0, the size
#: of the state at the start, and the evaluations of Ψ.
CLIPS, FAILED, SIZE, EVALUATIONS = STATUS_ROWS = range(4)
_HEADER = 8  # numbers before the field's own

#: (y, p, mode) writes the packed Ψ(y)/2 into p. A LAZY sweep may reuse a drift that is small beside the noise.
HalfPsi = Callable[[Rows, Rows, Number], None]
#: (out, start, y) writes start + [Ψ(y)/2, y] into out.
HalfMove = Callable[[Rows, Rows, Rows], None]


class Field(NamedTuple):
    """What a system adds to the compiled step. All but `constants` decide the code.

    `kernel(step, dt, dW, *options)` does what can be done once a step, and returns a `HalfPsi`. It finds
    `constants` as `step.constants`. A system that splits its step gives `around(step, *options)`, a context
    manager that changes `step.x` before and after the scheme. `guess(step, dt, dW, y, *options)` writes a first
    guess of the midpoint into y, for a system that can do so more cheaply than by sweeps. Likewise
    `half_move(step, dt, dW, *options)` returns a `HalfMove` that is cheaper than Ψ and a bracket.
    """

    kernel: Callable[..., HalfPsi]
    options: tuple[Hashable, ...]
    constants: Any  # an array
    around: Callable[..., contextlib.AbstractContextManager[None]] | None = None
    guess: Callable[..., None] | None = None
    half_move: Callable[..., HalfMove] | None = None


class Step:
    """One step while its kernel is written: the state `x`, its `dt`, `dW` and `signs`, and what schemes share."""

    dt: Value
    dW: Rows
    signs: Rows  # only their signs count
    number: Value

    def __init__(self, shape: "_Shape", constants: Rows, work: Rows, status: Rows) -> None:
        self.space = Workspace(work, shape.packing.lanes)
        self.packing, self.noises, self.stretch = shape.packing, shape.noises, shape.stretch
        self._scheme, self._field = shape.scheme, shape.field
        self.arithmetic = shape.packing.arithmetic(self.space)
        self.bracket, self.constants = self.arithmetic.bracket, constants + _HEADER
        self.opening = self.arithmetic.opening if shape.may_open else ()
        self.x, self._status, self._evaluations = self.state(), status, Cell(0)
        self.relative_tolerance, self.relative_stall = constants[0], constants[1]
        self.max_sweeps, self.size = convert(constants[2], WORD), status[SIZE]

    def state(self) -> Rows:
        """Room for one more state."""
        return self.space.reserve(self.packing.size)

    def entries(self) -> Iterator[Number]:
        return self.space.entries(self.packing.size)

    def largest(self, state: Rows) -> Value:
        """The largest |entry| of each sample, or NaN."""
        found = Cell(0.0, self.space.width)
        for k in self.entries():
            found.value = peak(found.value, state[k])
        return self.space.by_sample(peak, found.value)

    def _counted(self, evaluate: Callable[..., None]) -> Callable[..., None]:
        def counted(*arguments: Any) -> None:
            self._evaluations.value += 1
            evaluate(*arguments)

        return counted

    def half_psi(self, dt: Number, dW: Rows) -> Callable[..., None]:
        """The function (y, p) that sets p = Ψ(y)/2 for these increments."""
        evaluate = self._counted(self._field.kernel(self, dt, dW, *self._field.options))
        return lambda y, p, mode=FULL: evaluate(y, p, mode)

    def half_move(self) -> HalfMove:
        """For this step's increments."""
        if self._field.half_move:
            return self._counted(self._field.half_move(self, self.dt, self.dW, *self._field.options))
        half_psi, p, turn = self.half_psi(self.dt, self.dW), self.state(), self.state()

        def move(out: Rows, start: Rows, y: Rows) -> None:
            half_psi(y, p)
            self.bracket(turn, p, y)
            for i in self.entries():
                out[i] = start[i] + turn[i]

        return move

    def guessed(self, dt: Number, dW: Rows, y: Rows) -> bool:
        """Whether the system has written its own first guess into y. It counts as the opening sweeps would."""
        if self._field.guess is None or not self.opening:
            return False
        self._field.guess(self, dt, dW, y, *self._field.options)
        self._evaluations.value += len(self.opening)
        return True

    @property
    def failed(self) -> Value:
        """The samples that have failed before. Nothing waits for them."""
        return self._status[FAILED] > 0.0

    def require(self, good: Value) -> None:
        """Samples that are not `good` fail at this step."""
        with when(~every(good), likely=False):
            self._status[FAILED] = where(good | self.failed, self._status[FAILED], self.number + 1.0)

    def require_bounded(self) -> None:
        with when(~all_within(self.largest(self.x), BLOWN_UP * self.size), likely=False):
            self.require(self.largest(self.x) <= BLOWN_UP * self.size)

    def run(self, x: Rows, dW: Rows, signs: Rows, steps: Value, first: Value, dt: Value) -> None:
        around, start_size = self._field.around, self.size
        self.space.copy(self.x, x, self.packing.size)
        for n in loop(steps):
            self.dt, self.number = dt, first + n
            self.dW, self.signs = dW + n * self.noises, signs + n * self.noises
            with around(self, *self._field.options) if around else contextlib.nullcontext():
                if around:  # the state changes its orbit, and may start from zero
                    self.size = peak(start_size, self.largest(self.x))
                self.arithmetic.size = self.size
                self._scheme(self)
        self.space.copy(x, self.x, self.packing.size)
        self._status[EVALUATIONS] += self._evaluations.value


class _Shape(NamedTuple):
    """All that decides the code."""

    scheme: Callable[[Step], None]
    packing: Packing
    noises: int
    stretch: int
    may_open: bool  # whether there are sweeps to spare for unchecked ones
    field: Field  # without its constants


@once
def _compile(shape: _Shape) -> tuple[Compiled, int]:
    lanes, used = shape.packing.lanes, []

    def kernel(constants: Rows, work: Rows, x: Rows, dW: Rows, signs: Rows, status: Rows, *rest: Value) -> None:
        constants.raw.add_attribute("noalias")  # nothing writes to them, so their products can leave the loop
        step = Step(shape, constants, work, status.view(lanes))
        step.run(x.view(lanes), dW.view(lanes), signs.view(lanes), *rest)
        used.append(step.space.used)

    return Compiled(f"the step on {shape.packing.algebra}", SIGNATURE, kernel), used[0]


def compile_step(
    scheme: Callable[[Step], None], packing: Packing, field: Field, noises: int, solver: Solver, stretch: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """The address of the step function, its constants, and fresh workspace."""
    may_open = solver.max_sweeps > 4
    function, used = _compile(_Shape(scheme, packing, noises, stretch, may_open, field._replace(constants=None)))
    constants = aligned(_HEADER + len(field.constants))
    constants[:3], constants[_HEADER:] = (*solver.thresholds(1.0), solver.max_sweeps), field.constants
    return function.address, constants, aligned(used)
