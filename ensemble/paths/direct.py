"""Steps in this process and without a study: on increments that the user gives, or on the seeded noise."""

import warnings
import zlib

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, InputError
from ..noise import clipping
from ..schemes import SchemeLike
from ..simd.blas import blas_threads
from ..stepping.carry import Carry
from ..stepping.solver import Grid, Solver, on_grid, solver_or_default, step_number
from ..systems.base import System, require_system
from ..validation import checks
from .control import new_control
from .path import Noise, failure, follow
from .steppers import Stepper, scheme_for

_SEARCHED_STEPS = 1024


def integrate(
    system: System,
    h: float,
    dW: ArrayLike,
    solver: Solver | None = None,
    *,
    scheme: SchemeLike = "midpoint",
    signs: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    t_start: float = 0.0,
) -> np.ndarray:
    """The final states [sample, …] after steps of length h with unclipped increments dW[sample, step, noise].

    The paths start at the time `t_start`, a multiple of h, from the system's state or from `initial`: a state, or
    one for each sample. It runs the same stepper as `run`. With on_failure="drop", a sample that fails comes back
    as NaN. `signs` has the shape of dW, and holds the η = ±1 of "composed-midpoint". Left out, they are drawn with
    a checksum of dW as the seed, so that the same call gives the same result.
    """
    stepper = _stepper(system, solver, scheme)
    return integrate_with(stepper, h, dW, signs, initial, t_start)


def integrate_with(
    stepper: Stepper,
    h: float,
    dW: ArrayLike,
    signs: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    t_start: float = 0.0,
) -> np.ndarray:
    system, h, dW = stepper.system, checks.positive("h", h), checks.array("dW", dW)
    if dW.ndim != 3 or not len(dW) or (dW.shape[2] != system.noises and (system.noisy or dW.shape[2])):
        raise InputError(f"dW must have the shape (samples, steps, {system.noises} noises), not {dW.shape}.")
    first, (samples, steps, _) = step_number(t_start, h), dW.shape
    grid = Grid(first + steps, h, h, stepper.solver.bound(h, system.noisy))
    if initial is None:
        system.require_regular(system.initial[None])
        carry = stepper.start(range(samples))
    else:
        states = _checked_states(system, "initial", initial)
        if len(states) not in (1, samples):
            raise InputError(
                f"initial must be one state, or one for each of dW's {samples:,} samples, not {len(states):,}."
            )
        carry = stepper.start_at(np.broadcast_to(states, (samples, *system.initial.shape)))
    return _final_states(stepper, grid, first, Noise(0, 0, 0, dW, _checked_signs(stepper, signs, dW)), carry, 2)


def advance(
    system: System,
    states: ArrayLike,
    t_start: float,
    t_end: float,
    h: float,
    *,
    seed: int = 0,
    scheme: SchemeLike = "midpoint",
    solver: Solver | None = None,
) -> np.ndarray:
    """A batch of states, taken from `t_start`, a multiple of h, to `t_end`. For filters and feedback.

    They move as the samples 0, 1, … of `Trajectories` with this seed and step do between these times. So each
    has its own noise, no two spans of time share theirs, and calls joined end to end give the paths of one run.
    It runs in this process, without Dask. With on_failure="drop", a sample that fails comes back as NaN.
    """
    h, t_end, seed = checks.positive("h", h), checks.real("t_end", t_end), checks.seed(seed)
    first, last = step_number(t_start, h), on_grid(t_end, h)
    if (t_end if last is None else last * h) < first * h:
        raise InputError(f"t_end = {t_end:g} lies before t_start = {t_start:g}.")
    with blas_threads(1):  # once for all that follows, since setting it takes as long as many steps
        stepper = _stepper(system, solver, scheme)
        grid = stepper.solver.grid(t_end if last is None else last * h, h, stepper.noises)
        carry = stepper.start_at(_checked_states(stepper.system, "states", states))
        final = _final_states(stepper, grid, first, Noise.of_paths(seed, h), carry, 1)
    return final[0] if np.shape(states) == system.initial.shape else final


def _stepper(system: System, solver: Solver | None, scheme: SchemeLike) -> Stepper:
    system = require_system(system).current()
    return Stepper(system, solver_or_default(solver), scheme_for(system, scheme))


def _checked_states(system: System, name: str, given: ArrayLike) -> np.ndarray:
    states = checks.array(name, given, allow_complex=True)
    states = system.require_states(name, states[None] if states.shape == system.initial.shape else states)
    system.require_regular(states)
    return states


def _checked_signs(stepper: Stepper, signs: ArrayLike | None, dW: np.ndarray) -> np.ndarray | None:
    if signs is None:
        chance = np.random.default_rng(zlib.crc32(dW.data)) if stepper.signed and dW.size else None
        return chance.choice([-1.0, 1.0], dW.shape) if chance else None
    if (values := checks.array("signs", signs)).shape != dW.shape:
        raise InputError(f"signs must have the shape of dW, {dW.shape}, not {values.shape}.")
    if (np.abs(values) != 1).any():
        raise InputError(f"signs must all be 1 or −1, but hold {values[np.abs(values) != 1][0]:g}.")
    return values


def _short_pulses(system: System, first: int, grid: Grid) -> list[str]:
    """A longer span is searched, which the next calls will share, and in which a pulse shows both its sides."""
    steps = max(_SEARCHED_STEPS, 1 << (grid.steps - first).bit_length())
    start = first - first % steps
    driving = system.driving(max(0, start - steps // 8) * grid.h, (start + 2 * steps + steps // 8) * grid.h)
    return driving.notes(grid.h, first * grid.h, (grid.steps - 1) * grid.h + grid.last)


def _final_states(stepper: Stepper, grid: Grid, first: int, noise: Noise, carry: Carry, depth: int) -> np.ndarray:
    """`depth` is the number of calls between the user's and this one."""
    notes = _short_pulses(stepper.system, first, grid) if stepper.system.driven else []
    with blas_threads(1):
        paths = follow(stepper, grid, noise, carry, np.array([first, grid.steps]), new_control())
    final, failed = paths.final[:, 0].copy(), paths.failed[:, 0]
    notes += stepper.notes + stepper.system.cautions([grid.h]) + clipping.notes([(grid.h, grid.bound)])
    if (lost := np.flatnonzero(failed)).size:
        if stepper.solver.on_failure == "raise":
            raise failure(stepper, lost[0], "", grid, failed[lost[0]])
        what = "did not converge" if stepper.scheme.implicit else "blew up"
        notes.append(f"{lost.size} of {len(final)} samples {what} and are NaN.")
        final[lost] = np.nan
    for note in notes:
        warnings.warn(note, EnsembleWarning, stacklevel=depth + 2)
    stepper.system.note_regular(states := stepper.system.unpack(final))
    return states
