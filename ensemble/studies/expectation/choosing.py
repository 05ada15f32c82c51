"""Choosing the base from which the whole costs least: its level, and the paths that make one of its samples."""

import numpy as np

from ...noise import lattice
from ..estimation.strata import PILOT
from .costs import whole_cost
from .levels import Choice, Estimate, Levels

_WORTH = 0.87  # another base must cost less than this part of the present one
_KNOWN = 256  # paths, from which a base's variance is remembered
_TRIAL = 0.4  # the part of the work so far that a pilot of lattices may cost


class BaseChooser:
    """A base that has not been tried is taken to have the variance of the present one."""

    def __init__(self, levels: Levels) -> None:
        self._levels = levels
        self._variances: dict[Choice, np.ndarray] = {}  # of one sample

    def cheapest(self, now: Estimate) -> Choice:
        levels, term, own = self._levels, now.base_term, now.base.of_one[0]
        present, samples = (term.level, term.paths), now.base.samples.sum()
        if samples >= levels.population and not now.error.any():
            return present
        guesses = {term.paths: own}
        if samples * term.paths >= _KNOWN:
            self._variances[present] = own
            guesses |= {1: now.unpaired} if term.paths == 2 else {}
        # Only a trial can tell what lattices gain.
        tried = any(paths == lattice.POINTS for _, paths in levels.bases)
        if not tried and self._possible(trial := (term.level, lattice.POINTS)):
            return trial

        usable, efforts = range(levels.coarsest, levels.finest + 2), now.pairs.efforts
        variances = {(level, paths): guess for paths, guess in guesses.items() for level in usable}
        variances |= self._variances | {present: own}
        costs = {
            choice: whole_cost(
                np.sqrt(variance * levels.base(choice).seconds), efforts, choice[0] - levels.coarsest, levels.order
            )
            for choice, variance in variances.items()
            if choice == present or (choice[0] in usable and self._possible(choice))
        }
        best = min(costs, key=costs.__getitem__)
        return best if costs[best] < _WORTH * costs[present] else present

    def _possible(self, choice: Choice) -> bool:
        levels = self._levels
        if not levels.allows(choice[0]):
            return False
        if choice[1] != lattice.POINTS or choice in levels.bases:
            return True
        term = levels.base(choice)
        return term.fits_lattice and PILOT * term.seconds <= _TRIAL * levels.work()[1]
