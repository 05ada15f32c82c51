"""Whether error bars that meet the tolerance can be believed, and which samples would tell.

A run stops just when its bars are short. With rare starts or a heavy tail they are short for as long as the
samples that matter have not come. Terms are the base and then all pairs; values count by the `Scale`.
"""

from functools import cached_property

import numpy as np

from ...noise import lattice
from ..estimation.rarity import HANDFUL, joint_support, support
from ..sampled import Sampled
from .bias import JUDGES
from .levels import Estimate
from .rare_starts import survey_starts
from .scale import Scale

_HEAVY = 20  # a kurtosis; the square of a normal variable has 15
_MARGIN = 1.5  # by which the error of a heavy-tailed mean must stay below its goal
_NEGLIGIBLE = 4  # a doubtful bar does no harm if it could be so many times as long
_EXPECTED = 4  # times that the samples should meet an event which moves a mean by its whole goal
_OUT_OF_PROPORTION = 30  # an observable's range, over what it shows near the samples


def _terms(now: Estimate, name: str) -> np.ndarray:
    return np.concatenate([getattr(now.base, name), getattr(now.pairs, name)])


def _starts_taken(now: Estimate) -> np.ndarray:
    """[term], by the ordinary samples. The paths of a lattice count one by one."""
    taken = _terms(now, "samples")[:, 0].astype(float)
    taken[0] *= lattice.POINTS if now.base_term.paths == lattice.POINTS else 1
    return taken


def _short_of(now: Estimate, starts: float, first: int) -> np.ndarray:
    """[term, stratum]: those with fewer starts, among the base and the pairs from the `first` on."""
    used = np.append(True, np.arange(len(now.pair_terms)) >= first)
    return (used & (_starts_taken(now) < starts))[:, None] & [True, False]


def _first_in_use(now: Estimate) -> int:
    """Of the pairs that are in the sum, or judge its bias."""
    return min(now.first, len(now.pair_terms) - JUDGES)


def _doubts(now: Estimate) -> np.ndarray:
    """[term, stratum, quantity]: each one's part in the variance of the squared standard error."""
    carried = support(_terms(now, "samples")[..., None], _terms(now, "kurtosis"))
    carried[0, 0] = np.minimum(carried[0, 0], np.maximum(1, support(_starts_taken(now)[0], now.kurtosis)))
    doubts = (_terms(now, "variance") / np.where(now.error > 0, now.error, 1) ** 2) ** 2 / carried
    doubts[1 : 1 + now.first] = 0
    return np.nan_to_num(doubts)


class Scrutiny:
    """Arrays are [quantity] unless they say otherwise."""

    def __init__(self, study: Sampled, scale: Scale) -> None:
        self._study, self._scale, self._goal = study, scale, scale.enough
        survey = study.observed.survey
        self._range = np.minimum(scale.counted(survey.reach), 2.0**200)  # it is raised to the fourth power
        # A probability's events have a known size, and its bar already allows for those that were not seen.
        self._probability = survey.rough & (survey.reach == 1)

    @cached_property
    def _starts_needed(self) -> np.ndarray:
        """[entry]: by each term, to meet a handful of the rare starts, or to show that they do not matter."""
        starts = self._study.starts
        if starts is None or (rare := survey_starts(self._study, self._scale.tolerances)).one_in <= _HEAVY:
            return np.zeros(len(self._range))
        enough = min(HANDFUL * rare.one_in, starts.turn or np.inf)
        return np.minimum(enough, _EXPECTED * self._scale.counted(rare.size) / self._goal)

    def _open(self, now: Estimate) -> np.ndarray:
        return (now.error > now.rounding) & ~np.tile(self._probability, now.base_term.times)

    def margin(self, now: Estimate) -> np.ndarray:
        """The variance of a heavy tail comes out too small more often than not, and then so does the mean."""
        return np.where(self._open(now) & (now.kurtosis > _HEAVY), _MARGIN, 1.0)

    def _thin(self, now: Estimate) -> np.ndarray:
        """Where the variance rests on a handful of samples, and that matters."""
        carried = joint_support(np.ones_like(now.error), _doubts(now).sum(axis=(0, 1)))
        one_more = np.tile(self._range, now.base_term.times) / _starts_taken(now)[0]
        return self._open(now) & (carried < HANDFUL) & (_NEGLIGIBLE * np.maximum(now.error, one_more) > self._goal)

    def doubtful(self, now: Estimate) -> np.ndarray:
        taken = _starts_taken(now)
        unmet = self._starts_needed > np.append(taken[0], taken[1:][max(0, _first_in_use(now)) :]).min()
        return self._thin(now) | np.tile(unmet, now.base_term.times)

    def for_rare_starts(self, now: Estimate) -> np.ndarray:
        """[term, stratum]: those that need more samples."""
        return _short_of(now, self._starts_needed.max(), _first_in_use(now))

    def for_tails(self, now: Estimate) -> np.ndarray:
        """[term, stratum]: those that carry a doubt, or may yet meet a value that would move the mean."""
        doubts, observed = _doubts(now)[..., self._thin(now)], self._study.observed
        largest_seen, kurtosis = (
            values.reshape(-1, len(self._range)).max(axis=0)
            for values in (np.sqrt(now.unpaired * now.kurtosis), now.kurtosis)
        )
        needed = _EXPECTED * self._range / self._goal * ~self._probability
        shown = self._scale.counted(observed.sensitivity) + largest_seen
        # A pair's differences are as large as the range only if that lies in a leap, or far out in a tail.
        far_out = (observed.survey.rough | (kurtosis > _HEAVY)) & (self._range > _OUT_OF_PROPORTION * shown)
        return (
            (doubts >= doubts.max(axis=(0, 1)) / 2).any(axis=2)
            | _short_of(now, needed[observed.survey.rough].max(initial=0), len(now.pair_terms))
            | _short_of(now, needed[far_out].max(initial=0), now.first)
        )
