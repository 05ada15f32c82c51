"""Every level of a ladder along one Brownian path per sample, in a single pass."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..mathematics.noise import address_of
from ..schemes.solver import Grid
from ..schemes.stepper import aligned
from ..simd.jit import entry
from .increments import add, chunk_steps, coarsen, draw, rescale
from .steppers import CLIPS, FAILED, Stepper, by_sample, march

STREAM = 0  # shared with single paths, so a trajectory at the reference step is the ladder's reference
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
    stepper: Stepper, grids: Sequence[Grid], seed: int, samples: range, halt: np.ndarray
) -> LadderPaths:
    """Run `samples` on each grid. Returns early, with nothing of use, once halt[0] is set."""
    x, status = stepper.start(len(samples), len(grids))
    groups, levels, _, lanes = x.shape
    period = comparison_stride(grids[0]) * round(grids[0].h / grids[-1].h)
    gaps = np.zeros((comparisons(grids[0]), levels - 1, groups * lanes))
    dW = aligned(min(chunk_steps(stepper.noises, lanes), period), stepper.noises, lanes)
    pending = aligned(levels, stepper.noises, lanes)
    address = address_of(seed, STREAM, samples.start)
    stepper.drive(_run_ladder, np.array(grids), period, address, x, status, gaps, dW, pending, halt)
    status = by_sample(status, len(samples))
    gaps *= stepper.system.metric
    return LadderPaths(
        by_sample(x, len(samples)), gaps[..., : len(samples)], status[..., CLIPS], status[..., FAILED]
    )


@entry
def _run_ladder(
    stepper: Any,
    grids: np.ndarray,
    period: int,
    first: tuple[int, int, int],
    x: np.ndarray,
    status: np.ndarray,
    gaps: np.ndarray,
    dW: np.ndarray,
    pending: np.ndarray,
    halt: np.ndarray,
) -> None:
    groups, levels, _, lanes = x.shape
    reference = Grid(int(grids[-1, 0]), grids[-1, 1], grids[-1, 2], grids[-1, 3])
    for group in range(groups):
        address = (first[0], first[1], first[2] + group * lanes)
        for start in range(0, reference.steps, len(dW)):
            if halt[0]:
                return
            end = min(start + len(dW), reference.steps)
            count, shift = end - start, 0  # dW holds `count` unclipped increments of 2**shift fine steps each
            draw(dW[:count], address, reference, start)
            for level in range(levels - 1, -1, -1):
                grid = Grid(int(grids[level, 0]), grids[level, 1], grids[level, 2], grids[level, 3])
                while reference.h * (1 << shift) < grid.h:
                    count, shift = coarsen(dW, dW[:count]) if count > 1 else 1, shift + 1
                if 1 << shift > len(dW):
                    # A step longer than the chunk. Its sum so far waits; once whole, it goes on to coarser levels.
                    add(pending[level], pending[level], dW[0])
                    if end & ((1 << shift) - 1) and end < reference.steps:
                        break
                    rescale(dW[0], pending[level], 1.0)
                    rescale(pending[level], pending[level], 0.0)
                march(stepper, x[group, level], dW[:count], status[group, level], grid, start >> shift)
            if end & (period - 1) == 0 or end == reference.steps:
                _measure(gaps[(end - 1) // period], x[group], group * lanes)


@entry
def _measure(gaps: np.ndarray, x: np.ndarray, first: int) -> None:
    levels, size, lanes = x.shape
    for level in range(levels - 1):
        for lane in range(lanes):
            total = 0.0
            for i in range(size):
                total += (x[level, i, lane] - x[levels - 1, i, lane]) ** 2
            gaps[level, first + lane] = total
