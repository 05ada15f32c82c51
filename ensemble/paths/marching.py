"""What the compiled drivers share: drawing a chunk of increments, clipping it, and taking its steps.

A driver (`path.py`, `ladder.py`, `twins.py`) is compiled once for all systems and schemes. It calls each level's
step function by its address, and so also runs a step that is written in NumPy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..noise import draws as noise
from ..simd.compiler import Compiled
from ..simd.flow import Cell, call, loop, scope, subroutine, when
from ..simd.lanes import BYTE, WORD, Number, Value, convert, every, join, maximum, minimum, peak, sqrt, where
from ..simd.memory import Record, Rows, aligned, record, record_type, spans, stack
from ..simd.target import WIDTH
from ..stepping.kernel import CLIPS
from ..stepping.solver import Grid
from .control import HALT, STEPS, Control, new_control
from .increments import chunk_steps
from .steppers import Stepper

_ARRAY = np.ndarray
#: `row` is the numbers in one step's increments, and `chunk` the most steps that the buffers hold.
RUN = record_type(
    **dict.fromkeys(("generator", "seed", "stream", "sample", "samples", "lanes", "noises", "row", "size"), int),
    chunk=int,
    **dict.fromkeys(("clipped", "signs", "halt", "steps_taken"), _ARRAY),
)
#: A grid, and its step function. `sign_stream` is 0 if the scheme needs no signs.
LEVEL = record_type(
    steps=int, h=float, last=float, bound=float, function=int, constants=_ARRAY, work=_ARRAY, sign_stream=int
)
_REPORTED = 2**16  # numbers stepped between two reports: all threads write to one word


class March:
    """One call of a driver: the samples, and for each of its levels a stepper, a grid and a stream of signs."""

    def __init__(
        self, samples: range, levels: Sequence[tuple[Stepper, Grid, int]], longest_chunk: int = 2**62
    ) -> None:
        self.samples, self._levels, first = samples, levels, levels[0][0]
        self.groups, self.lanes = first.shape(len(samples), levels[-1][0])
        self.noises = first.noises
        # NumPy's groups are wide. A compiled step beside them still needs some steps to pay for each call.
        mixed = first.compiled != levels[-1][0].compiled and self.lanes > 1
        self.chunk = min(longest_chunk, max(32 * mixed, chunk_steps(self.noises, self.lanes)))

    def buffer(self, *leading: int) -> np.ndarray:
        """Room for chunks of increments."""
        return aligned(*leading, self.chunk, self.noises, self.lanes)

    def drive(self, driver: Compiled, seed: int, stream: int, control: Control, *arguments: Any) -> None:
        """Call driver(run, levels, *arguments). It returns early, with nothing of use, once it is halted."""
        steppers = dict.fromkeys(stepper for stepper, _, _ in self._levels)
        steps = {stepper: stepper.function(self.lanes) for stepper in steppers}
        levels = [
            record(LEVEL, **grid._asdict(), **steps[stepper].fields(), sign_stream=signs * stepper.signed)
            for stepper, grid, signs in self._levels
        ]
        clipped, signs = self.buffer(), self.buffer(int(any(stepper.signed for stepper in steppers)))
        steps_taken = (control if len(control) > STEPS else new_control())[STEPS:]
        run = record(
            RUN,
            generator=noise.generator().address,
            **dict(
                zip(("seed", "stream", "sample"), noise.address_of(seed, stream, self.samples.start), strict=True)
            ),
            samples=len(self.samples),
            lanes=self.lanes,
            noises=self.noises,
            row=self.noises * self.lanes,
            size=self._levels[0][0].system.packing.size,
            chunk=self.chunk,
            clipped=clipped,
            signs=signs,
            halt=control,
            steps_taken=steps_taken,
        )
        driver(run, np.concatenate(levels), *arguments)
        for step in steps.values():
            step.raise_any_error()


def groups(run: Record) -> Iterator[tuple[Value, Callable[[Number], None]]]:
    """Each group's number, and a function to call after each chunk with the steps that a sample has taken."""
    unreported = Cell(0)
    with scope() as leave:
        for first in loop(0, run.samples, run.lanes):

            def went_on(steps: Number, first: Value = first) -> None:
                unreported.value += steps * minimum(run.lanes, run.samples - first)
                with when(unreported.value * run.size >= _REPORTED):
                    run.steps_taken.view(1, WORD).increase(unreported.value)
                    unreported.value = 0
                leave(run.halt.hidden().view(1, BYTE)[HALT] != 0)

            yield first // run.lanes, went_on
    run.steps_taken.view(1, WORD).increase(unreported.value)


def _by_length(level: Record, first: Value, count: Value) -> Iterator[tuple[Value, Value, Value]]:
    """(offset, steps, dt) for the full steps among these, and then for a shortened last one."""
    full = where((first + count == level.steps) & (level.last < level.h), count - 1, count)
    for part in loop(2):
        offset, steps = where(part == 0, 0, full), where(part == 0, full, count - full)
        with when(steps > 0):
            yield offset, steps, where(part == 0, level.h, level.last)


def _generate(
    run: Record, out: Rows, stream: Value, group: Value, first: Value, steps: Value, dt: Number
) -> Value:
    reach = stack(1)
    reach[0] = 0.0
    with when(run.noises > 0):
        draws, sample = (first * run.noises, (first + steps) * run.noises), run.sample + group * run.lanes
        call(run.generator, out, *draws, run.lanes, run.seed, stream, sample, dt, reach)
    return reach[0]


def draw(run: Record, level: Record, dW: Rows, group: Value, first: Value, count: Value) -> Value:
    """The increments over so many steps of a level, from `first` on. Returns a bound on |ΔW|/√dt."""
    reach = Cell(0.0)
    for offset, steps, dt in _by_length(level, first, count):
        own = _generate(run, dW + offset * run.row, run.stream, group, first + offset, steps, dt)
        reach.value = maximum(reach.value, own)
    return reach.value


def draw_signs(run: Record, level: Record, group: Value, first: Value, count: Value) -> None:
    """Into run.signs: normals, whose signs are the η."""
    with when(level.sign_stream > 0):
        _generate(run, run.signs, level.sign_stream, group, first, count, 1.0)


def march(
    run: Record, level: Record, x: Rows, status: Rows, dW: Rows, signs: Rows, first: Value, count: Value,
    reach: Number = math.inf,
) -> None:  # fmt: skip
    """Clip the increments of so many steps from `first` on, and take those steps.

    A `reach` from `draw` spares the search for increments to clip.
    """
    _march(run, level, x, status, dW, signs, first, count, convert(reach))


@subroutine
def _march(
    run: Record, level: Record, x: Rows, status: Rows, dW: Rows, signs: Rows, first: Value, count: Value,
    reach: Value,
) -> None:  # fmt: skip
    for offset, steps, dt in _by_length(level, first, count):
        given, numbers, bound = dW + offset * run.row, steps * run.row, level.bound * sqrt(dt)
        largest = Cell(0.0, 4 * WIDTH)
        for k in spans(where(reach < level.bound, 0, numbers), 4 * WIDTH, WIDTH):
            largest.value = peak(largest.value, join([given[k]] * (4 if k.width == WIDTH else 1)))
        clips = ~every(largest.value < (1 - 2.0**-16) * bound)  # with room for the inexactness of `peak`
        with when(clips, likely=False):
            for row in loop(0, numbers, run.lanes):
                for lane in loop(run.lanes):
                    value = given[row + lane]
                    status[CLIPS * run.lanes + lane] += abs(value) > bound
                    run.clipped[row + lane] = maximum(minimum(value, bound), -bound)
        increments = given.otherwise(clips, run.clipped), signs + offset * run.row
        call(level.function, level.constants, level.work, x, *increments, status, steps, first + offset, dt)
