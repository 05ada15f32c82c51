"""An expectation's own unit of time, which makes its clipping and its levels the same in any unit of the user's.

The bound on increments is A = √(2·l·|ln h|) standard deviations. Where times are long, that forces needlessly
short steps; where they are short it clips nothing, and rare large increments make coarse levels fail. An
expectation is of the equation itself, so it is free to count h in a unit that the problem sets.
"""

import copy
import dataclasses
import math

import numpy as np

from ...noise import streams
from ...noise.draws import normals
from ...simd.blas import blas_threads
from ...stepping.solver import Solver
from ...validation import checks
from ..sampled import Sampled

UNIT_KEY = "unit="
_TURN = 1.5  # radians
_RESOLVING_STEPS = 3  # in one unit
_LONGEST_STEP = 0.25  # units. Clipping takes 3% of its variance, and soon far more of a longer one's.
_LONGEST_UNIT = 16  # times t_end: the unit where Ψ tells nothing, as for a forced flow at rest
_NEAR_ONE = (0.7, 1.25)  # with such a resolving step, the user's unit is as good
# What clipping takes from the variance shrinks like hˡ, and must not shrink more slowly than any scheme's error.
_LEAST_CLIPPING = 2.0


@dataclasses.dataclass(frozen=True)
class SolverInUnit(Solver):
    """It clips as if time were counted in `unit`."""

    unit: float = 1.0

    def bound(self, h: float, noisy: bool) -> float:
        return super().bound(h / self.unit, noisy)


def resolving_step(study: Sampled) -> float:
    """The h at which ‖Ψ‖ reaches `_TURN` at the first starts, at any time.

    An implicit step fails beyond that. An explicit one may just scramble the state, and such levels all agree.
    """
    system, noises = study.system, study.stepper().noises
    X = system.matrices(system.in_motion(np.array(study.starts_of(range(4)))))
    times = [0.0, *study.driving.telling_times] if system.driven else [0.0]

    def norm(dt: float, dW: np.ndarray) -> float:
        turns = [system.packing.algebra.turning_part(system.psi(X, dt, dW, t)) for t in times]
        return float(np.linalg.norm(np.nan_to_num(turns), 2, axis=(-2, -1)).max())

    with blas_threads(1):
        drift, noise = (
            norm(dt, dW)
            for dt, dW in (
                (1.0, np.zeros((4, noises))),
                (0.0, normals(0, streams.CLIP_EFFECTS, range(4), noises).T),
            )
        )
    inverse_root = (noise + math.hypot(noise, 2 * math.sqrt(_TURN * drift))) / (2 * _TURN)  # drift·h + noise·√h
    return 1 / max(inverse_root * inverse_root, 1e-300)


def turning_angle(study: Sampled) -> float:
    """Roughly how many radians a path turns through, by `t_end`."""
    return _TURN * study.t_end / resolving_step(study)


def own_solver(study: Sampled) -> Solver:
    """The study's solver itself if that will do, and otherwise a `SolverInUnit`."""
    solver: Solver = study.solver
    if not study.system.noisy:
        return solver
    step, clipping = resolving_step(study), solver.clipping and max(solver.clipping, _LEAST_CLIPPING)
    if _NEAR_ONE[0] <= step <= _NEAR_ONE[1] and clipping == solver.clipping:
        return solver
    # Rounded, since it names stored blocks, and must be the same on every machine.
    unit = float(f"{min(_RESOLVING_STEPS * step, _LONGEST_UNIT * study.t_end):.3g}")
    return dataclasses.replace(SolverInUnit(**dataclasses.asdict(solver), unit=unit), clipping=clipping)


def with_solver(study: Sampled, solver: Solver) -> Sampled:
    """A copy for taking steps. It is not checked again, and is never described or stored."""
    checks.set_fields(changed := copy.copy(study), solver=solver)
    return changed


def step_limit(solver: Solver) -> float:
    """With noise, steps are shorter than this."""
    return _LONGEST_STEP * solver.unit if isinstance(solver, SolverInUnit) else 1.0


def key_prefix(solver: Solver) -> str:
    """For the keys of the blocks that this solver computes."""
    return f"{UNIT_KEY}{solver.unit:g}/" if isinstance(solver, SolverInUnit) else ""
