"""The body that all compiled loops share: draw a chunk of increments, clip it, and take its steps.

A loop (`path.py`, `ladder.py`, `twins.py`) only says which carry takes which increments. It is compiled once for
all systems and schemes, and calls each level's step function by its address, also one that is written in NumPy.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..noise import draws
from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, call, loop, scope, subroutine, when
from ..simd.lanes import BYTE, WORD, Number, Value, convert, every, join, maximum, minimum, peak, sqrt, where
from ..simd.memory import Record, Rows, aligned, record, record_on_stack, record_type, spans, stack
from ..simd.target import WIDTH
from ..stepping import context
from ..stepping.carry import CLIPS, ENDED, VALUES, Carry
from ..stepping.solver import Grid
from ..stepping.timetable import Timetable
from .control import HALT, STEPS, Control, new_control
from .increments import chunk_steps, rescale
from .steppers import Stepper

_ARRAY = np.ndarray
#: `carries` is [group, path, row, lane], and `values` the rows that can be saved, of which `size` are the state.
#: `row` is the numbers in one step's increments, and `chunk` the most steps that the buffers hold.
_RUN = record_type(
    **dict.fromkeys(("generator", "seed", "stream", "sample", "samples", "lanes", "noises", "row", "chunk"), int),
    **dict.fromkeys(("paths", "values", "size"), int),
    **dict.fromkeys(("carries", "clipped", "signs", "halt", "steps_taken"), _ARRAY),
)
#: A grid, and its step function. `sign_stream` is 0 if the scheme needs no signs.
_LEVEL = record_type(
    steps=int,
    h=float,
    last=float,
    bound=float,
    sign_stream=int,
    function=int,
    **dict.fromkeys(("constants", "work", "timetable"), _ARRAY),
)
_REPORTED = 2**16  # numbers stepped between two reports: all threads write to one word


class Level(NamedTuple):
    stepper: Stepper
    grid: Grid
    sign_stream: int
    first: int = 0  # no step before this one is taken


@once
def _compiled(kernel: Callable[..., None]) -> tuple[Compiled, inspect.Signature]:
    """A loop is kernel(run, levels, …), whose further arguments are whole numbers (`Value`) or arrays (`Rows`)."""
    own = list(inspect.signature(kernel).parameters.values())[2:]
    kinds = [_ARRAY if argument.annotation is Rows else int for argument in own]
    return Compiled(f"the {kernel.__name__.strip('_')}", (_RUN, _LEVEL, *kinds), kernel), inspect.Signature(own)


class March:
    """One call of a loop, which advances a carry on some levels."""

    def __init__(self, carry: Carry, levels: Sequence[Level], longest_chunk: int = 2**62) -> None:
        self._carry, self._levels, self.noises = carry, levels, levels[0].stepper.noises
        # NumPy's groups are wide. A compiled step beside them still needs some steps to pay for each call.
        mixed = levels[0].stepper.compiled != levels[-1].stepper.compiled and carry.lanes > 1
        self.chunk = min(longest_chunk, max(32 if mixed else 0, chunk_steps(self.noises, carry.lanes)))

    def buffer(self, *leading: int) -> np.ndarray:
        """Room for chunks of increments."""
        return aligned(*leading, self.chunk, self.noises, self._carry.lanes)

    def run(
        self, kernel: Callable[..., None], seed: int, stream: int, control: Control, **arguments: int | np.ndarray
    ) -> None:
        """Call kernel(run, levels, **arguments). It returns early, with nothing of use, once it is halted."""
        (function, signature), carry, first = _compiled(kernel), self._carry, self._levels[0].stepper
        clipped, signs = self.buffer(), self.buffer(int(any(level.stepper.signed for level in self._levels)))
        steps_taken = (control if len(control) > STEPS else new_control())[STEPS:]
        seed, stream, sample = draws.address_of(seed, stream, carry.samples.start)
        run = record(
            _RUN,
            generator=draws.generator().address,
            seed=seed,
            stream=stream,
            sample=sample,
            samples=len(carry.samples),
            lanes=carry.lanes,
            noises=self.noises,
            row=self.noises * carry.lanes,
            chunk=self.chunk,
            paths=carry.paths,
            values=first.values,
            size=first.system.packing.size,
            carries=carry.rows,
            clipped=clipped,
            signs=signs,
            halt=control,
            steps_taken=steps_taken,
        )
        with self._level_records() as levels:
            function(run, levels, *signature.bind(**arguments).args)

    @contextlib.contextmanager
    def _level_records(self) -> Iterator[np.ndarray]:
        """What they point to stays alive meanwhile. An exception from behind the loop is raised at the end."""
        errors: list[BaseException] = []
        steppers = dict.fromkeys(level.stepper for level in self._levels)
        steps = {stepper: stepper.function(self._carry.lanes, errors) for stepper in steppers}
        records, timetables = [], []
        for stepper, grid, sign_stream, first in self._levels:
            step = steps[stepper]
            if step.nodes:
                timetables.append(Timetable(stepper.system.inputs.windows, grid, step.nodes, first, errors))
            records.append(
                record(
                    _LEVEL,
                    **grid._asdict(),
                    sign_stream=sign_stream if stepper.signed else 0,
                    function=step.address,
                    constants=step.constants,
                    work=step.work,
                    timetable=timetables[-1].record if step.nodes else 0,
                )
            )
        yield np.concatenate(records)
        if errors:
            raise errors[0]


def groups(run: Record) -> Iterator[tuple[Value, Callable[[Number], None]]]:
    """Each group's number, and a function to call after each chunk with the steps that a sample has taken."""
    unreported = Cell(0)
    with scope() as leave:
        for first in loop(0, run.samples, run.lanes):

            def report_progress(steps: Number, first: Value = first) -> None:
                unreported.value += steps * minimum(run.lanes, run.samples - first)
                with when(unreported.value * run.size >= _REPORTED):
                    run.steps_taken.view(1, WORD).increase(unreported.value)
                    unreported.value = 0
                leave(run.halt.hidden().view(1, BYTE)[HALT] != 0)

            yield first // run.lanes, report_progress
    run.steps_taken.view(1, WORD).increase(unreported.value)


def carry_of(run: Record, group: Value, path: Number) -> Rows:
    return run.carries + (group * run.paths + path) * ((VALUES + run.values) * run.lanes)


def values_of(run: Record, group: Value, path: Number) -> Rows:
    return carry_of(run, group, path) + VALUES * run.lanes


def _going_on(run: Record, group: Value) -> Value:
    """Whether any of a group's paths still takes steps."""
    found = Cell(False)
    for path in loop(run.paths):
        found.value |= carry_of(run, group, path)[ENDED * run.lanes] == 0.0
    return found.value


def chunks(
    run: Record, group: Value, first: Value, stop: Value, to_the_end: Number
) -> Iterator[tuple[Value, Value]]:
    """(start, count) for the steps of a group, until it has ended; or `to_the_end`, to count all its clips."""
    with scope() as leave:
        for start in loop(first, stop, run.chunk):
            leave(~_going_on(run, group) & (to_the_end == 0))
            yield start, minimum(run.chunk, stop - start)


def save(run: Record, group: Value, saved: Rows, times: Value, time: Value) -> None:
    """The values of a group's paths, into saved[group, time, path, value, lane]."""
    numbers = run.values * run.lanes
    for path in loop(run.paths):
        rescale(
            saved + ((group * times + time) * run.paths + path) * numbers, values_of(run, group, path), numbers
        )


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
        numbers, sample = (first * run.noises, (first + steps) * run.noises), run.sample + group * run.lanes
        call(run.generator, out, *numbers, run.lanes, run.seed, stream, sample, dt, reach)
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
    run: Record, level: Record, carry: Rows, dW: Rows, signs: Rows, first: Value, count: Value,
    reach: Number = math.inf,
) -> None:  # fmt: skip
    """Clip the increments of so many steps from `first` on, and take those steps.

    A `reach` from `draw` spares the search for increments to clip.
    """
    _march(run, level, carry, dW, signs, first, count, convert(reach))


def _clip(run: Record, counts: Rows, given: Rows, numbers: Value, bound: Value) -> None:
    """Into run.clipped, with a count for each lane."""
    clipped, lanes = run.clipped, run.lanes
    for k in spans(numbers):
        clipped[k] = maximum(minimum(given[k], bound), -bound)
        with when(~every(clipped[k] == given[k]), likely=False):
            for place in loop(k.start, k.start + k.width):
                counts[place % lanes] += abs(given[place]) > bound


@subroutine
def _march(
    run: Record, level: Record, carry: Rows, dW: Rows, signs: Rows, first: Value, count: Value, reach: Value
) -> None:
    for offset, steps, dt in _by_length(level, first, count):
        given, numbers, bound = dW + offset * run.row, steps * run.row, level.bound * sqrt(dt)
        largest = Cell(0.0, 4 * WIDTH)
        for k in spans(where(reach < level.bound, 0, numbers), 4 * WIDTH, WIDTH):
            largest.value = peak(largest.value, join([given[k]] * (4 if k.width == WIDTH else 1)))
        clips = ~every(largest.value < (1 - 2.0**-16) * bound)  # with room for the inexactness of `peak`
        with when(clips, likely=False):
            _clip(run, carry + CLIPS * run.lanes, given, numbers, bound)
        these = record_on_stack(
            context.STEPS,
            first=first + offset,
            steps=steps,
            h=level.h,
            dt=dt,
            dW=given.otherwise(clips, run.clipped),
            signs=signs + offset * run.row,
            timetable=level.timetable,
        )
        call(level.function, level.constants, level.work, these, carry)
