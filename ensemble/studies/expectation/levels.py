"""The samples that an expectation has on its levels, and the estimate that they give."""

import heapq
import math
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...validation import checks
from ..base import Block, Record
from ..estimation.rounds import Rounds
from ..estimation.strata import Term
from ..sampled import Sampled
from .bias import Bias, judge
from .driven import missed_bias
from .jumps import JUMP_CHECK, JumpBias
from .scale import Scale
from .terms import Base, TimedPair, coarsest_level, draws_starts, step_of

Choice = tuple[int, int]  # of a base: its level, and the paths in a sample
# The mean of a path and its opposite is quadratic in the noise, and so has the kurtosis 15 where one path has 3.
_BY_AVERAGING = 5


class Parts(NamedTuple):
    """Some terms, from coarse to fine."""

    value: np.ndarray  # [term, quantity]
    variance: np.ndarray  # [term, stratum, quantity]: each stratum's part in the variance of `value`
    of_one: np.ndarray  # [term, quantity]: the variance of one sample, if the strata share the samples well
    samples: np.ndarray  # [term, stratum]
    seconds: np.ndarray  # [term]: of one sample
    kurtosis: np.ndarray  # [term, stratum, quantity]
    own_kurtosis: np.ndarray  # [term, quantity]: of the observable on a base's single paths, or a pair's fine ones
    plain: np.ndarray  # `value` in the observables' own units, without the scale's rounding

    @property
    def efforts(self) -> np.ndarray:
        return np.sqrt(self.of_one * self.seconds[:, None])


class Estimate(NamedTuple):
    """Arrays are [quantity]."""

    base_term: Base
    pair_terms: Sequence[Term]
    base: Parts
    pairs: Parts
    first: int  # of the pairs in the sum
    unpaired: np.ndarray  # the variance of a single path on the base level
    kurtosis: np.ndarray  # of a single path: the largest that any term has shown
    mean: np.ndarray
    error: np.ndarray
    judged: Bias | None
    rounding: np.ndarray
    hidden: np.ndarray  # the bias from a jump or a kink that no level has crossed
    missed: np.ndarray  # the bias from jumps in time that lie off the finest grid

    @property
    def bias(self) -> np.ndarray:
        if self.judged is None:
            return np.full_like(self.mean, np.nan)
        return np.max([self.judged.size + self.missed, self.rounding, self.hidden], axis=0)


def _of_paths(paths: int, block: Block) -> Block:
    return Block(f"{paths}/{block.key}", (paths, *block.task), block.seconds)


class Levels:
    """The pairs run from the coarsest usable level on. Every base that has been tried keeps its samples.

    Values are counted by the `scale`.
    """

    def __init__(self, study: Sampled, times: int, scale: Scale) -> None:
        self._study, self._times, self._scale = study, times, scale
        scheme, starts, noisy = study.stepper().scheme, study.starts, study.system.noisy
        self.order = study.system.weak_order(scheme)
        #: Without noise there may be only so many different samples, and their mean is then exact.
        self.population = math.inf if noisy or draws_starts(study) else starts.turn if starts else 1
        self.cap = int(min(self.population, checks.MAX_SAMPLES))
        self.coarsest = coarsest_level(study, times)
        self.pairs = Rounds(study, (), self.cap, times)
        self.jumps = JumpBias(study, times, scale, self.population)
        self.bases: dict[Choice, Rounds] = {}
        self.choice: Choice | None = None
        self._terms: dict[Choice, Base] = {}
        self._latest: dict[Rounds, tuple[object, tuple[Parts, np.ndarray]]] = {}
        self._lost = np.zeros(2)  # the steps and seconds on levels that proved too coarse

    @property
    def finest(self) -> int:
        """The level that the pairs reach."""
        return self.coarsest + len(self.pairs.pairs)

    def allows(self, level: int) -> bool:
        steps, system = self._times << level, self._study.system
        return steps < checks.MAX_STEPS and steps * system.noises * system.noisy <= checks.MAX_DRAWS

    def step(self, level: int) -> float:
        return step_of(self._study, self._times, level)

    def refine(self) -> None:
        self.pairs.add(TimedPair(self._study, self._times, self.finest))

    def check_jumps(self, now: Estimate) -> bool:
        """Plan the check for jumps beyond the finest pair. Returns whether any of it is still to be done."""
        return self.jumps.plan(self.finest - 1, int(now.pairs.samples[-1, 0]), self._flat(now.pairs))

    def _flat(self, pairs: Parts) -> np.ndarray:
        """[quantity after time 0]: where the finest pair shows no difference at all."""
        return pairs.value[-1, -self._times * self._study.observed.count :] == 0

    def base(self, choice: Choice) -> Base:
        if choice not in self._terms:
            self._terms[choice] = Base(self._study, self._times, *choice)
        return self._terms[choice]

    def start_from(self, choice: Choice) -> bool:
        """Make this the base. Returns whether it has yet to run its pilot."""
        self.choice, new = choice, choice not in self.bases
        if new:
            self.bases[choice] = Rounds(self._study, [self.base(choice)], self.cap, self.base(choice).times)
        return new

    def double(self, chosen: np.ndarray) -> bool:
        """The samples of the `chosen`[term, stratum]: the base, then the pairs. Returns whether that adds any."""
        assert self.choice is not None
        base = self.bases[self.choice]
        return base.grow(2 * base.planned * chosen[:1]) | self.pairs.grow(2 * self.pairs.planned * chosen[1:])

    def take(self) -> Block | None:
        """A block whose task is (the paths of a base sample, or 0 for a pair; level; forced; samples)."""
        for paths, rounds in [(0, self.pairs), *((key[1], base) for key, base in self.bases.items())]:
            if block := rounds.take():
                return _of_paths(paths, block)
        return self.jumps.take()

    def ahead(self, factor: float) -> Iterator[Block]:
        """If the pairs and the present base were to have so many times their samples."""
        if self.choice is not None:
            paths, base = self.choice[1], self.bases[self.choice]
            of_base = ((multiple, _of_paths(paths, block)) for multiple, block in base.ahead(factor))
            of_pairs = ((multiple, _of_paths(0, block)) for multiple, block in self.pairs.ahead(factor))
            yield from (block for _, block in heapq.merge(of_pairs, of_base, key=itemgetter(0)))

    def absorb(self, block: Block, record: Record) -> bool:
        """Returns whether this block ends the round."""
        paths, level = block.task[:2]
        if paths == JUMP_CHECK:
            self.jumps.absorb(block, record)
            return not self.jumps.blocks_left
        own = block._replace(key=block.key.partition("/")[2], task=block.task[1:])
        ended = (self.bases[level, paths] if paths else self.pairs).absorb(own, record)
        return ended and all((rounds.finished == rounds.planned).all() for rounds in self._rounds)

    @property
    def _rounds(self) -> list[Rounds]:
        return [rounds for rounds in (self.pairs, *self.bases.values()) if rounds.pairs]

    @property
    def blocks_left(self) -> int:
        return sum(rounds.blocks_left for rounds in self._rounds) + self.jumps.blocks_left

    def work(self, finished: bool = False) -> tuple[int, float]:
        """The steps and nominal seconds at the end of this round, or those that are `finished`."""
        total = self._lost + self.jumps.work(finished)
        for rounds in self._rounds:
            samples = (rounds.finished if finished else rounds.planned).sum(axis=1)
            total += samples @ np.array([[term.cost, term.seconds] for term in rounds.pairs])
        return int(total[0]), float(total[1])

    def retire(self) -> None:
        """Give up every level on which a path has failed, and all coarser ones, with all their samples."""
        failed = [
            term.level
            for rounds in self._rounds
            for term, strata in zip(rounds.pairs, rounds.totals, strict=True)
            if any(total.dropped for total in strata)
        ]
        if failed:
            before, self.coarsest = self.work(), max(failed) + 1
            self.pairs.drop_below(self.coarsest)
            self.bases = {key: base for key, base in self.bases.items() if key[0] >= self.coarsest}
            self.choice = self.choice if self.choice in self.bases else min(self.bases, default=None)
            self._lost += np.subtract(before, self.work())

    def _parts(self, rounds: Rounds, width: int) -> tuple[Parts, np.ndarray]:
        state = self.coarsest, rounds.planned.tolist()
        if self._latest.get(rounds, [None])[0] != state:
            self._latest[rounds] = state, self._measured(rounds, width)
        return self._latest[rounds][1]

    def _measured(self, rounds: Rounds, width: int) -> tuple[Parts, np.ndarray]:
        """With zeros in front, for a time 0 that is not theirs. Also the variance of their second quantities."""
        if not rounds.pairs:
            none, no_strata = np.empty((0, width)), np.empty((0, 2, width))
            return Parts(none, no_strata, none, np.empty((0, 2), int), np.empty(0), no_strata, none, none), none
        found, samples = rounds.differences(), rounds.planned
        count = len(found.exponent)

        def padded(values: np.ndarray, power: int = 0) -> np.ndarray:
            whole = np.zeros((*values.shape[:-1], width))
            whole[..., width - count :] = self._scale.counted(values, found.exponent, power) if power else values
            return whole

        variance, second = padded(found.variance[..., :count], 2), padded(found.variance[:, 0, count:], 2)
        of_one = np.sqrt(variance * samples[..., None]).sum(axis=1) ** 2
        variance *= 1 - samples[:, :1, None] / self.population
        seconds = np.array([term.seconds for term in rounds.pairs])
        value, kurtosis = padded(found.value[:, :count], 1), padded(found.kurtosis[..., :count])
        own_kurtosis = padded(found.kurtosis[:, 0, count:])
        plain = padded(np.ldexp(found.value[:, :count], found.exponent))
        parts = Parts(value, variance, of_one, samples, seconds, kurtosis, own_kurtosis, plain)
        return parts, second * samples[:, :1]

    def estimate(self, choice: Choice) -> Estimate:
        """From this base, at the end of a round."""
        term, observed = self.base(choice), self._study.observed
        width = term.times * observed.count
        (base, unpaired), (pairs, _) = self._parts(self.bases[choice], width), self._parts(self.pairs, width)
        first = term.level - self.coarsest
        mean = base.value[0] - pairs.value[first:].sum(axis=0)
        error = np.sqrt(base.variance.sum(axis=(0, 1)) + pairs.variance[first:].sum(axis=(0, 1)))
        # A random walk of rounding errors over the finest level's steps.
        scale = np.fmax(np.abs(mean), self._scale.counted(np.tile(observed.sensitivity, term.times)))
        rounding = 2.0**-52 * (16 + 2 * math.sqrt(self._times << max(term.level, self.finest))) * scale
        rounding[: (term.times - self._times) * observed.count] = 0
        judged, hidden = None, np.zeros(width)
        if self.pairs.pairs:
            errors, beyond = np.sqrt(pairs.variance.sum(axis=1)), max(0, term.level - self.finest)
            judged = judge(pairs.value, errors, rounding, self.order, beyond)
            flat = self._flat(pairs)
            hidden[-len(flat) :] = self.jumps.bias(flat)
        missed = self._scale.counted(
            missed_bias(self._study, self._times, self.step(max(term.level, self.finest)))
        )
        return Estimate(
            term, tuple(self.pairs.pairs), base, pairs, first, unpaired[0], self._kurtosis(pairs, width),
            mean, error, judged, rounding, hidden, np.pad(missed, (width - len(missed), 0)),
        )  # fmt: skip

    def _kurtosis(self, pairs: Parts, width: int) -> np.ndarray:
        """A base may have been chosen just because it has met no large value, so the others' samples count too."""
        bases = [self._parts(rounds, width)[0] for rounds in self.bases.values()]
        averaged = [pairs.own_kurtosis, *(base.kurtosis[:, 0] for base in bases)]
        single = [base.own_kurtosis for base in bases]
        return np.fmax.reduce(np.concatenate([*single, np.concatenate(averaged) / _BY_AVERAGING]), initial=0)

    def best(self, known: Estimate | None) -> Estimate | None:
        """From whichever base gives the least error: one that has just been chosen may have few samples.

        `known` is the estimate from the present base.
        """
        return min(
            [known if known and choice == self.choice else self.estimate(choice) for choice in self.bases],
            key=lambda found: np.hypot(found.error, np.nan_to_num(found.bias)).max(),
            default=None,
        )
