"""Paths on one grid, each perhaps beside its opposite: the path of the negated increments, from the same start."""

import numpy as np

from ..noise import streams
from ..simd.compiler import Compiled, once
from ..simd.flow import loop, when
from ..simd.lanes import Value, minimum
from ..simd.memory import Record, Rows
from ..stepping.kernel import CLIPS, FAILED, STATUS_ROWS
from ..stepping.solver import Grid
from .control import Control
from .increments import rescale
from .marching import LEVEL, RUN, March, draw, draw_signs, groups, march
from .steppers import Stepper, by_sample
from .twins import Twins

NAMES = ["plain", "negated"]


def run_opposites(
    stepper: Stepper,
    grid: Grid,
    seed: int,
    stream: int,
    samples: range,
    paths: int,
    times: int,
    control: Control,
    dW: np.ndarray | None = None,
) -> Twins:
    """One or two `paths` of each sample, saved after each of `times` equal parts.

    dW[step, noise, sample], for whole groups of samples, takes the place of the stream's increments.
    """
    run = March(samples, [(stepper, grid, streams.of_base_signs(grid.h))])
    x, status = stepper.start(len(samples), paths, samples.start, stream=stream)
    saved, given = np.empty((run.groups, times, *x.shape[1:])), dW is not None
    room = run.buffer() if dW is None else np.moveaxis(dW.reshape(*dW.shape[:2], -1, run.lanes), 2, 0).copy()
    run.drive(
        _driver(), seed, stream, control, int(given), paths, times, grid.steps // times, x, status, saved, room
    )
    clips, failed = (by_sample(status[:, :, row], len(samples)) for row in (CLIPS, FAILED))
    return Twins(saved, clips[:, 0], failed)


def _kernel(
    run: Record,
    level: Record,
    given: Value,
    paths: Value,
    times: Value,
    period: Value,
    x: Rows,
    status: Rows,
    saved: Rows,
    room: Rows,
) -> None:
    state = run.size * run.lanes
    for group, went_on in groups(run):
        for time in loop(times):
            for start in loop(time * period, (time + 1) * period, run.chunk):
                count = minimum(run.chunk, (time + 1) * period - start)
                dW = room + given * (group * level.steps + start) * run.row
                with when(given == 0):
                    draw(run, level, dW, group, start, count)
                draw_signs(run, level, group, start, count)
                for path in loop(group * paths, (group + 1) * paths):
                    with when(path > group * paths):
                        rescale(dW, dW, count * run.row, -1.0)
                    own_status = status + path * len(STATUS_ROWS) * run.lanes
                    march(run, level, x + path * state, own_status, dW, run.signs, start, count)
                went_on(paths * count)
            rescale(saved + (group * times + time) * paths * state, x + group * paths * state, paths * state)


@once
def _driver() -> Compiled:
    return Compiled("the opposite paths", (RUN, LEVEL, int, int, int, int, *[np.ndarray] * 4), _kernel)
