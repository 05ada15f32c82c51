"""The bias that no level shows: a jump or a kink between the finest level's states and the true ones.

Where paths are few or lie close together, all levels can fall on one side of it, and agree. So the finest pair's
states are carried on along their difference, past where the true ones should lie, and are observed there.
A passage is such a jump too, wherever a path grazes its level or ends close to it, and no noise blurs that.
"""

import math
from typing import NamedTuple

import numpy as np

from ...paths.control import Control
from ...paths.steppers import Stepper
from ...systems.base import System
from ..base import Block, Record
from ..estimation.blocks import BlockMerger
from ..estimation.moments import Moments, Tally
from ..estimation.strata import PILOT
from ..sampled import Sampled, raise_if_halted
from .scale import Scale
from .terms import TimedPair, saved_times

JUMP_CHECK = -1  # in a block's task, in place of the paths of a sample
_PARTED = 0.25  # paths that differ by so much of their size say nothing of where the true one lies
_ROUNDING = 1e-12
_CHANCE = 3  # standard errors
_FORESEEN = 8  # in a wide cloud, so many times as many states cross an edge beyond a pair as within it, at most
_UNSEEN = 4  # events among paths that have parted, beside those that were seen


class Evidence(NamedTuple):
    """Of a hidden bias, each in the observable's unit."""

    moved: np.ndarray  # how far it moves beyond the fine state, other than in a straight line from the coarse one
    crossed: np.ndarray  # how far it moves between the two
    error: np.ndarray  # its range times the state's relative error
    # The above are 0 where the two paths have parted, and these elsewhere:
    scattered: np.ndarray  # how far it moves between the two
    parted: np.ndarray  # its range
    parted_together: np.ndarray  # its range, if the levels have parted while the samples on each stayed together


def _carried_on(system: System, coarse: np.ndarray, fine: np.ndarray, factor: float) -> np.ndarray:
    """The states fine + factor·(fine − coarse), from packed ones.

    Each copy's norm is carried on by itself. So a spin stays on its sphere, outside which an angle has no value.
    """
    if factor in (0, -1) or not len(fine):
        return system.unpack(coarse if factor else fine)
    with np.errstate(all="ignore"):
        algebra, packed = system.packing.algebra, (coarse, fine, fine + factor * (fine - coarse))
        parts = [algebra.fields_of(system.packing.unpack(columns)) for columns in packed]
        before, now, straight = (np.linalg.norm(X, axis=(-1, -2), keepdims=True) for X in parts)
        # Norms that differ by rounding alone are the same, and rounding must not lead outside.
        gain = np.where(np.abs(now - before) > _ROUNDING * now, now - before, 0)
        scale = (now + factor * gain) / straight * (1 - 2.0**-49)
        fields = parts[2] * np.where(np.isfinite(scale) & (scale > 0), scale, 1)
        return system.from_matrices(algebra.matrices(fields))


class ExtrapolatedPair(TimedPair):
    """A pair's own samples once more, each of which gives its `Evidence`."""

    def _batch(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Tally:
        study = self._study
        paths = self._run(stepper if study.system.noisy else stepper.without_ending(), False, samples, control)
        raise_if_halted(control)
        kept, size = np.flatnonzero(~paths.failed.any(axis=1)), study.system.packing.size
        both = paths.saved[:, :, :2].transpose(2, 1, 0, 4, 3)
        both = both.reshape(2, self.times, -1, both.shape[-1])[:, :, kept]
        coarse, fine = both[..., :size]

        def observed(factor: float) -> np.ndarray:
            """[time, observable, sample]"""
            states = _carried_on(study.system, coarse.reshape(-1, size), fine.reshape(-1, size), factor)
            values = study.observed.rough_values(states, np.repeat(saved_times(study, self.times), len(kept)))
            return values.reshape(len(values), self.times, len(kept)).swapaxes(0, 1)

        step, here = fine - coarse, observed(0)
        slope, moved = here - observed(-1), np.zeros_like(here)
        to_limit = 1 / (2.0 ** study.system.weak_order(stepper.scheme) - 1)
        for factor in {to_limit / 2, to_limit, 2 * to_limit, 1.0, 3.0, -2.0}:
            change = observed(factor) - here
            moved = np.fmax(moved, np.minimum(np.abs(change), np.abs(change - factor * slope)))

        apart, norm, spread = (np.abs(x).max(axis=2)[:, None] for x in (step, fine, fine - fine[:, :1]))
        relative = apart / np.maximum(norm, 1e-300)
        parted = relative > _PARTED
        parted_together = parted & (spread.max(axis=2, keepdims=True, initial=0) < apart / 2)
        error = to_limit * np.where(parted | (relative < 2.0**-52 * (16 + self.fine.steps)), 0, relative)
        reach = study.observed.rough_range[:, None]
        between = np.nan_to_num(np.abs(slope))
        undecided, changed = self._of_passages(both, parted, samples.start + kept)
        evidence = Evidence(
            moved=moved * ~parted + undecided,
            crossed=between * ~parted + changed,
            error=reach * error,
            scattered=between * parted,
            parted=reach * parted,
            parted_together=reach * parted_together,
        )
        moments = Moments.of(np.reshape(evidence, (len(evidence), self.times * len(reach), len(kept))))
        return Tally(len(samples), len(samples) - len(kept), np.zeros(1, np.int64), (moments,))

    def _of_passages(self, values: np.ndarray, parted: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Their `moved` and `crossed` [time, observable, sample], from values [level, time, sample, number]."""
        observed = self._study.observed
        if not (observed.passage_range.any() and len(samples)):
            return np.zeros(2)
        coarse, fine = values.reshape(2, -1, values.shape[-1])
        t, reach = np.repeat(saved_times(self._study, self.times), len(samples)), observed.passage_range[:, None]
        change = observed.of_values(fine, samples, t) - observed.of_values(coarse, samples, t)
        found = [reach * observed.undecided(coarse, fine, parted.ravel()), (reach > 0) * np.abs(change)]
        return np.reshape(found, (2, len(reach), self.times, len(samples))).swapaxes(1, 2)


class JumpBias:
    """The bias from jumps and kinks, checked on each pair that was once the finest. Values count by the `scale`.

    `population` is the number of different samples. If it is finite, one of them may decide the mean, so all are
    looked at that the pair has taken. Otherwise a pilot's are enough.
    """

    def __init__(self, study: Sampled, times: int, scale: Scale, population: float) -> None:
        self._study, self._times, self._scale, self._population = study, times, scale, population
        self._reach = scale.counted(np.tile(study.observed.rough_range + study.observed.passage_range, times))
        self._checks: dict[int, tuple[ExtrapolatedPair, BlockMerger]] = {}
        self.history: dict[int, np.ndarray] = {}  # of the bias[quantity], by level

    def _checked(self, flat: np.ndarray) -> np.ndarray:
        """[quantity]. Where noise decides a passage, the levels differ, and so show its bias themselves."""
        blurred = np.tile(self._study.observed.passages, self._times) & ~flat & self._study.system.noisy
        return (self._reach > 0) & ~blurred

    def plan(self, level: int, samples: int, flat: np.ndarray) -> bool:
        """For a pair with so many samples, and `flat` as for `bias`. Returns whether there is work."""
        if not self._checked(flat).any():
            return False
        if level not in self._checks:
            term = ExtrapolatedPair(self._study, self._times, level)
            nothing = Moments.of(np.empty((len(Evidence._fields), len(self._reach), 0)))
            empty = Tally(0, 0, np.zeros(1, np.int64), (nothing,))
            self._checks[level] = term, BlockMerger(term.schedule, empty, 0)
        merger = self._checks[level][1]
        merger.target = samples if np.isfinite(self._population) else PILOT
        return merger.finished < merger.target

    def take(self) -> Block | None:
        for level, (term, merger) in self._checks.items():
            if (samples := merger.take()) is not None:
                key = f"beyond/{level}/{samples.start}:{samples.stop}"
                return Block(key, (JUMP_CHECK, level, False, samples), len(samples) * term.seconds)
        return None

    def absorb(self, block: Block, record: Record) -> None:
        _, level, _, samples = block.task
        self._checks[level][1].absorb(samples, Tally.from_record(record))

    @property
    def blocks_left(self) -> int:
        return sum(merger.blocks_left for _, merger in self._checks.values())

    def work(self, finished: bool) -> np.ndarray:
        """Steps and nominal seconds."""
        total = np.zeros(2)
        for term, merger in self._checks.values():
            total += (merger.finished if finished else merger.target) * np.array([term.cost, term.seconds])
        return total

    def bias(self, flat: np.ndarray) -> np.ndarray:
        """[quantity], by the finest check so far. `flat` says where the finest pair shows no difference at all."""
        done = [(level, merger.total.moments[0]) for level, (_, merger) in self._checks.items()]
        if not (done := [(level, moments) for level, moments in done if moments.n]):
            return self._reach * (flat | np.isfinite(self._population))  # the levels have told nothing yet
        level, moments = done[-1]
        count, population = moments.n, self._population
        mean, spread = (
            Evidence(*self._scale.counted(values, moments.exponent))
            for values in (moments.mean, np.sqrt(moments.squares / count))
        )
        chance = _CHANCE * spread.moved * math.sqrt((1 - count / population) / count)
        bias = np.maximum(mean.moved - chance - _FORESEEN * mean.crossed, mean.parted_together)
        if np.isfinite(population):
            # Paths that err each in its own way still leave an error in the mean of so few.
            unseen = np.minimum(np.sqrt(mean.parted * self._reach), self._reach * math.sqrt(_UNSEEN / population))
            each = np.hypot.reduce([mean.moved, spread.moved, mean.scattered, spread.scattered, unseen])
            # And where the observable is flat, a narrow window may hold one of them.
            bias = np.max([bias, each / math.sqrt(population), mean.error * flat / population], axis=0)
        self.history[level] = bias = np.where(self._checked(flat), bias, 0)
        return bias
