"""Paths on a single grid: driven by the seeded noise, or by increments that the user gives."""

import warnings
from typing import Any

import numpy as np

from ..errors import ConvergenceError, InputError
from ..mathematics.noise import address_of
from ..schemes.solver import Grid, Solver, solver_or_default
from ..schemes.stepper import aligned
from ..simd.blas import blas_threads
from ..simd.jit import entry
from ..systems.base import System, require_system
from ..validation import checks
from .increments import chunk_steps, draw, rescale
from .ladder import STREAM
from .steppers import FAILED, Stepper, by_sample, march


def failure(system: System, solver: Solver, sample: int, place: str, grid: Grid, step: float) -> ConvergenceError:
    """The error for a sample whose step number `step` (from 1) did not converge."""
    return ConvergenceError(
        f"sample {sample} did not converge {place}(h = {grid.h:g}) at time t = {(step - 1) * grid.h:g}: the "
        f"fixed-point iteration had not settled after {solver.max_sweeps} sweeps. {system.failure_cause} "
        'Use a smaller step or less noise, raise the solver\'s max_sweeps, or set its on_failure to "drop" '
        "to leave such samples out and count them."
    )


def follow(
    stepper: Stepper,
    grid: Grid,
    seed: int,
    first_sample: int,
    x: np.ndarray,
    status: np.ndarray,
    stops: np.ndarray,
    halt: np.ndarray,
) -> np.ndarray:
    """Advance x[group, 1, component, lane] from step stops[0], and return it at each later stop."""
    groups, _, size, lanes = x.shape
    saved = np.empty((groups, len(stops) - 1, size, lanes))
    dW = aligned(chunk_steps(stepper.noises, lanes), stepper.noises, lanes)
    stepper.drive(_follow, grid, address_of(seed, STREAM, first_sample), stops, x, status, saved, dW, halt)
    return saved


@entry
def _follow(
    stepper: Any,
    grid: Grid,
    first: tuple[int, int, int],
    stops: np.ndarray,
    x: np.ndarray,
    status: np.ndarray,
    saved: np.ndarray,
    dW: np.ndarray,
    halt: np.ndarray,
) -> None:
    for group in range(len(x)):
        address = (first[0], first[1], first[2] + group * x.shape[3])
        for k in range(len(stops) - 1):
            for start in range(stops[k], stops[k + 1], len(dW)):
                if halt[0]:
                    return
                chunk = dW[: min(len(dW), stops[k + 1] - start)]
                draw(chunk, address, grid, start)
                march(stepper, x[group, 0], chunk, status[group, 0], grid, start)
            rescale(saved[group, k], x[group, 0], 1.0)


@entry
def _run_given(stepper: Any, grid: Grid, x: np.ndarray, status: np.ndarray, dW: np.ndarray) -> None:
    for group in range(len(x)):
        march(stepper, x[group, 0], dW[group], status[group, 0], grid, 0)


def integrate(system: System, h: float, dW: Any, solver: Solver | None = None) -> np.ndarray:
    """The final states [sample, …] after steps of length h with unclipped increments dW[sample, step, noise].

    It runs the same stepper as `run`. With on_failure="drop", a sample that fails comes back as NaN.
    """
    return integrate_with(Stepper(require_system(system), solver_or_default(solver)), h, dW)


def integrate_with(stepper: Stepper, h: float, dW: Any) -> np.ndarray:
    system, solver = stepper.system, stepper.solver
    h, dW = checks.positive("h", h), checks.array("dW", dW)
    if dW.ndim != 3 or not len(dW) or (dW.shape[2] != system.noises and (system.noisy or dW.shape[2])):
        raise InputError(f"dW must have the shape (samples, steps, {system.noises} noises), not {dW.shape}.")
    samples, steps, _ = dW.shape
    grid = Grid(steps, h, h, solver.bound(h, system.noisy))
    x, status = stepper.start(samples, 1)
    groups, lanes = stepper.shape(samples)
    filled = np.zeros((groups * lanes, steps, stepper.noises))
    filled[:samples] = dW[..., : stepper.noises]
    by_lane = np.moveaxis(filled.reshape(groups, lanes, steps, stepper.noises), 1, -1).copy()
    with blas_threads(1):
        stepper.drive(_run_given, grid, x, status, by_lane)

    final, failed = by_sample(x, samples)[:, 0].copy(), by_sample(status, samples)[:, 0, FAILED]
    if (lost := np.flatnonzero(failed)).size:
        if solver.on_failure == "raise":
            raise failure(system, solver, lost[0], "", grid, failed[lost[0]])
        warnings.warn(f"{lost.size} of {samples} samples did not converge and are NaN.", stacklevel=3)
        final[lost] = np.nan
    return system.unpack(final)
