"""The antithetic paths of the multilevel estimator, on one pair of neighbouring levels.

A sample draws fine increments dW, sums them to the coarse ΔW, and mirrors the fine path in each coarse chord,

    dW′ = 2 (dt_fine / dt_coarse) ΔW − dW,

which keeps its law and flips its Lévy areas. It runs ΔW, dW and dW′, and then their negatives: six paths.

With a scheme that draws signs η, a path and its negative share theirs. The area that η stands for must cancel
along one and the same path too, or a sample's variance falls only like h. So the twin takes its steps' signs along
and flips them, and two more paths repeat the coarse ones with −η.
"""

import math

import numpy as np

from ..noise import streams
from ..noise.draws import address_of, normals
from ..simd.flow import Cell, loop, when
from ..simd.lanes import WORD, Value, convert, maximum, minimum, sqrt, where
from ..simd.memory import Record, Rows, spans
from ..stepping.carry import CLIPS, FAILED
from ..stepping.solver import Grid
from . import increments
from .clipping import clips_per_path
from .control import Control
from .increments import coarsen, rescale
from .marching import Level, March, carry_of, chunks, draw, draw_signs, groups, march, save
from .path import Paths
from .steppers import Stepper

_RARE = 0.5  # expected clips; above this, ordinary samples meet them often enough
_NEGLIGIBLE = 2.0**-56  # as where a short unit of time puts the bound ten standard deviations out
FINE = [1, 2, 4, 5]  # the other paths run on the coarse level
NAMES = ["coarse", "fine", "twin", "negated coarse", "negated fine", "negated twin"]
NAMES += ["negated coarse, flipped signs", "coarse, flipped signs"]


def coarse_paths(stepper: Stepper) -> list[int]:
    return [0, 3, 6, 7] if stepper.signed else [0, 3]


def steps_per_sample(stepper: Stepper, coarse: Grid, fine: Grid) -> int:
    return len(coarse_paths(stepper)) * coarse.steps + len(FINE) * fine.steps


def expected_clips(coarse: Grid, fine: Grid, noises: int) -> float:
    return clips_per_path(coarse, noises) + 2 * clips_per_path(fine, noises)


def stratified(coarse: Grid, fine: Grid, noises: int) -> bool:
    """Whether samples with a clip are so rare that they are a stratum of their own, and yet can move a mean."""
    return _NEGLIGIBLE < expected_clips(coarse, fine, noises) <= _RARE


def run_twins(
    stepper: Stepper,
    coarse: Grid,
    fine: Grid,
    seed: int,
    samples: range,
    forced: bool,
    control: Control,
    times: int = 1,
) -> Paths:
    """Run `samples` of one pair. With `forced`, each has one increment drawn from beyond its bound.

    States are saved after each of `times` equal parts of the path. Several parts must hold whole coarse steps.
    A sample's clips are those among ΔW, dW and dW′.
    """
    assert times == 1 or coarse.steps % times == 0
    stream = streams.of_pair(fine.h, forced)
    carry = stepper.start(samples, len(coarse_paths(stepper)) + len(FINE), stream=stream)
    levels = [Level(stepper, grid, streams.of_pair_signs(fine.h, forced, grid is fine)) for grid in (coarse, fine)]
    run, saved = March(carry, levels), carry.room_to_save(times)
    jumps = _jumps(coarse, fine, stepper.noises, seed, carry.filled) if forced else np.empty((0, 4))
    run.run(
        _twins,
        seed,
        stream,
        control,
        times=times,
        forced=forced,
        all_clips=stratified(coarse, fine, stepper.noises),
        jumps=jumps,
        saved=saved,
        buffers=run.buffer(3),
    )
    return Paths(saved, carry.status(CLIPS)[:, :3].sum(axis=1), carry.status(FAILED))


def fine_increments(coarse: Grid, fine: Grid, noises: int, seed: int, sample: int, forced: bool) -> np.ndarray:
    """The dW[step, noise] of one sample."""
    dW = np.empty((fine.steps, noises, 1))
    increments.draw(dW, address_of(seed, streams.of_pair(fine.h, forced), sample), fine, 0)
    if forced:
        step, span, noise, height = _jumps(coarse, fine, noises, seed, range(sample, sample + 1))[0]
        steps = np.arange(int(step), int(step + span))
        dt, drawn = np.where(steps < fine.steps - 1, fine.h, fine.last), dW[steps, int(noise), 0]
        dW[steps, int(noise), 0] += dt / dt.sum() * (height * math.sqrt(dt.sum()) - drawn.sum())
    return dW[..., 0]


def _jumps(coarse: Grid, fine: Grid, noises: int, seed: int, samples: range) -> np.ndarray:
    """For each sample, (first fine step, fine steps spanned, noise, standard deviations) of its forced increment.

    The increment is chosen in proportion to its chance of being clipped. A sample is unchanged by exchanging
    dW with dW′ and by a change of sign, so the twin's increments count as fine ones, and all jumps are upward.
    """
    from scipy.special import ndtr, ndtri

    kind, step, noise, depth = ndtr(normals(seed, streams.of_jumps(fine.h), samples, 4))
    on_coarse = kind * expected_clips(coarse, fine, noises) < clips_per_path(coarse, noises)
    span = np.where(on_coarse, 2, 1)
    step = span * np.floor(step * np.where(on_coarse, coarse.steps, fine.steps))
    height = -ndtri(depth * ndtr(-np.where(on_coarse, coarse.bound, fine.bound)))
    return np.stack([step, np.minimum(span, fine.steps - step), np.floor(noise * noises), height], axis=1)


def _twins(
    run: Record,
    levels: Record,
    times: Value,
    forced: Value,
    all_clips: Value,
    jumps: Rows,
    saved: Rows,
    buffers: Rows,
) -> None:
    fine, room = levels[1], run.chunk * run.row
    period, signed = fine.steps // times, fine.sign_stream > 0
    sums, dW, twin = buffers, buffers + room, buffers + 2 * room
    for group, report_progress in groups(run):
        for time in loop(times):
            for start, count in chunks(run, group, time * period, (time + 1) * period, all_clips):
                draw(run, fine, dW, group, start, count)
                for lane in loop(forced * run.lanes):
                    _force(run, fine, dW + lane, start, count, jumps + 4 * (group * run.lanes + lane))
                pairs = coarsen(sums, dW, count, run.row)
                _mirror(run, fine, twin, dW, sums, start, count)
                for kind in loop(4):  # coarse, coarse with flipped signs, fine, twin
                    on_fine, first_path = kind >> 1, where(kind == 1, 6, maximum(kind - 1, 0))
                    level, own = levels[on_fine], buffers + maximum(kind - 1, 0) * room
                    first, steps = where(kind < 2, start >> 1, start), where(kind < 2, pairs, count)
                    with when(kind & 1 == 0):
                        draw_signs(run, level, group, first, steps)
                    with when((kind & 1 == 1) & signed):
                        _flip_signs(run, steps, on_fine)
                    for negated in loop(where((kind == 1) & ~signed, 0, 2)):
                        with when(negated == 1):
                            rescale(own, own, steps * run.row, -1.0)
                        path = first_path + negated * where(kind == 1, 1, 3)
                        march(run, level, carry_of(run, group, path), own, run.signs, first, steps)
                report_progress((run.paths - 4) * pairs + 4 * count)
            save(run, group, saved, times, time)


def _flip_signs(run: Record, steps: Value, swapped: Value) -> None:
    """η → −η, and if `swapped` the two steps of each pair change places."""
    for n in loop(0, steps, 1 + swapped):
        one, other = run.signs + n * run.row, run.signs + minimum(n + swapped, steps - 1) * run.row
        for k in spans(run.row):
            one[k], other[k] = -other[k], -one[k]


def _length(level: Record, step: Value) -> Value:
    return where(step < level.steps - 1, level.h, where(step == level.steps - 1, level.last, 0.0))


def _force(run: Record, fine: Record, dW: Rows, start: Value, count: Value, jump: Rows) -> None:
    """Condition a lane's path on its jump: the Brownian bridge inside the increment stays as drawn."""
    step, span, noise = (convert(jump[k], WORD) for k in range(3))
    with when((start <= step) & (step < start + count)):
        drawn, dt, own = Cell(0.0), Cell(0.0), dW + noise * run.lanes
        for n in loop(step, step + span):
            drawn.value, dt.value = drawn.value + own[(n - start) * run.row], dt.value + _length(fine, n)
        for n in loop(step, step + span):
            own[(n - start) * run.row] += _length(fine, n) / dt.value * (jump[3] * sqrt(dt.value) - drawn.value)


def _mirror(run: Record, fine: Record, twin: Rows, dW: Rows, sums: Rows, start: Value, count: Value) -> None:
    for n in loop(count):
        own, other, target = _length(fine, start + n), _length(fine, start + (n ^ 1)), twin + n * run.row
        with when(own == other, likely=True):
            rescale(target, dW + (n ^ 1) * run.row, run.row)
        with when(own != other, likely=False):
            for k in spans(run.row):
                target[k] = 2 * own / (own + other) * sums[k + (n >> 1) * run.row] - dW[k + n * run.row]
