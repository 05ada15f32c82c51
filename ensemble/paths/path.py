"""Paths on a single grid: driven by the seeded noise, or by increments that the user gives."""

import warnings
import zlib

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, EnsembleWarning, InputError
from ..noise import streams
from ..schemes import MIDPOINT, SchemeLike, scheme_of
from ..simd.blas import blas_threads
from ..simd.compiler import Compiled, once
from ..simd.flow import loop, when
from ..simd.lanes import WORD, Value, minimum
from ..simd.memory import Record, Rows
from ..stepping.kernel import FAILED, STATUS_ROWS
from ..stepping.scheme import Scheme
from ..stepping.solver import Grid, Solver, solver_or_default
from ..systems.base import System, require_system
from ..validation import checks
from .control import Control, new_control
from .increments import rescale
from .marching import LEVEL, RUN, March, draw, draw_signs, groups, march
from .steppers import Stepper, by_sample


def failure(
    system: System, solver: Solver, sample: int, place: str, grid: Grid, step: float, scheme: Scheme = MIDPOINT
) -> ConvergenceError:
    """The error for a sample whose step number `step` (from 1) has failed."""
    when_ = f"{place}(h = {grid.h:g}) at time t = {(step - 1) * grid.h:g}"
    what = (
        f"did not converge {when_}: the fixed-point iteration had not settled after {solver.max_sweeps} sweeps"
        if scheme.implicit
        else f"blew up {when_} under the scheme {scheme.name!r}"
    )
    return ConvergenceError(
        f"sample {sample} {what}. {system.failure_cause} Use a smaller step{' or less noise' * system.noisy}, "
        f"""{"raise the solver's max_sweeps, or set its" if scheme.implicit else "or set the solver's"} """
        'on_failure to "drop" to leave such samples out and count them.'
    )


def follow(
    stepper: Stepper,
    grid: Grid,
    seed: int,
    first_sample: int,
    x: np.ndarray,
    status: np.ndarray,
    stops: np.ndarray,
    control: Control,
    samples: int | None = None,
) -> np.ndarray:
    """Advance x[group, 1, component, lane] from step stops[0], and return it at each later stop.

    `samples` says how many of the lanes do more than fill up the last group.
    """
    count, _, size, lanes = x.shape
    samples = count * lanes if samples is None else max(samples, (count - 1) * lanes + 1)
    run = March(range(first_sample, first_sample + samples), [(stepper, grid, streams.of_signs(grid.h))])
    saved, stops = np.empty((count, len(stops) - 1, size, lanes)), np.array(stops, np.int64)
    run.drive(_driver(), seed, streams.PATHS, control, 0, len(stops) - 1, stops, x, status, saved, run.buffer(), x)
    return saved


def _kernel(
    run: Record,
    level: Record,
    given: Value,
    saves: Value,
    stops: Rows,
    x: Rows,
    status: Rows,
    saved: Rows,
    dW: Rows,
    signs: Rows,
) -> None:
    """If increments are `given`, dW and signs hold all of them, as [group, step, noise, lane]."""
    state, stops = run.size * run.lanes, stops.view(1, WORD)
    for group, went_on in groups(run):
        own, own_status = x + group * state, status + group * len(STATUS_ROWS) * run.lanes
        for k in loop(saves):
            for start in loop(stops[k], stops[k + 1], run.chunk):
                count = minimum(run.chunk, stops[k + 1] - start)
                with when(given == 0):
                    draw(run, level, dW, group, start, count)
                    draw_signs(run, level, group, start, count)
                at = given * (group * level.steps + start) * run.row
                march(
                    run, level, own, own_status, dW + at, run.signs.otherwise(given > 0, signs + at), start, count
                )
                went_on(count)
            rescale(saved + (group * saves + k) * state, own, state)


@once
def _driver() -> Compiled:
    return Compiled("the paths", (RUN, LEVEL, int, int, *[np.ndarray] * 6), _kernel)


def integrate(
    system: System,
    h: float,
    dW: ArrayLike,
    solver: Solver | None = None,
    *,
    scheme: SchemeLike = "midpoint",
    signs: ArrayLike | None = None,
) -> np.ndarray:
    """The final states [sample, …] after steps of length h with unclipped increments dW[sample, step, noise].

    It runs the same stepper as `run`. With on_failure="drop", a sample that fails comes back as NaN.
    `signs` has the shape of dW, and holds the η = ±1 of "composed-midpoint". Left out, they are drawn with a
    checksum of dW as the seed, so that the same call gives the same result.
    """
    stepper = Stepper(require_system(system).refreshed(), solver_or_default(solver), scheme_of(scheme))
    stepper.system.require_regular(system.initial[None])
    return integrate_with(stepper, h, dW, signs)


def _checked_signs(stepper: Stepper, signs: ArrayLike | None, dW: np.ndarray) -> np.ndarray | None:
    if signs is None:
        chance = np.random.default_rng(zlib.crc32(dW.data)) if stepper.signed and dW.size else None
        return chance.choice([-1.0, 1.0], dW.shape) if chance else None
    if (values := checks.array("signs", signs)).shape != dW.shape:
        raise InputError(f"signs must have the shape of dW, {dW.shape}, not {values.shape}.")
    if (np.abs(values) != 1).any():
        raise InputError(f"signs must all be 1 or −1, but hold {values[np.abs(values) != 1][0]:g}.")
    return values


def integrate_with(stepper: Stepper, h: float, dW: ArrayLike, signs: ArrayLike | None = None) -> np.ndarray:
    system, solver = stepper.system, stepper.solver
    h, dW = checks.positive("h", h), checks.array("dW", dW)
    if dW.ndim != 3 or not len(dW) or (dW.shape[2] != system.noises and (system.noisy or dW.shape[2])):
        raise InputError(f"dW must have the shape (samples, steps, {system.noises} noises), not {dW.shape}.")
    samples, steps, _ = dW.shape
    grid, eta = Grid(steps, h, h, solver.bound(h, system.noisy)), _checked_signs(stepper, signs, dW)
    run, (x, status) = March(range(samples), [(stepper, grid, 0)]), stepper.start(samples, 1)

    def by_lane(values: np.ndarray) -> np.ndarray:
        filled = np.zeros((run.groups * run.lanes, steps, run.noises))
        filled[:samples] = values[..., : run.noises]
        return np.moveaxis(filled.reshape(run.groups, run.lanes, steps, run.noises), 1, -1).copy()

    given, stops = by_lane(dW), np.array([0, steps], np.int64)
    with blas_threads(1):
        run.drive(
            _driver(),
            0,
            0,
            new_control(),
            1,
            1,
            stops,
            x,
            status,
            x,
            given,
            given if eta is None else by_lane(eta),
        )

    final, failed = by_sample(x, samples)[:, 0].copy(), by_sample(status, samples)[:, 0, FAILED]
    if (lost := np.flatnonzero(failed)).size:
        if solver.on_failure == "raise":
            raise failure(system, solver, lost[0], "", grid, failed[lost[0]], stepper.scheme)
        what = "did not converge" if stepper.scheme.implicit else "blew up"
        warnings.warn(f"{lost.size} of {samples} samples {what} and are NaN.", EnsembleWarning, stacklevel=3)
        final[lost] = np.nan
    return system.unpack(final)
