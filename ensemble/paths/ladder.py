"""Every level of a ladder along one Brownian path per sample, in a single pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..noise import streams
from ..simd.flow import Cell, loop, scope, when
from ..simd.lanes import Value, minimum, where
from ..simd.memory import Record, Rows, aligned, spans
from ..stepping.carry import CLIPS, FAILED
from ..stepping.solver import Grid
from .control import Control
from .increments import coarsen
from .marching import Level, March, carry_of, draw, draw_signs, groups, march, values_of
from .steppers import Stepper

MAX_COMPARISONS = 4096


class LadderPaths(NamedTuple):
    """What a ladder gives. Levels run from coarse to fine, and the reference is the last."""

    final: np.ndarray  # [sample, level, value]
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
    carry = stepper.start(samples, len(grids), beside=reference)
    levels = [Level(own, grid, streams.of_signs(grid.h)) for own, grid in zip(steppers, grids, strict=True)]
    run, gaps = March(carry, levels, period), np.zeros((comparisons(grids[0]), len(grids) - 1, len(carry.filled)))
    run.run(
        _ladder,
        seed,
        streams.PATHS,
        control,
        period=period,
        filled=len(carry.filled),
        gaps=gaps,
        dW=run.buffer(),
        pending=aligned(len(grids), run.noises, carry.lanes),
    )
    gaps *= stepper.system.metric
    return LadderPaths(carry.values, gaps[..., : len(samples)], carry.status(CLIPS), carry.status(FAILED))


def _ladder(
    run: Record, levels: Record, period: Value, filled: Value, gaps: Rows, dW: Rows, pending: Rows
) -> None:
    count = run.paths
    reference = levels[count - 1]
    for group, report_progress in groups(run):
        for start in loop(0, reference.steps, run.chunk):
            end = minimum(start + run.chunk, reference.steps)
            # dW holds so many unclipped increments, of 2**shift fine steps each.
            held, shift, taken = Cell(end - start), Cell(0), Cell(0)
            reach = draw(run, reference, dW, group, start, held.value)
            with scope() as wait:
                for k in loop(count - 1, -1, -1):
                    level = levels[k]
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
                    first = start >> shift.value
                    draw_signs(run, level, group, first, held.value)
                    own_reach = where(shift.value == 0, reach, math.inf)
                    march(run, level, carry_of(run, group, k), dW, run.signs, first, held.value, own_reach)
                    taken.value += held.value
            with when((end & (period - 1) == 0) | (end == reference.steps)):
                place = (end - 1) // period * (count - 1) * filled + group * run.lanes
                _compare(run, group, gaps + place, filled)
            report_progress(taken.value)


def _compare(run: Record, group: Value, gaps: Rows, filled: Value) -> None:
    reference = values_of(run, group, run.paths - 1)
    for k in loop(run.paths - 1):
        own = values_of(run, group, k)
        for lane in spans(run.lanes):
            total = Cell(0.0, lane.width)
            for row in loop(0, run.size * run.lanes, run.lanes):
                gap = own[lane + row] - reference[lane + row]
                total.value += gap * gap
            gaps[lane + k * filled] = total.value
