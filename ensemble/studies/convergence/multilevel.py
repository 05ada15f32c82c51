"""The antithetic multilevel estimator: a rung's weak error is the sum of the differences on all finer pairs.

With `accuracy`, rounds work toward a fixed sequence of ever tighter goals, and the accuracy only says where to
stop. A tighter one therefore passes through the same rounds, and finds all their blocks in the store.
"""

import numpy as np
import xarray as xr

from ...paths.control import Control
from ..base import Block, Plan, PlanStatus, Record
from ..estimation import allocation
from ..estimation.moments import Tally
from ..estimation.rarity import HANDFUL, joint_support
from ..estimation.rounds import Differences, Rounds
from ..estimation.strata import STRATA
from ..variables import variable
from .families import named_levels
from .ladder import Ladder
from .rungs import Estimate, Reference, ladder_dataset, scaled

_TIGHTEN = 2**-0.25  # from one goal to the next: the cost grows by √2
# A run tends to stop just when chance has lifted a rung, or shrunk its bar. That moves it by about twice the
# accuracy in standard errors, so none stops short of these, for a smooth and for a rough observable.
_LOOSEST, _LOOSEST_ROUGH = 0.2, 0.14
_PATIENCE = 8  # a doubtful bar is followed to goals so many times tighter than the accuracy


class Multilevel(Plan):
    def __init__(self, ladder: Ladder) -> None:
        study, self._pairs = ladder.study, [ladder.pair(k) for k in range(ladder.levels[0], ladder.reference)]
        self._ladder, self._rounds = ladder, Rounds(study, self._pairs, study.samples)
        self._firsts = [level - ladder.levels[0] for level in ladder.levels]  # each rung's coarsest pair
        self._count = len(study.observed.names)
        self._goal, self._round, self._over = 1.0, 1, False
        planned = self._rounds.planned
        self._foreseen = planned if ladder.accuracy else np.full((len(planned), 1), study.samples)

    @staticmethod
    def compute(ladder: Ladder, control: Control, level: int, forced: bool, samples: range) -> Tally:
        return ladder.pair(level).compute(forced, samples, control)

    def extent(self) -> tuple[int, int]:
        """The steps, and the bytes of the blocks' records, if every pair reaches `samples`."""
        cap, pairs = self._rounds.cap, self._rounds.pairs
        blocks = sum(2 * pair.schedule.count(0, cap // 2) for pair in pairs)
        return cap * sum(pair.cost for pair in pairs), blocks * (160 * self._count + 350)

    def take(self) -> Block | None:
        return self._rounds.take()

    def absorb(self, block: Block, record: Record) -> None:
        if self._rounds.absorb(block, record):
            self._over = not self._next_round()
            self._round += not self._over

    def _rungs(self, found: Differences) -> tuple[Estimate, Reference]:
        count, firsts = self._count, np.array(self._firsts)

        def tails(parts: np.ndarray) -> np.ndarray:
            return np.cumsum(parts[::-1, :count], axis=0)[::-1].T

        variance = found.variance.sum(axis=1)
        values, variances = tails(found.value), tails(variance)
        rests_on = joint_support(variances, tails((found.variance**2 / found.support).sum(axis=1)))
        covariance = variances[:, np.maximum.outer(firsts, firsts)]
        mean = found.value[0, count:] - found.value[1:, :count].sum(axis=0)
        return (
            Estimate(values[:, firsts], covariance, rests_on[:, firsts], found.exponent),
            Reference(mean, variance[0, count:] + variance[1:, :count].sum(axis=0)),
        )

    def _next_round(self) -> bool:
        rounds, accuracy = self._rounds, self._ladder.accuracy
        found, samples = rounds.differences(), rounds.planned
        variance = found.variance[..., : self._count]
        if accuracy is None:
            return rounds.grow(allocation.split(samples, variance))
        if rounds.grow(np.where(found.thin, 2 * samples, 0)):
            return True

        weak, reference = self._rungs(found)
        size, error, exponent = np.abs(weak.value), weak.error, weak.exponent
        floor = self._ladder.weak_floor(scaled(reference.mean, exponent))
        real = scaled(size + error, exponent) > floor[:, None]
        capped = samples.sum(axis=1) >= rounds.cap

        def demand(goal: float, cautious: bool) -> np.ndarray:
            short = np.argwhere(real & (error > goal * size))
            goals = {(self._firsts[k], int(o)): (goal * size[o, k]) ** 2 for o, k in short}
            return allocation.demand(samples, variance, rounds.cost, capped, goals, cautious)

        accuracy = min(accuracy, _LOOSEST_ROUGH if found.rough.any() else _LOOSEST)
        if (real & (weak.support < HANDFUL)).any():
            accuracy /= _PATIENCE
        if not (real & (error > accuracy * size)).any():
            return False
        self._foreseen = demand(self._ladder.accuracy or accuracy, cautious=False)
        while not rounds.grow(demand(self._goal, cautious=True)):
            if self._goal <= accuracy:
                return False
            self._goal *= _TIGHTEN
        return True

    def status(self) -> PlanStatus:
        rounds = self._rounds
        finished, planned = rounds.finished.sum(axis=1), rounds.planned.sum(axis=1)
        foreseen = planned if self._over else np.clip(self._foreseen.sum(axis=1), planned, rounds.cap)
        text = f"round {self._round}, {finished.sum():,} samples"
        return PlanStatus(int(finished @ rounds.cost), int(foreseen @ rounds.cost), rounds.blocks_left, text)

    def _shortfalls(self, weak: Estimate) -> list[str]:
        ladder = self._ladder
        if not (ladder.accuracy and self._over):
            return []
        shorts = zip(ladder.study.observed.names, weak.error > ladder.accuracy * np.abs(weak.value), strict=True)
        levels = np.array(ladder.levels)
        return [
            f"Short of the accuracy {ladder.accuracy:g}: {name} on {named_levels(levels[short])}, "
            f"stopped by the cap of {self._rounds.cap:,} samples a pair or by rounding."
            for name, short in shorts
            if short.any()
        ]

    def dataset(self) -> xr.Dataset:
        count, found = self._count, self._rounds.differences()
        pairs, totals = self._pairs, self._rounds.totals
        samples = np.array([[total.samples for total in pair] for pair in totals])
        steps = samples.sum(axis=1) * [pair.cost for pair in pairs]
        weak, reference = self._rungs(found)
        dropped = sum(total.dropped for pair in totals for total in pair)
        result = ladder_dataset(self._ladder, weak, reference, None, dropped)
        result.attrs["notes"] += self._shortfalls(weak)
        result.attrs["samples_done"] = int(samples.sum())
        by_pair, by_stratum = ("pair", "observable"), ("pair", "stratum", "observable")
        variance = found.variance[..., :count]
        difference = scaled(found.value[:, :count].T, found.exponent).T
        difference_se = scaled(np.sqrt(variance.sum(axis=1)).T, found.exponent).T
        of_one = scaled((variance * samples[..., None]).T, 2 * found.exponent).T
        return result.assign_coords(
            pair=variable("pair", [pair.level for pair in pairs], "the coarser level of a pair"),
            stratum=variable("stratum", STRATA, "stratum"),
        ).assign(
            samples=variable("pair", samples.sum(axis=1), "samples done, both strata together"),
            stratum_samples=variable(by_stratum[:2], samples, "samples done"),
            difference=variable(by_pair, difference, "mean on the coarser level less that on the finer"),
            difference_se=variable(by_pair, difference_se, "standard error of the difference"),
            variance=variable(by_stratum, of_one, "variance of one weighted sample"),
            kurtosis=variable(by_stratum, found.kurtosis[..., :count], "kurtosis of one weighted sample"),
            clips=variable(
                "pair", [pair[0].clips[0] for pair in totals], "clipped increments in ordinary samples"
            ),
            expected_clips=variable("pair", [p.expected_clips for p in pairs], "expected clips in a sample"),
            pair_steps=variable("pair", steps, "integrator steps spent on the pair"),
            steps=variable((), steps.sum(), "integrator steps spent"),
        )
