"""The antithetic multilevel estimator: a rung's weak error is the sum of the differences on all finer pairs.

Samples are added in rounds, each decided from finished rounds and step counts alone. With `accuracy`, rounds
work toward a fixed sequence of ever tighter goals, and the accuracy only says where to stop. A tighter one
therefore passes through the same rounds, and finds all their blocks in the store.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..base import Block, Plan, PlanStatus, Record
from ..estimation import allocation
from ..estimation.moments import Tally
from ..estimation.strata import STRATA, Difference, Pair
from .rungs import Estimate, ladder_dataset, named_levels, variable, weak_floor

if TYPE_CHECKING:
    from .study import Convergence

_TIGHTEN = 2**-0.25  # from one goal to the next: the cost grows by √2


class Multilevel(Plan):
    def __init__(self, study: "Convergence") -> None:
        self._study = study
        self._pairs = [Pair(study, level) for level in range(study.levels[0], study.reference)]
        self._mergers = [pair.mergers() for pair in self._pairs]
        self._cost = np.array([float(pair.cost) for pair in self._pairs])
        self._firsts = [level - study.levels[0] for level in study.levels]  # each rung's coarsest pair
        self._count = len(study.observed.names)
        self._goal, self._round, self._over = 1.0, 1, False
        self._foreseen = (
            self._counts("target") if study.accuracy else np.full((len(self._pairs), 1), study.samples)
        )

    @staticmethod
    def compute(study: "Convergence", halt: np.ndarray, level: int, forced: bool, samples: range) -> Tally:
        return Pair(study, level).compute(forced, samples, halt)

    def extent(self) -> tuple[int, int]:
        """The steps, and the bytes of the blocks' records, if every pair reaches `samples`."""
        cap = self._study.samples
        blocks = sum(2 * pair.schedule.count(0, cap // 2) for pair in self._pairs)
        return cap * sum(pair.cost for pair in self._pairs), blocks * (160 * self._count + 350)

    def take(self) -> Block | None:
        # The finest pairs first: their blocks are the longest, and should not be left for the end of a round.
        for pair, mergers in zip(self._pairs[::-1], self._mergers[::-1], strict=True):
            for forced, merger in enumerate(mergers):
                if (samples := merger.take()) is not None:
                    key = f"{pair.level}.{forced}/{samples.start}:{samples.stop}"
                    seconds = len(samples) * pair.cost * self._study.system.step_seconds
                    return Block(key, (pair.level, bool(forced), samples), seconds)
        return None

    def absorb(self, block: Block, record: Record) -> None:
        level, forced, samples = block.task
        self._mergers[level - self._pairs[0].level][forced].absorb(samples, Tally.from_record(record))
        if all(merger.finished == merger.target for mergers in self._mergers for merger in mergers):
            self._over = not self._next_round()
            self._round += not self._over

    def _counts(self, name: str) -> np.ndarray:
        return np.array([[getattr(merger, name) for merger in mergers] for mergers in self._mergers])

    def _differences(self) -> Difference:
        """Each field with a leading axis for the pair."""
        parts = [
            pair.difference(a.total, b.total) for pair, (a, b) in zip(self._pairs, self._mergers, strict=True)
        ]
        return Difference(*map(np.array, zip(*parts, strict=True)))

    def _rungs(self, found: Difference) -> tuple[Estimate, np.ndarray, np.ndarray]:
        """The rungs, and the reference's mean and its variance."""
        count, firsts = self._count, np.array(self._firsts)

        def tails(parts: np.ndarray) -> np.ndarray:
            return np.cumsum(parts[::-1, :count], axis=0)[::-1].T

        variance = found.variance.sum(axis=1)
        values, variances = tails(found.value), tails(variance)
        # Welch's rule: the uncertainties of the strata's variances add up in their sum.
        doubt = tails((found.variance**2 / found.support).sum(axis=1))
        rests_on = np.divide(variances**2, doubt, out=np.full_like(doubt, np.inf), where=doubt > 0)
        weak = Estimate(values[:, firsts], variances[:, np.maximum.outer(firsts, firsts)], rests_on[:, firsts])
        mean = found.value[0, count:] - found.value[1:, :count].sum(axis=0)
        return weak, mean, variance[0, count:] + variance[1:, :count].sum(axis=0)

    def _goals(self, found: Difference, accuracy: float) -> dict[tuple[int, int], float]:
        """The variance wanted of each rung that is short of this accuracy, and above rounding level."""
        weak, mean, _ = self._rungs(found)
        size = np.abs(weak.value)
        short = (weak.error > accuracy * size) & (size + weak.error > weak_floor(self._study, mean)[:, None])
        return {(self._firsts[k], int(o)): (accuracy * size[o, k]) ** 2 for o, k in np.argwhere(short)}

    def _next_round(self) -> bool:
        found, samples = self._differences(), self._counts("target")
        variance, accuracy = found.variance[..., : self._count], self._study.accuracy
        if accuracy is None:
            return self._grow(samples, allocation.split(samples, variance))
        capped = samples.sum(axis=1) >= self._study.samples
        if not (final := self._goals(found, accuracy)):
            return False
        self._foreseen = allocation.demand(samples, variance, self._cost, capped, final, cautious=False)
        while True:
            goals = self._goals(found, self._goal)
            if self._grow(samples, allocation.demand(samples, variance, self._cost, capped, goals, cautious=True)):
                return True
            if self._goal <= accuracy:
                return False
            self._goal *= _TIGHTEN

    def _grow(self, samples: np.ndarray, wanted: np.ndarray) -> bool:
        """Raise the targets toward `wanted`: to the end of a block, at most doubled, and within the cap."""
        for pair, mergers, have, want in zip(self._pairs, self._mergers, samples.tolist(), wanted, strict=True):
            extra = [
                pair.schedule.boundary(min(w, 2 * n)) - n if w > n else 0 for n, w in zip(have, want, strict=True)
            ]
            if sum(extra) > (room := self._study.samples - sum(have)):
                extra[1] = room * extra[1] // sum(extra)
                extra[0] = room - extra[1]
            for merger, more in zip(mergers, extra, strict=True):
                merger.target += more
        return bool((self._counts("target") > samples).any())

    def status(self) -> PlanStatus:
        finished, planned = self._counts("finished").sum(axis=1), self._counts("target").sum(axis=1)
        foreseen = planned if self._over else np.clip(self._foreseen.sum(axis=1), planned, self._study.samples)
        blocks = sum(merger.blocks_left for mergers in self._mergers for merger in mergers)
        text = f"round {self._round}, {finished.sum():,} samples"
        return PlanStatus(int(finished @ self._cost), int(foreseen @ self._cost), blocks, text)

    def dataset(self) -> xr.Dataset:
        study, count, found = self._study, self._count, self._differences()
        totals = [[merger.total for merger in mergers] for mergers in self._mergers]
        samples = np.array([[total.samples for total in pair] for pair in totals])
        steps = samples.sum(axis=1) * [pair.cost for pair in self._pairs]
        weak, mean, mean_variance = self._rungs(found)
        result = ladder_dataset(
            study, weak, None, mean, mean_variance, sum(t.dropped for pair in totals for t in pair)
        )
        if study.accuracy and self._over:
            for name, short in zip(
                study.observed.names, weak.error > study.accuracy * np.abs(weak.value), strict=True
            ):
                if short.any():
                    result.attrs["notes"].append(
                        f"Short of the accuracy {study.accuracy:g}: {name} on {named_levels(result, short)}, "
                        f"stopped by the cap of {study.samples:,} samples a pair or by rounding."
                    )
        result.attrs["samples_done"] = int(samples.sum())
        by_pair, by_stratum = ("pair", "observable"), ("pair", "stratum", "observable")
        variance = found.variance[..., :count]
        return result.assign_coords(
            pair=variable("pair", [pair.level for pair in self._pairs], "the coarser level of a pair"),
            stratum=variable("stratum", STRATA, "stratum"),
        ).assign(
            samples=variable("pair", samples.sum(axis=1), "samples done, both strata together"),
            stratum_samples=variable(by_stratum[:2], samples, "samples done"),
            difference=variable(
                by_pair, found.value[:, :count], "mean on the coarser level less that on the finer"
            ),
            difference_se=variable(by_pair, np.sqrt(variance.sum(axis=1)), "standard error of the difference"),
            variance=variable(by_stratum, variance * samples[..., None], "variance of one weighted sample"),
            kurtosis=variable(by_stratum, found.kurtosis[..., :count], "kurtosis of one weighted sample"),
            clips=variable(
                "pair", [pair[0].clips[0] for pair in totals], "clipped increments in ordinary samples"
            ),
            expected_clips=variable("pair", [p.expected_clips for p in self._pairs], "expected clips in a sample"),
            pair_steps=variable("pair", steps, "integrator steps spent on the pair"),
            steps=variable((), steps.sum(), "integrator steps spent"),
        )
