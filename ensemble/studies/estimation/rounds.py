"""The samples of some pairs of levels, taken in rounds. What a round should bring is for the study to say.

Each round is decided from finished rounds alone, so neither workers nor interruptions can change it.
"""

import heapq
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...observables.roughness import Survey
from ..base import Block, Record
from ..sampled import Sampled
from .blocks import BlockMerger, Repeats
from .moments import Tally, common_exponent
from .rarity import allowing_for_unseen
from .strata import PILOT, Term

# Even a smooth observable counts as rough if its ordinary samples have such a kurtosis on any pair, or if on
# average so few of them carry the variance.
_WILD, _FEW = 100, 4
_ENOUGH = 30  # the events that a rough observable must show among each pair's ordinary samples
_LEAST = 1024  # and the samples, since a kink hides among differences that look tame


class Differences(NamedTuple):
    """Each observable's D, and then its mean on the fine level, in units of 2**exponent[observable]."""

    value: np.ndarray  # [pair, quantity]
    variance: np.ndarray  # [pair, stratum, quantity]: each stratum's part in the variance of `value`
    support: np.ndarray  # likewise: the samples that carry it
    kurtosis: np.ndarray
    exponent: np.ndarray
    rough: np.ndarray  # [observable]
    thin: np.ndarray  # [pair, stratum]: too few rare events have been met to judge a variance


def _block(pair: Term, forced: int, samples: range) -> Block:
    key = f"{pair.level}.{forced}/{samples.start}:{samples.stop}"
    return Block(key, (pair.level, bool(forced), samples), len(samples) * pair.seconds)


class Rounds:
    """Pairs from coarse to fine, each with at most `cap` samples. A pair starts with its pilot.

    If they are observed at several `times`, each time and observable counts as an observable, times first.
    """

    def __init__(self, study: Sampled, pairs: Iterable[Term], cap: int, times: int = 1) -> None:
        self._study, self.cap, self._repeats = study, cap, Repeats()
        self._times, self._was_wild = times, np.zeros(times * study.observed.count, bool)
        self.pairs: list[Term] = []
        self._mergers: dict[int, list[BlockMerger]] = {}
        for pair in pairs:
            self.add(pair)

    def add(self, pair: Term) -> None:
        """The next finer pair."""
        self.pairs.append(pair)
        self._mergers[pair.level] = pair.mergers(self.cap)

    def drop_below(self, level: int) -> None:
        """Forget the coarser pairs, and what their samples showed."""
        self.pairs = [pair for pair in self.pairs if pair.level >= level]
        self._mergers = {pair.level: self._mergers[pair.level] for pair in self.pairs}
        self._was_wild[:] = False

    def take(self) -> Block | None:
        """A block whose task is (the pair's level, whether its paths are forced, its samples)."""
        if repeat := self._repeats.take():
            return repeat
        # The finest pairs first: their blocks are the longest, and should not be left for the end of a round.
        for pair in self.pairs[::-1]:
            for forced, merger in enumerate(self._mergers[pair.level]):
                if (samples := merger.take()) is not None:
                    return _block(pair, forced, samples)
        return None

    def ahead(self, factor: float) -> Iterator[tuple[float, Block]]:
        """The blocks from this round's samples to so many times as many, in order, each after its own multiple."""

        def beyond(pair: Term, forced: int, target: int) -> Iterator[tuple[float, Block]]:
            first = target
            while first < factor * target and (stop := first + pair.schedule.size(first)) <= self.cap:
                yield first / target, _block(pair, forced, range(first, stop))
                first = stop

        strata = ((pair, *each) for pair in self.pairs for each in enumerate(self._mergers[pair.level]))
        return heapq.merge(*(beyond(pair, k, merger.target) for pair, k, merger in strata), key=itemgetter(0))

    def absorb(self, block: Block, record: Record) -> bool:
        """Returns whether this block ends the round."""
        level, forced, samples = block.task
        if not self._repeats.holds_back(block, tally := Tally.from_record(record)):
            self._mergers[level][forced].absorb(samples, tally)
        return all(merger.finished == merger.target for pair in self._mergers.values() for merger in pair)

    @property
    def cost(self) -> np.ndarray:
        """The steps of one sample of each pair."""
        return np.array([float(pair.cost) for pair in self.pairs])

    @property
    def planned(self) -> np.ndarray:
        """The samples [pair, stratum] at the end of this round."""
        return np.array([[merger.target for merger in pair] for pair in self._mergers.values()])

    @property
    def finished(self) -> np.ndarray:
        return np.array([[merger.finished for merger in pair] for pair in self._mergers.values()])

    @property
    def blocks_left(self) -> int:
        return sum(merger.blocks_left for pair in self._mergers.values() for merger in pair)

    @property
    def totals(self) -> list[list[Tally]]:
        return [[merger.total for merger in pair] for pair in self._mergers.values()]

    def differences(self) -> Differences:
        totals, survey = self.totals, Survey(*(np.tile(part, self._times) for part in self._study.observed.survey))
        count = len(survey.rough)
        moments = [total.moments[0] for pair in totals for total in pair]
        exponents = common_exponent(moments)[:, 0].reshape(2, count)
        known = np.any([m.mean[:, 0] for m in moments], axis=0).reshape(2, count)
        exponent = survey.exponent(np.where(known[1], exponents[1], exponents[0]), known.any(axis=0))
        parts = [pair.difference(a, b, exponent) for pair, (a, b) in zip(self.pairs, totals, strict=True)]
        value, variance, kurtosis = map(np.array, zip(*parts, strict=True))

        samples = np.array([m.n for m in moments]).reshape(-1, 2)
        weights = np.array([pair.weights for pair in self.pairs])
        moves = variance[:, 0, :count] * samples[:, :1] > self._rounding(value[0, count:], exponent) ** 2
        tails = np.where(moves, kurtosis[:, 0, :count], 0)
        wild = (tails > _WILD).any(axis=0) | ((tails / np.maximum(samples[:, :1], PILOT)).mean(axis=0) > 1 / _FEW)
        rough = survey.rough | wild | self._was_wild
        if (self.finished == self.planned).all():  # only whole rounds may leave a trace
            self._was_wild |= wild
        reach, support = survey.within(exponent), np.empty_like(variance)
        for part, flags in ((slice(count), rough), (slice(count, None), survey.rough)):
            variance[..., part], support[..., part] = allowing_for_unseen(
                samples, weights, variance[..., part], kurtosis[..., part], flags, reach
            )
        few = (rough & ((support[..., :count] < _ENOUGH) | (samples[..., None] < _LEAST))).any(axis=2)
        thin = few & (weights > 0) & [True, False]
        return Differences(value, variance, support, kurtosis, exponent, rough, thin)

    def _rounding(self, means: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scale = np.fmax(
                np.abs(means), np.ldexp(np.tile(self._study.observed.sensitivity, self._times), -exponent)
            )
        return self.pairs[-1].fine.steps ** 0.5 * 2.0**-48 * np.minimum(scale, 2.0**200)

    def grow(self, wanted: np.ndarray) -> bool:
        """Start a round toward `wanted` samples: to the end of a block, at most doubled, and within the cap.

        Returns whether that adds any.
        """
        before = self.planned
        for pair, have, want in zip(self.pairs, before.tolist(), wanted, strict=True):
            extra = [
                pair.schedule.boundary(min(w, 2 * n)) - n if w > n else 0 for n, w in zip(have, want, strict=True)
            ]
            if sum(extra) > (room := self.cap - sum(have)):
                extra[1] = room * extra[1] // sum(extra)
                extra[0] = room - extra[1]
            for merger, more in zip(self._mergers[pair.level], extra, strict=True):
                merger.target += more
        return bool((self.planned > before).any())
