"""Choosing an equilibrium's burn-in, length, paths and steps, round by round.

After each round, the first of these that applies decides the next one:

    a step has failed                     start again with shorter steps
    the paths remember their starts       double the burn-in, and the length with it
    the bias is clearly too large         start again with shorter steps
    the error is too large                lengthen the paths until the burn-in is a small part; then add paths

Blocks do not depend on the tolerance, so a run with a tighter one finds those that it shares in the store.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...paths.coupled import SUBSTEPS
from ..base import Block, Plan, PlanStatus, Record
from ..estimation.blocks import power_of_two
from ..sampled import Sampled
from . import result
from .accuracy import Accuracy
from .estimates import Estimates, Estimator
from .population import BURN_INS, Population
from .quantities import Quantities
from .result import Findings
from .settling import Doubt, Settling
from .sizes import Sizes
from .steps import Lags, Steps
from .sums import Columns

_MOST_HALVINGS, _MOST_FAILURES = 16, 8
_FOR_QUICK_SIGNALS = 2  # halvings, after which the steps resolve any turn of the state itself
# Without max_steps, these end a run: the steps h of a path that has not settled; the steps h and the nominal
# seconds after which paths that show no sign of mixing are given up; and all the steps that the tolerance needs.
_LONGEST, _FROZEN_LENGTH, _FROZEN_SECONDS, _MOST_STEPS = 2**23, 2**14, 3.0, 1e15
# Where so many times the work is needed, a round takes a part of it first, which may show a bias or a slow drift.
_FAR, _FIRST_PART = 16, 1 / 8


class Goal(NamedTuple):
    tolerances: np.ndarray  # of the entries and then the derived quantities; inf where there is none
    max_steps: int | None


class ToEquilibrium(Plan):
    def __init__(
        self, study: Sampled, quantities: Quantities, lags: Lags | None, steps: Steps, goal: Goal
    ) -> None:
        self._study, self._quantities, self._lags, self._goal = study, quantities, lags, goal
        stepper, self._columns = study.stepper(), Columns(quantities, lags.intervals + 1 if lags else 0)
        self._order = study.system.weak_order(stepper.scheme)
        self._estimator = Estimator(quantities, self._columns, self._order)
        self.sizes = Sizes.of(stepper, self._columns.count)
        self._population = Population(steps, self.sizes)
        self._found = Findings(Estimates.unknown(quantities, self._columns.lags))
        self._shortfall = math.inf  # of those findings: their largest error, in tolerances
        self._burn_in = self._spent = self._planned = self._failures = self._round = 0
        #: All the steps that the tolerance is foreseen to take, once the paths have settled.
        self.outlook: float | None = None
        #: Why it has stopped; "" if it has converged.
        self.reason: str | None = self._begin(self._population.steps, burn_in=0)

    def take(self) -> Block | None:
        return self._population.take() if self.reason is None else None

    def ahead(self) -> Iterator[Block]:
        if self.reason is not None or self.outlook is None:
            return iter(())
        population, steps = self._population, min(self.outlook, self._goal.max_steps or 2**62)
        return population.ahead(population.paths + (steps - self._planned) / (sum(SUBSTEPS) * population.length))

    def absorb(self, block: Block, record: Record) -> None:
        self._population.absorb(block, record)
        if not self._population.chains_left:
            with np.errstate(all="ignore"):
                self.reason = self._plan_round()

    @property
    def _steps_done(self) -> int:
        return self._spent + self._population.steps_done

    # Each of the following returns None if it has begun a round, and otherwise the `reason`.

    def _plan_round(self) -> str | None:
        population = self._population
        if population.failed:
            self._failures += 1
            if self._failures == _MOST_FAILURES:
                return f"steps fail even at h = {population.steps.h:.3g}. {self._study.system.failure_cause}"
            return self._refine(1)
        doubt, accuracy = self._assess()
        if self._study.wrong_equation:
            return "the scheme solves another equation"
        if doubt:
            return self._settle(doubt)
        if (hopeless := accuracy.out_of_reach()) is not None:
            return hopeless
        if halvings := accuracy.halvings(self._order):
            return self._refine(halvings)
        if accuracy.too_quick and population.steps.halvings < _FOR_QUICK_SIGNALS:
            return self._refine(1)
        return "" if accuracy.met else self._sample(accuracy.more_work)

    def _assess(self) -> tuple[Doubt | None, Accuracy]:
        """With the shortest burn-in after which the paths have settled, if there is one."""
        population, quantities = self._population, self._quantities
        sums, length = population.sums(), population.length
        solved_to = population.steps.stepper(self._study).solver.tolerance
        rounding = quantities.sensitivity * min(1e-4, max(1e-10, 100 * solved_to))
        rounding += 1e-14 * np.abs(quantities.reference)
        self._burn_in = max(self._burn_in, power_of_two(length) // BURN_INS)
        while True:
            settling = Settling(self._columns, sums, self._burn_in, length, rounding)
            if (doubt := settling.doubt()) is None or 8 * self._burn_in > length:
                break
            self._burn_in *= 2
        used = np.sum([own for octave, own in sums.items() if octave >= self._burn_in], axis=0)
        independent = population.paths * (length - self._burn_in) / self._burn_in
        estimates = self._estimator(used, population.steps.halvings, independent, settling.varies)
        accuracy = Accuracy(quantities, estimates, self._goal.tolerances, len(used), settling.varies)
        # What longer steps have found stands until these have done better.
        shortfall, h = math.inf if doubt else accuracy.shortfall, population.steps.h
        if h == self._found.h or shortfall <= self._shortfall or (accuracy.met and not doubt):
            self._found = Findings(estimates, h, self._burn_in * h, length * h, population.paths, doubt)
            self._shortfall = shortfall
        return doubt, accuracy

    def _settle(self, doubt: Doubt) -> str | None:
        length, seconds = self._population.length, self._steps_done / sum(SUBSTEPS) * self.sizes.seconds
        if self._goal.max_steps is None:
            if doubt.frozen and length >= _FROZEN_LENGTH and seconds >= _FROZEN_SECONDS:
                return "the paths show no sign of forgetting their starts"
            if length >= _LONGEST:
                return f"the paths have not forgotten their starts in {length:,} steps each"
        self._burn_in *= 2
        return self._grow(4 * self._burn_in, self.sizes.first_paths)

    def _refine(self, halvings: int) -> str | None:
        steps = self._population.steps
        if steps.halvings == _MOST_HALVINGS:
            return f"the bias has not vanished with steps as short as h = {steps.h:.3g}"
        halvings = min(halvings, _MOST_HALVINGS - steps.halvings)
        burn_in = 0 if self._population.failed else self._burn_in << halvings
        return self._begin(steps._replace(halvings=steps.halvings + halvings), burn_in)

    def _begin(self, steps: Steps, burn_in: int) -> str | None:
        self._spent, self._population = self._steps_done, Population(steps, self.sizes)
        # Products after the burn-in reach back by the longest lag, into the octave that is tested.
        reach = steps.between(self._lags) * (self._columns.lags - 1)
        self._burn_in = max(burn_in, self.sizes.first_length // 4, power_of_two(4 * reach - 1))
        return self._grow(4 * self._burn_in, self.sizes.first_paths)

    def _sample(self, factor: float) -> str | None:
        population, sizes, burn_in = self._population, self.sizes, self._burn_in
        wanted = factor * population.paths * (population.length - burn_in)  # steps h after the burn-in
        self.outlook = self._steps_done + sum(SUBSTEPS) * wanted * (1 - 1 / factor) * BURN_INS / (BURN_INS - 1)
        if self._goal.max_steps is None and not self.outlook <= _MOST_STEPS:
            return f"the tolerance takes about {self.outlook:.0e} steps, above the limit of {_MOST_STEPS:.0e}"
        wanted = min(wanted * (_FIRST_PART if factor > _FAR else 1), 2.0**62)
        full = max(BURN_INS * burn_in, sizes.full_length)
        if population.paths > sizes.first_paths or population.length >= full:
            full = population.length
        length = burn_in + wanted / sizes.first_paths
        if length <= full:
            return self._grow(length, sizes.first_paths, or_less=True)
        paths = wanted / (full - max(burn_in, full // BURN_INS))
        return self._grow(full, math.ceil(paths / sizes.chain) * sizes.chain, or_less=True)

    def _grow(self, length: float, paths: int, or_less: bool = False) -> str | None:
        """To at least this length; `or_less`, if no more fits within max_steps."""
        population, sizes = self._population, self.sizes
        room, end = (self._goal.max_steps or math.inf) - self._steps_done, population.length
        while end < length and (
            not or_less or population.steps_to(sizes.next_cut(end), sizes.first_paths) <= room
        ):
            end = sizes.next_cut(end)
        if or_less and (excess := population.steps_to(end, paths) - room) > 0:
            paths -= math.ceil(excess / (sum(SUBSTEPS) * end * sizes.chain)) * sizes.chain
        paths = sizes.first_paths if end < length else paths
        if not 0 < (steps := population.steps_to(end, paths)) <= room:
            reason = f"the next round would pass max_steps = {self._goal.max_steps:,}"
            return f"{reason}, and the tolerance takes about {self.outlook:.0e} steps" if or_less else reason
        population.grow(end, paths)
        self._planned, self._round = self._steps_done + steps, self._round + 1
        return None

    def status(self) -> PlanStatus:
        done, text = self._steps_done, f"round {self._round}"
        if self._found.doubt:
            text += f", not settled by t = {self._found.length:.3g}"
        elif math.isfinite(self._shortfall):
            text += f", error {self._shortfall:.3g} × the tolerance"
        if self.reason is not None:
            return PlanStatus(done, done, 0, text)
        foreseen = int(min(self.outlook or 0, self._goal.max_steps or 2**62))
        return PlanStatus(done, max(self._planned, foreseen), self._population.chains_left, text)

    def dataset(self) -> xr.Dataset:
        study, found = self._study, self._found
        notes = study.notes + (study.system.cautions([found.h]) if found.paths else [])
        if self.reason:
            notes.append(result.why_not_converged(study, self._quantities, found, self.reason, self._shortfall))
        return result.dataset(self._quantities, self._lags, found, self._steps_done, self.reason == "", notes)
