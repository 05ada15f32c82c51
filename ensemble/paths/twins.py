"""The antithetic paths of the multilevel estimator, on one pair of neighbouring levels.

A sample draws fine increments dW, sums them to the coarse ΔW, and mirrors the fine path in each coarse chord,

    dW′ = 2 (dt_fine / dt_coarse) ΔW − dW,

which keeps its law and flips its Lévy areas. It runs ΔW, dW and dW′, and then their negatives: six paths.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..mathematics.noise import address_of, normals
from ..schemes.solver import Grid
from ..schemes.stepper import aligned
from ..simd.jit import entry
from .clipping import clips_per_path
from .increments import chunk_steps, coarsen, draw, rescale
from .steppers import CLIPS, FAILED, Stepper, by_sample, march

COARSE, FINE = [0, 3], [1, 2, 4, 5]  # which of the six paths run on which level


class Twins(NamedTuple):
    final: np.ndarray  # [sample, path, component], packed
    clips: np.ndarray  # [sample]: clipped increments among ΔW, dW and dW′
    failed: np.ndarray  # [sample, path]: the number of the step that failed, or 0


def steps_per_sample(coarse: Grid, fine: Grid) -> int:
    return len(COARSE) * coarse.steps + len(FINE) * fine.steps


def expected_clips(coarse: Grid, fine: Grid, noises: int) -> float:
    return clips_per_path(coarse, noises) + 2 * clips_per_path(fine, noises)


def run_twins(
    stepper: Stepper, coarse: Grid, fine: Grid, seed: int, samples: range, forced: bool, halt: np.ndarray
) -> Twins:
    """Run `samples` of one pair. With `forced`, each has one increment drawn from beyond its bound."""
    x, status = stepper.start(len(samples), 6)
    groups, _, _, lanes = x.shape
    filled = range(samples.start, samples.start + groups * lanes)
    jumps = _jumps(coarse, fine, stepper.noises, seed, filled) if forced else np.empty((0, 4))
    dW = aligned(3, chunk_steps(stepper.noises, lanes), stepper.noises, lanes)
    address = address_of(seed, _stream(fine) + forced, samples.start)
    stepper.drive(_run, coarse, fine, address, jumps, x, status, dW, halt)
    status = by_sample(status, len(samples))
    return Twins(by_sample(x, len(samples)), status[:, :3, CLIPS].sum(axis=1), status[..., FAILED])


def fine_increments(coarse: Grid, fine: Grid, noises: int, seed: int, sample: int, forced: bool) -> np.ndarray:
    """The dW[step, noise] of one sample."""
    dW = np.empty((fine.steps, noises, 1))
    draw(dW, address_of(seed, _stream(fine) + forced, sample), fine, 0)
    if forced:
        _force(dW, fine, 0, _jumps(coarse, fine, noises, seed, range(sample, sample + 1)))
    return dW[..., 0]


def _stream(fine: Grid) -> int:
    """The first of a pair's three streams: ordinary paths, forced paths, and the choice of their jumps."""
    return 3 * (round(-math.log2(fine.h)) + 64)


def _jumps(coarse: Grid, fine: Grid, noises: int, seed: int, samples: range) -> np.ndarray:
    """For each sample, (first fine step, fine steps spanned, noise, standard deviations) of its forced increment.

    The increment is chosen in proportion to its chance of being clipped. A sample is unchanged by exchanging
    dW with dW′ and by a change of sign, so the twin's increments count as fine ones, and all jumps are upward.
    """
    from scipy.special import ndtr, ndtri

    kind, step, noise, depth = ndtr(normals(seed, _stream(fine) + 2, samples, 4))
    on_coarse = kind * expected_clips(coarse, fine, noises) < clips_per_path(coarse, noises)
    span = np.where(on_coarse, 2, 1)
    step = span * np.floor(step * np.where(on_coarse, coarse.steps, fine.steps))
    height = -ndtri(depth * ndtr(-np.where(on_coarse, coarse.bound, fine.bound)))
    return np.stack([step, np.minimum(span, fine.steps - step), np.floor(noise * noises), height], axis=1)


@entry
def _run(
    stepper: Any,
    coarse: Grid,
    fine: Grid,
    first: tuple[int, int, int],
    jumps: np.ndarray,
    x: np.ndarray,
    status: np.ndarray,
    buffers: np.ndarray,
    halt: np.ndarray,
) -> None:
    groups, _, _, lanes = x.shape
    for group in range(groups):
        address = (first[0], first[1], first[2] + group * lanes)
        for start in range(0, fine.steps, buffers.shape[1]):
            if halt[0]:
                return
            count = min(buffers.shape[1], fine.steps - start)
            dW, twin = buffers[1][:count], buffers[2][:count]
            draw(dW, address, fine, start)
            _force(dW, fine, start, jumps[group * lanes : (group + 1) * lanes])
            sums = buffers[0][: coarsen(buffers[0], dW)]
            _mirror(twin, dW, sums, fine, start)
            for path in range(6):
                increments = (sums, dW, twin)[path % 3]
                if path >= 3:
                    rescale(increments, increments, -1.0)
                grid, at = (coarse, start // 2) if path % 3 == 0 else (fine, start)
                march(stepper, x[group, path], increments, status[group, path], grid, at)


@entry
def _length(grid: Grid, step: int) -> float:
    return grid.h if step < grid.steps - 1 else grid.last if step == grid.steps - 1 else 0.0


@entry
def _force(dW: np.ndarray, fine: Grid, start: int, jumps: np.ndarray) -> None:
    """Condition each lane's path on its jump: the Brownian bridge inside the increment stays as drawn."""
    for lane in range(len(jumps)):
        step, span, noise = int(jumps[lane, 0]), int(jumps[lane, 1]), int(jumps[lane, 2])
        if start <= step < start + len(dW):
            drawn, dt = 0.0, 0.0
            for n in range(step, step + span):
                drawn, dt = drawn + dW[n - start, noise, lane], dt + _length(fine, n)
            for n in range(step, step + span):
                dW[n - start, noise, lane] += _length(fine, n) / dt * (jumps[lane, 3] * math.sqrt(dt) - drawn)


@entry
def _mirror(twin: np.ndarray, dW: np.ndarray, sums: np.ndarray, fine: Grid, start: int) -> None:
    steps, noises, lanes = dW.shape
    for n in range(steps):
        own, other = _length(fine, start + n), _length(fine, start + (n ^ 1))
        if own == other:
            rescale(twin[n], dW[n ^ 1], 1.0)
            continue
        for k in range(noises):
            for lane in range(lanes):
                twin[n, k, lane] = 2 * own / (own + other) * sums[n // 2, k, lane] - dW[n, k, lane]
