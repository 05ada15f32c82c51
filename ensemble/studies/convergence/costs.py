"""What each level of a ladder costs, and how well it keeps the spectrum, from a few paths on that level alone."""

import numpy as np
import xarray as xr

from ...paths.control import Control
from ...paths.path import follow
from ...paths.steppers import by_sample
from ...schemes.kernel import EVALUATIONS, FAILED
from ..base import Block, Plan, PlanStatus, Record
from ..estimation.blocks import power_of_two
from ..sampled import raise_if_halted
from ..variables import variable
from .ladder import Ladder

KEY = "costs"
_MOST_PATHS, _SHARE, _ENTRIES = 256, 64, 2**20


def measure(ladder: Ladder, control: Control, samples: range) -> Record:
    study = ladder.study
    system, stepper = study.system, study.stepper()
    before, found = system.spectrum(study.starts_of(samples)), []
    for grid in ladder.grids[:-1]:
        x, status = stepper.start(len(samples), 1)
        follow(stepper, grid, study.seed, 0, x, status, np.array([0, grid.steps]), control, len(samples))
        raise_if_halted(control)
        status = by_sample(status, len(samples))[:, 0]
        if not (kept := status[:, FAILED] == 0).any():
            found.append((np.nan, np.nan))
            continue
        after = system.spectrum(system.unpack(by_sample(x, len(samples))[kept, 0]))
        found.append((status[kept, EVALUATIONS].mean(), np.abs(after - before[kept]).max(axis=(1, 2)).mean()))
    return dict(zip(("evaluations", "drift"), np.array(found).T, strict=True))


class WithCosts(Plan):
    """An estimator's plan, and one block more."""

    def __init__(self, estimator: Plan, ladder: Ladder) -> None:
        study, self._estimator = ladder.study, estimator
        stepper = study.stepper()
        wanted = power_of_two(min(_MOST_PATHS, study.samples / _SHARE, _ENTRIES / study.system.initial.size))
        self._paths = min(study.samples, max(wanted, study.system.group))
        seconds = self._paths * sum(grid.steps for grid in ladder.grids[:-1]) * stepper.step_seconds
        self._waiting = [Block(f"{KEY} of {self._paths}", (KEY, range(self._paths)), seconds)]
        self._found: Record = dict.fromkeys(("evaluations", "drift"), np.full(len(ladder.levels), np.nan))

    def take(self) -> Block | None:
        return self._estimator.take() or (self._waiting.pop() if self._waiting else None)

    def absorb(self, block: Block, record: Record) -> None:
        if block.task[0] == KEY:
            self._found = record
        else:
            self._estimator.absorb(block, record)

    def status(self) -> PlanStatus:
        status = self._estimator.status()
        return status._replace(blocks_ready=max(status.blocks_ready, int(np.isnan(self._found["drift"]).all())))

    def dataset(self) -> xr.Dataset:
        of_paths = f"mean of {self._paths:,} paths"
        return self._estimator.dataset().assign(
            evaluations=variable("h", self._found["evaluations"], f"evaluations of Psi in a path, {of_paths}"),
            casimir_drift=variable(
                "h", self._found["drift"], f"largest departure of an eigenvalue at t_end, {of_paths}"
            ),
        )
