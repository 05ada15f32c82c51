"""The steps h, h/2 and h/8 that each path takes, and the weights that extrapolate their results to h = 0.

With independent levels, extrapolating from h/2 and h/8 raises the variance by less than half of what h/2 and h/4
would. So these steps serve chaotic motion, where the levels part, about as well as motion that keeps them close.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...noise import streams
from ...noise.draws import normals
from ...paths.coupled import SUBSTEPS
from ...paths.marching import Level
from ...paths.steppers import Stepper
from ...simd.blas import blas_threads
from ...stepping.solver import Grid, Solver
from ..expectation.units import with_solver
from ..sampled import Sampled
from . import law

_TURN = 1.4  # the largest ‖Ψ‖ of a first step, among some trials
_DECAY = 0.25  # the share of a state that damping may take in a first step
#: Increments of the first step h are clipped at so many standard deviations, which takes 1e-4 of their variance.
#: Finer steps are clipped at the same size, and lose far less than any error that is extrapolated.
_BOUND = 4.0
_SOLVED_TO = 1e-4  # of the diffusion in a first step
_ENDLESS = 2**62


class Lags(NamedTuple):
    longest: float
    intervals: int


class Steps(NamedTuple):
    first: float
    diffusion: float = 0.0  # the squared turn that the noise gives a state in the first step
    halvings: int = 0

    @property
    def h(self) -> float:
        return math.ldexp(self.first, -self.halvings)

    @property
    def stream(self) -> int:
        return streams.of_equilibrium(self.halvings)

    def between(self, lags: Lags | None) -> int:
        """The steps from one lag to the next."""
        return round(lags.longest / lags.intervals / self.h) if lags else 0

    def stepper(self, study: Sampled) -> Stepper:
        """A solver at its default tolerance would spend most of its iterations on digits that no mean needs.

        So it stops far below what the noise does in a step, if states can be put back on their orbits.
        """
        solver: Solver = study.solver
        if solver.tolerance == Solver().tolerance and law.has_fixed_spectrum(study.system):
            needed = _SOLVED_TO * self.diffusion / 8**self.halvings
            solver = dataclasses.replace(solver, tolerance=max(solver.tolerance, needed))
        return with_solver(study, solver).stepper()

    def levels(self, stepper: Stepper) -> list[Level]:
        found = []
        for k, count in enumerate(SUBSTEPS):
            bound = _BOUND * math.sqrt(count << self.halvings) if stepper.solver.clipping else math.inf
            found.append(
                Level(stepper, Grid(_ENDLESS, self.h / count, self.h / count, bound), self.stream + 1 + k)
            )
        return found


def first_steps(stepper: Stepper, starts: np.ndarray, lags: Lags | None) -> Steps:
    """About the longest that resolve the motion from these states. They follow the user's unit of time."""
    system = stepper.system
    X, calm = system.matrices(starts), np.zeros((len(starts), stepper.noises))
    kicks = normals(0, streams.CLIP_EFFECTS, range(len(X)), stepper.noises).T
    with blas_threads(1):
        drift, noise = (
            float(np.linalg.norm(np.nan_to_num(system.psi(X, dt, dW)), 2, axis=(-2, -1)).max())
            for dt, dW in ((1.0, calm), (0.0, kicks))
        )
        # drift · h + noise · √h = _TURN
        rate = ((noise + math.hypot(noise, 2 * math.sqrt(_TURN * drift))) / (2 * _TURN)) ** 2 or 1.0
        short = 1e-6 / rate
        damped = np.linalg.norm(system.split(X, short, calm, lambda Y: Y) - X) / (np.linalg.norm(X) or 1.0)
    # Rounded, since it names stored blocks, and must be the same on every machine.
    h = float(f"{1 / max(rate, damped / short / _DECAY):.3g}")
    if lags:
        spacing = lags.longest / lags.intervals
        h = spacing / math.ceil(spacing / h - 1e-9)
    return Steps(h, float(f"{noise**2 * h:.0e}"))


def extrapolation(order: int, levels: int = len(SUBSTEPS)) -> np.ndarray:
    """Weights [level] for the value at h = 0 of a + b hᵖ + c hᵖ⁺¹ + …, from so many of the finest levels."""
    h = 1 / np.array(SUBSTEPS[-levels:], float)
    powers = np.array([0, *range(order, order + levels - 1)])
    weights = np.linalg.solve(h ** powers[:, None], np.eye(levels)[0])
    return np.concatenate([np.zeros(len(SUBSTEPS) - levels), weights])
