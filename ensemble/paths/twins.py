"""The antithetic paths of the multilevel estimator, on one pair of neighbouring levels.

A sample draws fine increments dW, sums them to the coarse ΔW, and mirrors the fine path in each coarse chord,

    dW′ = 2 (dt_fine / dt_coarse) ΔW − dW,

which keeps its law and flips its Lévy areas. It runs ΔW, dW and dW′, and then their negatives: six paths.

With a scheme that draws signs η, a path and its negative share theirs. The area that η stands for must cancel
along one and the same path too, or a sample's variance falls only like h. So the twin takes its steps' signs along
and flips them, and two more paths repeat the coarse ones with −η.
"""

import math
from typing import NamedTuple

import numpy as np

from ..noise import streams
from ..noise.draws import address_of, normals
from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, loop, when
from ..simd.lanes import WORD, Value, convert, maximum, minimum, sqrt, where
from ..simd.memory import Record, Rows, spans
from ..stepping.kernel import CLIPS, FAILED, STATUS_ROWS
from ..stepping.solver import Grid
from . import increments
from .clipping import clips_per_path
from .control import Control
from .increments import coarsen, rescale
from .marching import LEVEL, RUN, March, draw, draw_signs, groups, march
from .steppers import Stepper, by_sample

FINE = [1, 2, 4, 5]  # the other paths run on the coarse level
NAMES = ["coarse", "fine", "twin", "negated coarse", "negated fine", "negated twin"]
NAMES += ["negated coarse, flipped signs", "coarse, flipped signs"]


def coarse_paths(stepper: Stepper) -> list[int]:
    return [0, 3, 6, 7] if stepper.signed else [0, 3]


class Twins(NamedTuple):
    saved: np.ndarray  # [group, time, path, component, lane], packed
    clips: np.ndarray  # [sample]: clipped increments among ΔW, dW and dW′
    failed: np.ndarray  # [sample, path]: the number of the step that failed, or 0

    @property
    def final(self) -> np.ndarray:
        """[sample, path, component]"""
        return by_sample(self.saved[:, -1], len(self.clips))


def steps_per_sample(stepper: Stepper, coarse: Grid, fine: Grid) -> int:
    return len(coarse_paths(stepper)) * coarse.steps + len(FINE) * fine.steps


def expected_clips(coarse: Grid, fine: Grid, noises: int) -> float:
    return clips_per_path(coarse, noises) + 2 * clips_per_path(fine, noises)


def run_twins(
    stepper: Stepper,
    coarse: Grid,
    fine: Grid,
    seed: int,
    samples: range,
    forced: bool,
    control: Control,
    times: int = 1,
) -> Twins:
    """Run `samples` of one pair. With `forced`, each has one increment drawn from beyond its bound.

    States are saved after each of `times` equal parts of the path. Several parts must hold whole coarse steps.
    """
    period = fine.steps // times
    assert times == 1 or coarse.steps % times == 0
    signs = [streams.of_pair_signs(fine.h, forced, on_fine) for on_fine in (False, True)]
    run = March(samples, [(stepper, coarse, signs[0]), (stepper, fine, signs[1])])
    stream = streams.of_pair(fine.h, forced)
    x, status = stepper.start(len(samples), len(coarse_paths(stepper)) + len(FINE), samples.start, stream=stream)
    filled = range(samples.start, samples.start + run.groups * run.lanes)
    jumps = _jumps(coarse, fine, stepper.noises, seed, filled) if forced else np.empty((0, 4))
    saved = np.empty((run.groups, times, *x.shape[1:]))
    run.drive(_driver(), seed, stream, control, times, period, int(forced), jumps, x, status, saved, run.buffer(3))
    status = by_sample(status, len(samples))
    clips = status[:, :3, CLIPS].sum(axis=1)
    return Twins(saved, clips, status[..., FAILED])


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


def _kernel(
    run: Record,
    levels: Record,
    times: Value,
    period: Value,
    forced: Value,
    jumps: Rows,
    x: Rows,
    status: Rows,
    saved: Rows,
    buffers: Rows,
) -> None:
    fine, state, room = levels[1], run.size * run.lanes, run.chunk * run.row
    signed = fine.sign_stream > 0
    paths = where(signed, 8, 6)
    sums, dW, twin = buffers, buffers + room, buffers + 2 * room
    for group, went_on in groups(run):
        for time in loop(times):
            for start in loop(time * period, (time + 1) * period, run.chunk):
                count = minimum(run.chunk, (time + 1) * period - start)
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
                        path = paths * group + first_path + negated * where(kind == 1, 1, 3)
                        own_status = status + path * len(STATUS_ROWS) * run.lanes
                        march(run, level, x + path * state, own_status, own, run.signs, first, steps)
                went_on((paths - 4) * pairs + 4 * count)
            rescale(saved + (group * times + time) * paths * state, x + group * paths * state, paths * state)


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


@once
def _driver() -> Compiled:
    return Compiled("the twins", (RUN, LEVEL, int, int, int, *[np.ndarray] * 5), _kernel)
