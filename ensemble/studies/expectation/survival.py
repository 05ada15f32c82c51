"""The survival curves of an expectation's first passages.

At the study's own times they are estimated as any mean is. Where those times are too few to draw a curve, a few
more paths on the finest level give one, once the means are done.
"""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...paths.control import Control
from ...paths.steppers import Stepper
from ..base import Block, Record
from ..estimation.blocks import BlockMerger, power_of_two
from ..estimation.moments import Moments, Tally
from ..sampled import Sampled, raise_if_halted
from ..survival import PASSAGE, SURVIVAL, passage_coords, survival_notes
from ..tolerances import Tolerance, tolerance_of
from ..variables import variable
from .terms import Base

SURVIVAL_CURVE = -2  # in a block's task, in place of the paths of a sample
_AT_THE_TIMES = {
    "survival": ("mean", SURVIVAL),
    "survival_se": ("mean_se", "standard error of the survival"),
    "survival_bias": ("bias", "estimated size of the survival's bias"),
}
SURVIVAL_NAMES = (*_AT_THE_TIMES, PASSAGE, "survival_curve", "survival_curve_se", "survival_time")
_INTERVALS = 64  # of a curve, at most
_FEWEST, _MOST = 512, 4096  # paths
_SHARE = 0.1  # of the steps so far


def _halvings(times: int) -> int:
    """From the study's intervals to the curve's."""
    return power_of_two(_INTERVALS / times).bit_length() - 1


class CurveTerm(Base):
    """Single paths on one level, of which only the shares that wait are taken, at each of the curve's times."""

    def __init__(self, study: Sampled, times: int, level: int) -> None:
        super().__init__(study, times << _halvings(times), level - _halvings(times), 1)

    def _batch(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Tally:
        observed, paths = self._study.observed, self.run(stepper, samples, control)
        raise_if_halted(control)
        kept = np.flatnonzero(~paths.failed.any(axis=1))
        rows = paths.saved[:, :, 0, self._study.system.packing.size :]  # [group, time, row, lane]
        accumulated = rows.transpose(0, 3, 1, 2).reshape(-1, *rows.shape[1:3])[kept]
        shares = np.concatenate(observed.waiting_shares(accumulated))
        return Tally(len(samples), len(samples) - len(kept), np.zeros(1, np.int64), (Moments.of(shares[:, None]),))


class Survival:
    def __init__(self, study: Sampled, times: int) -> None:
        self._study, self._times = study, times
        self._has_curve = bool(study.observed.waiting) and _halvings(times) > 0
        self._curve: tuple[int, CurveTerm, BlockMerger] | None = None

    def plan(self, level: int, cap: int, steps: int, max_steps: int | None) -> None:
        """For a run that has ended on this level after so many steps, and can take `cap` samples."""
        if not self._has_curve:
            return
        term = CurveTerm(self._study, self._times, level := max(level, _halvings(self._times)))
        samples = min(cap, _MOST, max(_FEWEST, power_of_two(_SHARE * steps / term.cost)))
        if max_steps is None or steps + samples * term.cost <= max_steps:
            nothing = Moments.of(np.empty((len(self._study.observed.waiting) * self._intervals, 1, 0)))
            merger = BlockMerger(term.schedule, Tally(0, 0, np.zeros(1, np.int64), (nothing,)), samples)
            self._curve = level, term, merger

    @property
    def _intervals(self) -> int:
        return self._times << _halvings(self._times)

    def take(self) -> Block | None:
        if self._curve is None or (samples := self._curve[2].take()) is None:
            return None
        level, term, _ = self._curve
        key = f"survival/{level}/{samples.start}:{samples.stop}"
        return Block(key, (SURVIVAL_CURVE, level, False, samples), len(samples) * term.seconds)

    def absorb(self, block: Block, record: Record) -> None:
        assert self._curve is not None
        self._curve[2].absorb(block.task[-1], Tally.from_record(record))

    @property
    def blocks_left(self) -> int:
        return self._curve[2].blocks_left if self._curve else 0

    @property
    def steps(self) -> int:
        """Those that are done."""
        return self._curve[2].finished * self._curve[1].cost if self._curve else 0

    def added_to(self, found: xr.Dataset, tolerance: Tolerance) -> xr.Dataset:
        """With the variables and the notes, for a result whose dimension `observable` runs over the entries."""
        observed = self._study.observed
        if not observed.waiting:
            return found
        variables = {
            name: variable(("time", PASSAGE), found[source].values[:, list(observed.waiting.values())], meaning)
            for name, (source, meaning) in _AT_THE_TIMES.items()
        }
        shares = variables["survival"].values
        shares.clip(0, 1, out=shares)  # a sum over levels may stray outside
        for name, share in zip(observed.waiting, shares[-1].tolist(), strict=True):
            # As if the paths that are left went on passing at the mean rate so far.
            mean = float(found["mean"].values[-1, observed.layout.places[name].start])
            shortfall = share * mean / (1 - share) if share != 1 else math.inf
            matters = shortfall > tolerance_of(tolerance, name) / math.sqrt(2)
            found.attrs["notes"] += survival_notes(name, share, self._study.t_end, shortfall if matters else 0)
        curve = self._curve_variables(variables) if self._has_curve else {}
        return found.assign_coords(passage_coords(observed)).assign(variables | curve)

    def _curve_variables(self, at_the_times: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
        share, error = np.full((2, self._intervals + 1, len(self._study.observed.waiting)), np.nan)
        share[0], error[0] = at_the_times["survival"].values[0], at_the_times["survival_se"].values[0]
        if self._curve and not self.blocks_left:
            moments = self._curve[2].total.moments[0]
            moments = moments.in_units(0 * moments.exponent)
            share[1:] = moments.average.reshape(-1, self._intervals).T
            unseen = self._study.random / max(moments.n, 1) ** 2  # so few paths may all have missed a rare passage
            variance = moments.covariance_of_mean(self._study.random) + unseen
            error[1:] = np.sqrt(variance).reshape(-1, self._intervals).T
        times, dims = self._study.t_end * (np.arange(len(share)) / self._intervals), ("survival_time", PASSAGE)
        return {
            "survival_time": variable("survival_time", times, "time"),
            "survival_curve": variable(dims, share, f"{SURVIVAL}, among a few on the finest level"),
            "survival_curve_se": variable(dims, error, "standard error of the survival curve"),
        }
