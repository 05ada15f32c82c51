"""Every level of a ladder along one Brownian path per sample, in a single pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..noise import streams
from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, loop, scope, when
from ..simd.lanes import Value, minimum, where
from ..simd.memory import Record, Rows, aligned, spans
from ..stepping.kernel import CLIPS, FAILED, STATUS_ROWS
from ..stepping.solver import Grid
from .control import Control
from .increments import coarsen
from .marching import LEVEL, RUN, March, draw, draw_signs, groups, march
from .steppers import Stepper, by_sample

MAX_COMPARISONS = 4096


class LadderPaths(NamedTuple):
    """What a ladder gives. Levels run from coarse to fine, and the reference is the last."""

    final: np.ndarray  # [sample, level, component], packed
    gaps: np.ndarray  # [comparison, level, sample]: the squared distance from the reference; the last is at t_end
    clips: np.ndarray  # [sample, level]
    failed: np.ndarray  # [sample, level]: the number of the step that failed, or 0


def comparison_stride(coarsest: Grid) -> int:
    """After how many of the coarsest steps the levels are compared: 1, unless there are too many."""
    return 1 << ((coarsest.steps - 1) // MAX_COMPARISONS).bit_length()


def comparisons(coarsest: Grid) -> int:
    return -(-coarsest.steps // comparison_stride(coarsest))


def run_ladder(
    stepper: Stepper,
    grids: Sequence[Grid],
    seed: int,
    samples: range,
    control: Control,
    reference: Stepper | None = None,
) -> LadderPaths:
    """Run `samples` on each grid; on the last one with `reference`, if that is another stepper."""
    steppers = [stepper] * (len(grids) - 1) + [reference or stepper]
    period = comparison_stride(grids[0]) * round(grids[0].h / grids[-1].h)
    run = March(samples, [(s, g, streams.of_signs(g.h)) for s, g in zip(steppers, grids, strict=True)], period)
    x, status = stepper.start(len(samples), len(grids), samples.start, reference)
    gaps = np.zeros((comparisons(grids[0]), len(grids) - 1, run.groups * run.lanes))
    pending = aligned(len(grids), run.noises, run.lanes)
    run.drive(
        _driver(),
        seed,
        streams.PATHS,
        control,
        len(grids),
        period,
        gaps.shape[-1],
        x,
        status,
        gaps,
        run.buffer(),
        pending,
    )
    gaps *= stepper.system.metric
    status = by_sample(status, len(samples))
    counts = (status[..., row] for row in (CLIPS, FAILED))
    return LadderPaths(by_sample(x, len(samples)), gaps[..., : len(samples)], *counts)


def _kernel(
    run: Record,
    levels: Record,
    count: Value,
    period: Value,
    filled: Value,
    x: Rows,
    status: Rows,
    gaps: Rows,
    dW: Rows,
    pending: Rows,
) -> None:
    reference, state = levels[count - 1], run.size * run.lanes
    for group, went_on in groups(run):
        for start in loop(0, reference.steps, run.chunk):
            end = minimum(start + run.chunk, reference.steps)
            # dW holds so many unclipped increments, of 2**shift fine steps each.
            held, shift, taken = Cell(end - start), Cell(0), Cell(0)
            reach = draw(run, reference, dW, group, start, held.value)
            with scope() as wait:
                for k in loop(count - 1, -1, -1):
                    level, path = levels[k], group * count + k
                    with when((reference.h * (8 << shift.value) <= level.h) & (held.value & 7 == 0)):
                        held.value, shift.value = coarsen(dW, dW, held.value, run.row, 8), shift.value + 3
                    with scope() as reached:
                        for _ in loop(64):
                            reached(reference.h * (1 << shift.value) >= level.h)
                            with when(held.value > 1):
                                held.value = coarsen(dW, dW, held.value, run.row)
                            shift.value += 1
                    with when(1 << shift.value > run.chunk):
                        # A step longer than the chunk. Its sum waits; once whole, it goes on to coarser levels.
                        total = pending + k * run.row
                        for i in spans(run.row):
                            total[i] = dW[i] = total[i] + dW[i]
                        wait((end & ((1 << shift.value) - 1) != 0) & (end < reference.steps))
                        for i in spans(run.row):
                            total[i] = 0.0
                    first, own_status = start >> shift.value, status + path * len(STATUS_ROWS) * run.lanes
                    draw_signs(run, level, group, first, held.value)
                    own_reach = where(shift.value == 0, reach, math.inf)
                    march(run, level, x + path * state, own_status, dW, run.signs, first, held.value, own_reach)
                    taken.value += held.value
            with when((end & (period - 1) == 0) | (end == reference.steps)):
                place = (end - 1) // period * (count - 1) * filled + group * run.lanes
                _compare(run, gaps + place, filled, x + group * count * state, count)
            went_on(taken.value)


def _compare(run: Record, gaps: Rows, filled: Value, x: Rows, count: Value) -> None:
    state = run.size * run.lanes
    for k in loop(count - 1):
        for lane in spans(run.lanes):
            total = Cell(0.0, lane.width)
            for row in loop(0, state, run.lanes):
                gap = x[lane + (k * state + row)] - x[lane + ((count - 1) * state + row)]
                total.value += gap * gap
            gaps[lane + k * filled] = total.value


@once
def _driver() -> Compiled:
    return Compiled("the ladder", (RUN, LEVEL, int, int, int, *[np.ndarray] * 5), _kernel)
