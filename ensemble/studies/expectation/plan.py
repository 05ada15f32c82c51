"""Choosing an expectation's levels and samples, round by round.

Rounds work toward ever tighter goals for the standard error and the bias. The tolerance and `max_steps` only say
where to stop, so a run that asks for more passes through the same rounds, and finds their blocks in the store.
Only the rounds that test a doubtful error bar, once the tolerance is met, are a run's own.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
import xarray as xr

from ...noise import clipping
from ...validation.checks import MAX_SAMPLES
from ..base import Block, Plan, PlanStatus, Record
from ..estimation import allocation
from ..sampled import Sampled
from ..tolerances import Tolerance, tolerance_text
from . import costs, result
from .bias import JUDGES
from .choosing import BaseChooser
from .levels import Estimate, Levels
from .scale import Scale
from .scrutiny import Scrutiny
from .survival import SURVIVAL_CURVE, Survival
from .terms import grid_of
from .units import UNIT_KEY, key_prefix

# From one goal to the next, after so many nominal seconds: short rounds are all latency, and long ones overshoot.
_TIGHTEN = ((0.3, 2**-0.125), (0.01, 2**-0.25), (0.0, 2**-0.5))
# Pairs below the base go on with these parts of the sum's work: the last may show a bias, and any may prove cheap.
_LAST_SHARE, _SHARE = 0.06, 0.01
_FURTHEST, _OVERSHOOT = 16, 1.1  # blocks are foreseen up to such multiples of the work so far, and of all
_HARDEST = 32  # the quantities that decide where samples go
_FAILURES, _STALLED = 20, 14  # levels
_FAIR_TRY = 0.1  # nominal seconds, before a tolerance is found to be beyond the limits
# Heavy tails are pursued with so many times the work that first met the tolerance, or so many nominal seconds.
_TAIL_FACTOR, _TAIL_SECONDS = 3, 0.05
_CHAOTIC = (
    f"the differences between levels have not shrunk over {_STALLED} levels. "
    "A single chaotic path has no limit in double precision; give it uncertain starts with initial"
)
_ON_THE_EDGE = (
    f"over {_STALLED} levels, a jump or a kink of an observable has stayed within the state's own error. "
    "The path ends right on it, or is chaotic; move the threshold, or give it uncertain starts with initial"
)


def _stalled(differences: np.ndarray) -> bool:
    sizes = np.abs(differences).max(axis=1)
    earlier = sizes[-_STALLED - JUDGES : -_STALLED]
    return len(earlier) == JUDGES and sizes[-JUDGES:].max() > earlier.max() / 4


class ToTolerance(Plan):
    """It takes the steps of the study `in_own_unit`, unless a store was begun with those of the study as given."""

    def __init__(
        self, study: Sampled, in_own_unit: Sampled, times: int, tolerance: Tolerance, max_steps: int | None
    ) -> None:
        self._as_given, self._times, self._tolerance, self._max_steps = study, times, tolerance, max_steps
        self._scale = Scale(study.observed.layout, tolerance)
        self._step_seconds = study.stepper().planned.step_seconds
        self._enough, self._scrutiny = self._scale.enough, Scrutiny(study, self._scale)
        self._begin(in_own_unit)

    def _begin(self, study: Sampled) -> None:
        self._study, self._prefix = study, key_prefix(study.solver)
        self._levels = Levels(study, self._times, self._scale)
        self._survival = Survival(study, self._times)
        self._chooser = BaseChooser(self._levels)
        self._first, self._goal, self._round = self._levels.coarsest, math.inf, 0
        self._now: Estimate | None = None
        self._reason: str | None = None  # why it has stopped; "" if it has converged
        self.outlook: costs.Outlook | None = None
        self._left_for_tails: float | None = None  # nominal seconds
        self._advance()

    def resume(self, keys: Collection[str]) -> None:
        """Release 1.1.0 clipped in the user's unit of time, and its stores go on so."""
        if self._prefix and keys and not any(key.startswith(UNIT_KEY) for key in keys):
            self._begin(self._as_given)

    def take(self) -> Block | None:
        """A block whose task starts with whether it is stepped in the study's own unit."""
        if (block := (self._levels if self._reason is None else self._survival).take()) is None:
            return None
        return self._in_unit(block)

    def ahead(self) -> Iterator[Block]:
        """The work grows like 1/goal², and the last round passes the tolerance by a little."""
        if self._reason is not None or not self._enough < self._goal < math.inf:
            return iter(())
        factor = min(_FURTHEST, _OVERSHOOT * min(_FURTHEST, self._goal / self._enough) ** 2)
        return map(self._in_unit, self._levels.ahead(min(factor, (self._max_steps or math.inf) / self.work[0])))

    def _in_unit(self, block: Block) -> Block:
        return block._replace(key=self._prefix + block.key, task=(bool(self._prefix), *block.task))

    def absorb(self, block: Block, record: Record) -> None:
        own = block._replace(key=block.key.removeprefix(self._prefix), task=block.task[1:])
        if own.task[0] == SURVIVAL_CURVE:
            self._survival.absorb(own, record)
        elif self._levels.absorb(own, record):
            self._advance()

    @property
    def work(self) -> tuple[int, float]:
        """The steps and nominal seconds up to the end of this round."""
        return self._levels.work(finished=self._reason is not None)

    @property
    def ended(self) -> bool:
        return self._reason is not None

    @property
    def converged(self) -> bool:
        return self._reason == ""

    @property
    def progress(self) -> tuple[int, bool]:
        """It changes whenever a round ends."""
        return self._round, self.ended

    @property
    def tolerance_text(self) -> str:
        return tolerance_text(self._tolerance)

    @property
    def outlook_is_beyond_limits(self) -> bool:
        return self.outlook is not None and not self.outlook.samples <= MAX_SAMPLES

    def _advance(self) -> None:
        levels = self._levels
        levels.retire()
        self._met = False  # whether the estimate is within the tolerance, though more rounds may test it
        with np.errstate(over="ignore", invalid="ignore"):
            self._now = None if levels.choice is None else levels.estimate(levels.choice)
            # Before the next round is planned, in case that does not fit.
            fallback = levels.best(self._now)
            self._reason = self._plan_round()
        if self._reason is None and self._max_steps is not None and levels.work()[0] > self._max_steps:
            self._reason = f"the next round would pass max_steps = {self._max_steps:,}"
            if self.outlook and self._max_steps < self.outlook.steps < math.inf:
                self._reason += f", and the tolerance takes about {self.outlook.steps:.0e} steps"
        if self._met and self._reason is not None:
            self._reason = ""
        if self._reason != "":
            self._now = fallback
        self._round += self._reason is None
        if self._reason is not None and self._now is not None:
            finest = max([self._now.base_term.level, *(pair.level + 1 for pair in self._now.pair_terms)])
            self._survival.plan(finest, levels.cap, self.work[0], self._max_steps)

    def _plan_round(self) -> str | None:
        """Returns None if it has, "" if the tolerance is met, and otherwise the reason to stop short."""
        levels, now = self._levels, self._now
        if now is None:
            if levels.coarsest - self._first >= _FAILURES or not levels.allows(levels.coarsest):
                return f"steps fail on every level down to h = {levels.step(levels.coarsest - 1):g}"
            levels.start_from((levels.coarsest, 1 + self._study.system.noisy))
            return None
        if len(now.pair_terms) < JUDGES:
            return self._refine()
        if self._study.wrong_equation:
            return "the scheme solves another equation"
        if levels.check_jumps(now):
            return None
        worst = np.maximum(now.error, now.bias)
        self._met = bool(worst.max() <= self._enough)
        worst *= self._scrutiny.margin(now)
        if worst.max() <= self._enough:
            return None if self._pursue_doubts(now) else ""
        if not np.isfinite(worst).all() or (worst <= np.maximum(self._enough, now.rounding)).all():
            return "the tolerance is below the rounding error"
        self.outlook = costs.outlook(now, self._enough, levels.order, self._step_seconds, levels.population)
        if self.outlook_is_beyond_limits and self._max_steps is None and levels.work()[1] > _FAIR_TRY:
            return f"it takes about {self.outlook.samples:.0e} samples, above the limit of {MAX_SAMPLES:.0e}"
        if (choice := self._chooser.cheapest(now)) == levels.choice:
            return self._tighten(now)
        return None if levels.start_from(choice) else self._tighten(levels.estimate(choice))

    def _pursue_doubts(self, now: Estimate) -> bool:
        """Returns whether that takes another round."""
        levels, before = self._levels, self._levels.work()[1]
        if levels.double(self._scrutiny.for_rare_starts(now)):
            return True
        if self._left_for_tails is None:
            self._left_for_tails = max(_TAIL_FACTOR * before, _TAIL_SECONDS)
        more = self._left_for_tails > 0 and levels.double(self._scrutiny.for_tails(now))
        self._left_for_tails -= levels.work()[1] - before
        return more

    def _refine(self) -> str | None:
        if not self._levels.allows(self._levels.finest + 1):
            return "a finer level would pass the limit on the steps or the draws of one path"
        self._levels.refine()
        return None

    def _tighten(self, now: Estimate) -> str | None:
        levels, judged = self._levels, now.judged
        assert judged is not None
        error, bias = (np.where(part > now.rounding, part, 0) for part in (now.error, now.bias))
        if (reached := max(error.max(), bias.max())) <= self._goal:
            self._goal = reached * next(factor for after, factor in _TIGHTEN if levels.work()[1] >= after)
        short = bias > self._goal
        if (short & (judged.least > self._goal / 2)).any():
            return _CHAOTIC if _stalled(now.pairs.value[:, short]) else self._refine()
        if (short & (now.missed > self._goal / 2)).any():
            return self._refine()
        if (hidden := short & (now.hidden > self._goal)).any():
            history = np.array(list(levels.jumps.history.values()))
            return _ON_THE_EDGE if _stalled(history[:, hidden[-history.shape[1] :]]) else self._refine()
        if self._grow(
            now, error, doubtful=(judged.parts + now.missed)[:, short].max(axis=1, initial=0) > self._goal
        ):
            return None
        return f"a level has reached the limit of {levels.cap:,} samples"

    def _grow(self, now: Estimate, error: np.ndarray, doubtful: np.ndarray) -> bool:
        """Toward the goal for the `error`, and on those of the last pairs that leave the bias `doubtful`."""
        levels, first = self._levels, now.first
        samples, variance, seconds = (
            np.concatenate([getattr(now.base, name), getattr(now.pairs, name)[first:]])
            for name in ("samples", "variance", "seconds")
        )
        goals = {
            (0, int(q)): self._goal**2
            for q in np.argsort(-error, kind="stable")[:_HARDEST]
            if error[q] > self._goal
        }
        wanted = allocation.demand(
            samples, variance, seconds, samples.sum(axis=1) >= levels.cap, goals, cautious=True
        )

        have = now.pairs.samples.sum(axis=1)
        shares = np.append(np.full(len(have) - 1, _SHARE), _LAST_SHARE) * (np.arange(len(have)) < first)
        totals = shares * (wanted.sum(axis=1) @ seconds) / now.pairs.seconds
        totals[-JUDGES:] = np.maximum(totals[-JUDGES:], 1.5 * doubtful * have[-JUDGES:])
        hardest = now.pairs.of_one[-JUDGES:].max(axis=0).argsort(kind="stable")[-_HARDEST:]
        spread = allocation.split(now.pairs.samples, now.pairs.variance[..., hardest])
        pairs = spread * (totals / (2 * have) * (totals > have))[:, None]
        pairs[first:] = np.maximum(pairs[first:], wanted[1:])
        return levels.bases[now.base_term.level, now.base_term.paths].grow(wanted[:1]) | levels.pairs.grow(pairs)

    def status(self) -> PlanStatus:
        done, over = self._steps_done, self._reason is not None
        foreseen = min(self.outlook.steps if self.outlook else 0, self._max_steps or 2**62)
        text = f"round {self._round}"
        if self._now is not None and self._now.judged is not None:
            text += f", error {self._worst_error(self._now)}"
        steps = done if over else max(self.work[0], int(foreseen))
        return PlanStatus(done, steps, (self._survival if over else self._levels).blocks_left, text)

    @property
    def _steps_done(self) -> int:
        return self._levels.work(finished=True)[0] + self._survival.steps

    def _worst_error(self, now: Estimate) -> str:
        """That which is largest for its tolerance."""
        layout, errors = self._study.observed.layout, np.hypot(now.error, now.bias)
        error = f"{self._scale.plain(errors)[(worst := errors.argmax())]:.1e}"
        if not isinstance(self._tolerance, Mapping):
            return error
        name = layout.per_entry(layout.forms)[worst % layout.count]
        return f"{error} for {name}" if name in layout.names else "0"

    @cached_property
    def _start(self) -> np.ndarray | None:
        return result.means_at_start(self._study)

    def dataset(self) -> xr.Dataset:
        levels, now = self._levels, self._now
        with np.errstate(over="ignore", invalid="ignore"):
            doubtful = self._scrutiny.doubtful(now) if now else None
        found = result.dataset(self._study, self._times, now, self._scale, self._start, doubtful)
        found["steps"][()], found["converged"][()] = self._steps_done, self._reason == ""
        notes = found.attrs["notes"]
        if self._reason:
            known = np.isfinite(np.hypot(found["mean_se"].values, found["bias"].values)).all()
            error = f"Its error is about {self._worst_error(now)}" if now and known else "Its error is not known"
            tolerance = tolerance_text(self._tolerance)
            notes.append(f"Not converged to the tolerance {tolerance}: {self._reason}. {error}.")
        lost = clipping.lost_variance(grid_of(self._study, self._times, levels.finest).bound) if self._met else 0
        if lost > clipping.TOLERATED:
            notes.append(
                f"Doubtful: clipping takes {lost:.1%} of the noise's variance on the finest level, which the bias "
                "may not show. This store keeps the clipping that it was begun with; run the study into a new one."
            )
        if levels.coarsest > self._first:
            notes.append(
                f"Too coarse: some steps failed at h = {levels.step(levels.coarsest - 1):g}, "
                "so no sample with that step or a longer one is used."
            )
        found = self._survival.added_to(found, self._tolerance)
        return self._study.observed.layout.split(found, result.JOINS)
