"""What the estimators need to know of a convergence study."""

import math
from typing import NamedTuple

import numpy as np

from ...paths.steppers import Stepper
from ...stepping.solver import Grid
from ..estimation.strata import Pair
from ..sampled import Sampled


class Ladder(NamedTuple):
    study: Sampled
    levels: tuple[int, ...]
    reference: int
    accuracy: float | None

    def grid(self, level: int) -> Grid:
        return self.study.grid_for(2.0**-level)

    @property
    def grids(self) -> list[Grid]:
        """From coarse to fine, with the reference last."""
        return [self.grid(level) for level in (*self.levels, self.reference)]

    def pair(self, level: int) -> Pair:
        return Pair(self.study, level, 2.0**-level)

    @property
    def norm(self) -> float:
        """Of the states at t_end, as the strong error measures it."""
        return self._norms[0]

    @property
    def strong_floor(self) -> float:
        return self.rounding * self._norms[1]

    @property
    def _norms(self) -> tuple[float, float]:
        system = self.study.system
        starts = system.pack(self.study.starts_of(range(16 if self.study.starts else 1)))
        first = math.sqrt(system.metric / len(starts)) * float(np.hypot.reduce(starts.ravel(), initial=0))
        return system.norms(first, self.study.t_end)

    @property
    def steppers(self) -> tuple[Stepper, Stepper]:
        """For the rungs, and for the reference."""
        return self.study.stepper(), self.study.stepper("reference_scheme")

    @property
    def sample_seconds(self) -> float:
        """The nominal time of one sample on every level."""
        return self.seconds_at(*(stepper.step_seconds for stepper in self.steppers))

    def seconds_at(self, own: float, reference: float) -> float:
        """The same, from the time of a step on a rung and on the reference level."""
        steps = [grid.steps for grid in self.grids]
        return sum(steps) * own + steps[-1] * (reference - own)

    @property
    def rounding(self) -> float:
        """What rounding alone can make of a quantity of size 1: a random walk over the reference's steps."""
        return 2.0**-52 * (16 + 2 * math.sqrt(self.grid(self.reference).steps))

    def weak_floor(self, means: np.ndarray) -> np.ndarray:
        """The rounding level of each observable."""
        return self.rounding * np.fmax(np.abs(means), self.study.observed.sensitivity)
