"""The compiled step, assembled from a scheme's kernel, a packing's arithmetic and a system's field."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ..packings import FULL, Packing
from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, loop, when
from ..simd.lanes import WORD, Number, Value, convert, every, peak, where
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


class Field(NamedTuple):
    """What a system adds to the compiled step. All but `constants` decide the code.

    `kernel(step, dt, dW, *options)` does what can be done once a step, and returns a `HalfPsi`. It finds
    `constants` as `step.constants`. A system that splits its step gives `around(step, *options)`, a context
    manager that changes `step.x` before and after the scheme. `guess(step, dt, dW, y, *options)` writes a first
    guess of the midpoint into y, for a system that can do so more cheaply than by sweeps.
    """

    kernel: Callable[..., HalfPsi]
    options: tuple[Hashable, ...]
    constants: np.ndarray
    around: Callable[..., contextlib.AbstractContextManager[None]] | None = None
    guess: Callable[..., None] | None = None


class Step:
    """One step while its kernel is written: the state `x`, its `dt`, `dW` and `signs`, and what schemes share."""

    dt: Value
    dW: Rows
    signs: Rows  # only their signs count
    number: Value

    def __init__(self, shape: "_Shape", constants: Rows, work: Rows, status: Rows) -> None:
        self.space = Workspace(work, shape.lanes)
        self.packing, self.noises, self._shape = shape.packing, shape.noises, shape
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

    def half_psi(self, dt: Number, dW: Rows) -> Callable[..., None]:
        """The function (y, p) that sets p = Ψ(y)/2 for these increments."""
        evaluate = self._shape.field(self, dt, dW, *self._shape.options)

        def counted(y: Rows, p: Rows, mode: Number = FULL) -> None:
            self._evaluations.value += 1
            evaluate(y, p, mode)

        return counted

    def guessed(self, dt: Number, dW: Rows, y: Rows) -> bool:
        """Whether the system has written its own first guess into y. It counts as the opening sweeps would."""
        if self._shape.guess is None or not self.opening:
            return False
        self._shape.guess(self, dt, dW, y, *self._shape.options)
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
        self.require(self.largest(self.x) <= BLOWN_UP * self.size)

    def run(self, x: Rows, dW: Rows, signs: Rows, steps: Value, first: Value, dt: Value) -> None:
        shape, start_size = self._shape, self.size
        self.space.copy(self.x, x, self.packing.size)
        for n in loop(steps):
            self.dt, self.dW, self.signs, self.number = (
                dt,
                dW + n * self.noises,
                signs + n * self.noises,
                first + n,
            )
            with shape.around(self, *shape.options) if shape.around else contextlib.nullcontext():
                if shape.around:  # the state changes its orbit, and may start from zero
                    self.size = peak(start_size, self.largest(self.x))
                self.arithmetic.size = self.size
                shape.scheme(self)
        self.space.copy(x, self.x, self.packing.size)
        self._status[EVALUATIONS] += self._evaluations.value


class _Shape(NamedTuple):
    """All that decides the code."""

    scheme: Callable[[Step], None]
    packing: Packing
    lanes: int
    noises: int
    may_open: bool  # whether there are sweeps to spare for unchecked ones
    field: Callable[..., HalfPsi]
    options: tuple[Hashable, ...]
    around: Callable[..., contextlib.AbstractContextManager[None]] | None
    guess: Callable[..., None] | None


@once
def _compile(shape: _Shape) -> tuple[Compiled, int]:
    used = []

    def kernel(constants: Rows, work: Rows, x: Rows, dW: Rows, signs: Rows, status: Rows, *rest: Value) -> None:
        step = Step(shape, constants, work, status.view(shape.lanes))
        step.run(x.view(shape.lanes), dW.view(shape.lanes), signs.view(shape.lanes), *rest)
        used.append(step.space.used)

    return Compiled(f"the step on {shape.packing.algebra}", SIGNATURE, kernel), used[0]


def compile_step(
    scheme: Callable[[Step], None], packing: Packing, field: Field, noises: int, solver: Solver
) -> tuple[int, np.ndarray, np.ndarray]:
    """The address of the step function, its constants, and fresh workspace."""
    may_open = solver.max_sweeps > 4
    function, used = _compile(
        _Shape(
            scheme,
            packing,
            packing.lanes,
            noises,
            may_open,
            field.kernel,
            field.options,
            field.around,
            field.guess,
        )
    )
    constants = aligned(_HEADER + len(field.constants))
    constants[:3], constants[_HEADER:] = (*solver.thresholds(1.0), solver.max_sweeps), field.constants
    return function.address, constants, aligned(used)
