"""What each level of a ladder costs, and how well it keeps the spectrum, from a few paths on that level alone."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from ...operating_system.processes import work_clock
from ...paths.control import Control
from ...paths.path import Noise, follow
from ...paths.steppers import Stepper
from ...stepping.carry import EVALUATIONS, FAILED, Carry
from ...stepping.solver import Grid
from ..base import SECONDS, Block, Plan, PlanStatus, Record
from ..estimation.blocks import power_of_two
from ..sampled import raise_if_halted
from ..variables import variable
from .ladder import Ladder

KEY = "costs"
_MOST_PATHS, _SHARE, _ENTRIES = 256, 64, 2**20
_TIMED_SECONDS = 3e-4, 5e-3
_NAMES = "evaluations", "casimir_drift", SECONDS


def measure(ladder: Ladder, control: Control, samples: range) -> Record:
    study = ladder.study
    system, stepper = study.system, study.stepper()
    before = system.invariants(study.starts_of(samples))
    found: list[tuple[float, ...]] = []
    # Short paths run more often than the means need, so that they can be timed.
    duration = float(np.clip(study.samples * ladder.sample_seconds / 1000, *_TIMED_SECONDS))
    for grid in ladder.grids[:-1]:
        enough = min(duration / (grid.steps * stepper.step_seconds), _ENTRIES / system.packing.size)
        carry = stepper.start(samples)
        rows = np.tile(carry.rows, (max(1, int(enough / len(samples))) if stepper.compiled else 1, 1, 1, 1))
        one_group, repeated = Carry(rows[:1], range(carry.lanes)), Carry(rows, range(len(rows) * carry.lanes))
        idle = min(_timed(stepper, grid, study.seed, one_group, 0, control) for _ in range(1 + (not found)))
        seconds = max(_timed(stepper, grid, study.seed, repeated, grid.steps, control) - idle, idle / 10)
        raise_if_halted(control)
        carry = Carry(rows, samples)
        if not (kept := carry.status(FAILED)[:, 0] == 0).any():
            found.append((np.nan,) * 3)
            continue
        after = system.invariants(system.unpack(carry.values[kept, 0, : system.packing.size]))
        drift = np.abs(after - before[kept]).max(axis=1)
        found.append((carry.status(EVALUATIONS)[kept].mean(), drift.mean(), seconds / len(repeated.samples)))
    return dict(zip(_NAMES, np.array(found).T, strict=True))


def _timed(stepper: Stepper, grid: Grid, seed: int, carry: Carry, steps: int, control: Control) -> float:
    started = work_clock()
    follow(stepper, grid, Noise.of_paths(seed, grid.h), carry, np.array([0, steps]), control)
    return work_clock() - started


def seconds_of(rungs: xr.Dataset) -> np.ndarray:
    """The measured seconds of one path on these rungs of one point, or NaN if the result has lost them."""
    seconds = rungs.encoding.get(SECONDS)
    try:
        return seconds.sel({dim: rungs[dim].values for dim in seconds.dims}).values  # type: ignore[union-attr]
    except (AttributeError, KeyError, ValueError):
        return np.full(rungs.sizes["h"], np.nan)


class WithCosts(Plan):
    """An estimator's plan, and one block more."""

    def __init__(self, estimator: Plan, ladder: Ladder) -> None:
        study, self._estimator = ladder.study, estimator
        stepper = study.stepper()
        wanted = power_of_two(min(_MOST_PATHS, study.samples / _SHARE, _ENTRIES / study.system.initial.size))
        self._paths = min(study.samples, max(wanted, study.system.cost.group))
        seconds = self._paths * sum(grid.steps for grid in ladder.grids[:-1]) * stepper.step_seconds
        self._waiting = [Block(f"{KEY} of {self._paths}", (KEY, range(self._paths)), seconds)]
        self._found: Record = dict.fromkeys(_NAMES, np.full(len(ladder.levels), np.nan))

    def resume(self, keys: Collection[str]) -> None:
        self._estimator.resume(keys)

    def take(self) -> Block | None:
        return self._estimator.take() or (self._waiting.pop() if self._waiting else None)

    def absorb(self, block: Block, record: Record) -> None:
        if block.task[0] == KEY:
            self._found |= record
        else:
            self._estimator.absorb(block, record)

    def status(self) -> PlanStatus:
        status = self._estimator.status()
        return status._replace(
            blocks_ready=max(status.blocks_ready, int(np.isnan(self._found["evaluations"]).all()))
        )

    def dataset(self) -> xr.Dataset:
        of_paths = f"mean of {self._paths:,} paths"
        meanings = (
            f"evaluations of Psi in a path, {of_paths}",
            f"largest departure of an eigenvalue at t_end, {of_paths}",
            "seconds of one core for a path, as measured",
        )
        parts = zip(_NAMES, meanings, strict=True)
        return self._estimator.dataset().assign(
            {name: variable("h", self._found[name], text) for name, text in parts}
        )
