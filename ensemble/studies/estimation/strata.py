"""One pair of neighbouring levels: its samples, and the estimate of d = E φ(coarse) − E φ(fine) from them.

Rare samples with a clipped increment carry most of the variance, so they are a stratum of their own:

    d = (1 − p) μ + E[w D]

μ is the mean of the sample D over ordinary paths that have no clip. The expectation runs over paths forced to
have one, with the weight w = (expected clips) / (the path's own clips), and p = E[w] is the chance of a clip.
Counting ordinary paths with a clip as zeros has the same mean. But a run that meets none of them is then off
by p·μ, which its error bar does not show; taking p from the forced paths removes that error.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import ConvergenceError
from ...paths import twins
from ...paths.control import Control
from ...paths.path import Paths, failure
from ...paths.steppers import Stepper
from ...stepping.solver import Grid
from ..sampled import Sampled, raise_if_halted
from .blocks import BlockMerger, Schedule, batches
from .moments import Moments, Tally
from .rarity import HANDFUL

STRATA = ("no clip", "some clip")
PILOT = 64


class Difference(NamedTuple):
    """For each observable's D, and then for its mean on the fine level: [quantity] or [stratum, quantity]."""

    value: np.ndarray
    variance: np.ndarray  # each stratum's part in the variance of `value`
    kurtosis: np.ndarray


class Term(ABC):
    """One term of a multilevel sum, with samples of its own. `level` is its name in keys and messages.

    A sample takes `cost` steps, none finer than those of `fine`, and is observed at so many `times`.
    """

    stratified = False
    _members = 2  # a weighted quantity, and its weight
    _points = 1  # the starts in one sample

    def __init__(self, study: Sampled, level: int, fine: Grid, cost: int, times: int, overhead: float) -> None:
        runs = 1 + len(study.neighbours)
        self._study, self.level, self.fine, self.cost, self.times = study, level, fine, runs * cost, times
        self.seconds = runs * (cost * study.stepper().planned.step_seconds + overhead)  # of one sample, nominal
        self.schedule = Schedule(study.stepper().planned.group, self.seconds)

    @property
    @abstractmethod
    def weights(self) -> tuple[float, float]:
        """The largest weight of a sample in each stratum, or 0 where the stratum cannot hold a difference."""

    @property
    def _starts_to_meet(self) -> float:
        """A pilot that missed the few outliers in an array of starts would take the rest for all there is."""
        study = self._study
        return min(study.starts.turn, HANDFUL * study.observed.kurtosis_at_start) if study.starts else 0

    def mergers(self, cap: int) -> list[BlockMerger]:
        """One for each stratum, set to run its pilot. Together they take at most `cap` samples."""
        pilot = self.schedule.boundary(max(PILOT, math.ceil(self._starts_to_meet / self._points)))
        forced = min(pilot, cap // 2) if self.stratified else 0
        nothing = np.empty((2 * self.times * self._study.observed.count, self._members, 0))
        empty = Tally(0, 0, np.zeros(1, np.int64), (Moments.of(nothing),))
        return [
            BlockMerger(self.schedule, empty, min(pilot, cap - forced)),
            BlockMerger(self.schedule, empty, forced),
        ]

    def compute(self, forced: bool, samples: range, control: Control) -> Tally:
        stepper = self._study.stepper()
        # A large array gets more room: merging its moments takes as long as observing many samples.
        observed = self._study.observed
        width = self.times * (
            stepper.values * (1 + len(self._study.neighbours))
            + observed.count
            - 15 * observed.layout.array_entries // 16
        )
        parts = self._batches(stepper, samples, 48 * width)
        return functools.reduce(Tally.merged, (self._batch(stepper, forced, part, control) for part in parts))

    def _batches(self, stepper: Stepper, samples: range, sample_bytes: int) -> Iterator[range]:
        return batches(samples, stepper.group, sample_bytes, stepper.compiled)

    @abstractmethod
    def _batch(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Tally: ...

    @abstractmethod
    def difference(self, ordinary: Tally, forced: Tally, exponent: np.ndarray) -> Difference: ...


class Pair(Term):
    """The steps h and h/2."""

    def __init__(self, study: Sampled, level: int, h: float, times: int = 1, overhead: float = 0.0) -> None:
        self.coarse, fine = study.grid_for(h), study.grid_for(h / 2)
        super().__init__(study, level, fine, self._steps(study.stepper(), fine), times, overhead)
        self.expected_clips = twins.expected_clips(self.coarse, self.fine, study.system.noises)
        self.stratified = twins.stratified(self.coarse, self.fine, study.system.noises)

    def _steps(self, stepper: Stepper, fine: Grid) -> int:
        return twins.steps_per_sample(stepper, self.coarse, fine)

    @property
    def weights(self) -> tuple[float, float]:
        if self.stratified:
            return float(self.fine.steps > 1), self.expected_clips
        return float(self._study.random and (self.fine.steps > 1 or self.expected_clips > 0)), 0.0

    def _batch(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Tally:
        paths = self._run(stepper, forced, samples, control)
        raise_if_halted(control)
        clips, converged = paths.clips, ~paths.failed.any(axis=1)
        kept = np.flatnonzero(converged & (clips == 0) if self.stratified and not forced else converged)
        coarse, fine = self._observe(stepper, paths, kept, samples.start)
        weights = self.expected_clips / np.maximum(clips[kept], 1) if forced else np.ones(len(kept))
        weighted = np.concatenate([coarse - fine, fine]) * weights
        moments = Moments.of(np.stack(np.broadcast_arrays(weighted, weights), axis=1))
        return Tally(len(samples), int((~converged).sum()), np.array([clips.sum()], np.int64), (moments,))

    def _run(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Paths:
        study = self._study
        paths = twins.run_twins(stepper, self.coarse, self.fine, study.seed, samples, forced, control)
        raise_if_halted(control)
        if (failed := paths.failed).any() and stepper.solver.on_failure == "raise":
            i, path = np.argwhere(failed)[0]
            level, grid = (self.level + 1, self.fine) if path in twins.FINE else (self.level, self.coarse)
            place = f"on level {level}, in pair {self.level} and stratum {STRATA[forced]!r} "
            error = failure(stepper, samples[i], place, grid, failed[i, path])
            if not forced:
                raise error
            raise ConvergenceError(
                f"{error} In this stratum an increment is drawn at the clipping bound, {grid.bound:.1f} standard "
                "deviations out, which depends on the unit of time. With clipping=None there is no such stratum."
            )
        return paths

    def _observe(
        self, stepper: Stepper, paths: Paths, kept: np.ndarray, first: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means [quantity, sample] over the coarse paths of the kept samples, and over their fine ones."""
        final = paths.final
        owners, study = np.repeat(first + kept, final.shape[1]), self._study
        values = study.observed.of_values(final[kept].reshape(-1, final.shape[-1]), owners, study.t_end)
        values = values.reshape(len(values), len(kept), final.shape[1])
        return values[..., twins.coarse_paths(stepper)].mean(axis=-1), values[..., twins.FINE].mean(axis=-1)

    def difference(self, ordinary: Tally, forced: Tally, exponent: np.ndarray) -> Difference:
        """In units of 2**exponent[observable]."""
        units = np.tile(exponent, 2)[:, None] * [1, 0]
        plain, clipped = (tally.moments[0].in_units(units) for tally in (ordinary, forced))
        mu, variance = plain.average[:, 0], plain.covariance_of_mean(self._study.random)[:, 0, 0]
        value, rare = mu, np.zeros_like(mu)
        if self.stratified:
            # Forced paths that were dropped still count in the chance of a clip, as paths that add nothing.
            (weighted, p), c = clipped.average.T, clipped.covariance_of_mean(True)
            share = clipped.n / max(forced.samples, 1)
            value, variance = mu + share * (weighted - p * mu), (1 - share * p) ** 2 * variance
            rare = share**2 * np.maximum(c[:, 0, 0] - 2 * mu * c[:, 0, 1] + mu**2 * c[:, 1, 1], 0)
        return Difference(value, np.array([variance, rare]), np.array([plain.kurtosis, clipped.kurtosis])[..., 0])
