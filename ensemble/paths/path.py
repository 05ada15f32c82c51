"""Paths on a single grid, each perhaps beside its opposite: the path of the negated increments."""

from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..noise import streams
from ..simd.flow import loop, when
from ..simd.lanes import WORD, Value
from ..simd.memory import Record, Rows
from ..stepping.carry import CLIPS, FAILED, Carry, by_lane, by_sample
from ..stepping.solver import Grid
from .control import Control
from .increments import rescale
from .marching import Level, March, carry_of, chunks, draw, draw_signs, groups, march, save
from .steppers import Stepper

#: Of a sample's one or two paths.
NAMES = ["plain", "negated"]


class Noise(NamedTuple):
    """The seed and streams that a path draws from, or the `dW` and `signs` [sample, step, noise] it is given."""

    seed: int
    stream: int
    sign_stream: int
    dW: np.ndarray | None = None
    signs: np.ndarray | None = None

    @classmethod
    def of_paths(cls, seed: int, h: float) -> "Noise":
        return cls(seed, streams.PATHS, streams.of_signs(h))


class Paths(NamedTuple):
    """What the paths of some samples have given."""

    saved: np.ndarray  # [group, time, path, value, lane]
    clips: np.ndarray  # [sample]: its clipped increments
    failed: np.ndarray  # [sample, path]: the number of the step that failed, or 0

    @property
    def final(self) -> np.ndarray:
        """[sample, path, value]"""
        return by_sample(self.saved[:, -1], len(self.clips))


def failure(stepper: Stepper, sample: int, place: str, grid: Grid, step: float) -> ConvergenceError:
    """The error for a sample whose step number `step` (from 1) has failed."""
    system, when_ = stepper.system, f"{place}(h = {grid.h:g}) at time t = {(step - 1) * grid.h:g}"
    if stepper.scheme.implicit:
        limit = stepper.solver.max_sweeps
        what = f"did not converge {when_}: the fixed-point iteration had not settled after {limit} sweeps"
        remedy = "raise the solver's max_sweeps, or set its"
    else:
        what, remedy = f"blew up {when_} under the scheme {stepper.scheme.name!r}", "or set the solver's"
    smaller = "a smaller step or less noise" if system.noisy else "a smaller step"
    return ConvergenceError(
        f"sample {sample} {what}. {system.failure_cause} Use {smaller}, "
        f'{remedy} on_failure to "drop" to leave such samples out and count them.'
    )


def follow(stepper: Stepper, grid: Grid, noise: Noise, carry: Carry, stops: np.ndarray, control: Control) -> Paths:
    """Advance a carry from the step number stops[0], and save it at each later stop."""
    run = March(carry, [Level(stepper, grid, noise.sign_stream, int(stops[0]))])
    saved = carry.room_to_save(len(stops) - 1)

    def laid_out(given: np.ndarray | None) -> np.ndarray:
        if given is None:
            return run.buffer()
        if missing := len(carry.filled) - len(given):
            given = np.concatenate([given, np.zeros((missing, *given.shape[1:]))])
        return by_lane(given[..., : run.noises], carry.lanes).copy()

    run.run(
        _paths,
        noise.seed,
        noise.stream,
        control,
        stops=np.array(stops, np.int64),
        times=len(stops) - 1,
        saved=saved,
        dW=laid_out(noise.dW),
        dW_given=noise.dW is not None,
        signs=laid_out(noise.signs),
        signs_given=noise.signs is not None,
    )
    return Paths(saved, carry.status(CLIPS)[:, 0], carry.status(FAILED))


def _paths(
    run: Record, level: Record, stops: Rows, times: Value, saved: Rows,
    dW: Rows, dW_given: Value, signs: Rows, signs_given: Value,
) -> None:  # fmt: skip
    """Increments or signs that are given are [group, step, noise, lane], from the first stop to the last."""
    stops = stops.view(1, WORD)
    for group, report_progress in groups(run):
        for time in loop(times):
            for start, count in chunks(run, group, stops[time], stops[time + 1], to_the_end=False):
                place = (group * (stops[times] - stops[0]) + start - stops[0]) * run.row
                own_dW, own_signs = dW + dW_given * place, run.signs.otherwise(signs_given > 0, signs + place)
                with when(dW_given == 0):
                    draw(run, level, own_dW, group, start, count)
                with when(signs_given == 0):
                    draw_signs(run, level, group, start, count)
                for path in loop(run.paths):
                    with when(path > 0):
                        rescale(own_dW, own_dW, count * run.row, -1.0)
                    march(run, level, carry_of(run, group, path), own_dW, own_signs, start, count)
                report_progress(run.paths * count)
            save(run, group, saved, times, time)
