"""What the estimators need to know of a convergence study."""

import math
from typing import NamedTuple

import numpy as np

from ...schemes.solver import Grid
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
        """Of the states, as the strong error measures it."""
        system = self.study.system
        return math.sqrt(system.metric) * float(np.hypot.reduce(system.pack(system.initial[None])[0], initial=0))

    @property
    def rounding(self) -> float:
        """What rounding alone can make of a quantity of size 1: a random walk over the reference's steps."""
        return 2.0**-52 * (16 + 2 * math.sqrt(self.grid(self.reference).steps))

    def weak_floor(self, means: np.ndarray) -> np.ndarray:
        """The rounding level of each observable."""
        return self.rounding * np.fmax(np.abs(means), self.study.observed.sensitivity)
