"""Going on from the end of an earlier result."""

import json
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...errors import EnsembleWarning, InputError
from ...systems.base import System


class EarlierLeg(NamedTuple):
    states: np.ndarray  # [sample, …]
    t_end: float
    seed: int | None
    steps: float  # since the time 0

    def warn_if_noise_returns(self, seed: int, first_step: int) -> None:
        if seed == self.seed and first_step < self.steps - 0.5:
            warnings.warn(
                f"this leg would meet the same noise again: it starts at step {first_step:,}, and the result in "
                f"initial ran to step {self.steps:,.0f} with the same seed. A step's noise follows from its "
                "number since the time 0, so a longer h or an earlier t_start needs another seed.",
                EnsembleWarning,
                stacklevel=5,
            )


def earlier_leg(result: xr.Dataset, system: System) -> EarlierLeg:
    if "state" not in result.data_vars or "failed_at" not in result.data_vars:
        raise InputError(
            "initial is a result without states. It must be one of Trajectories, run with save_states."
        )
    if not result.attrs.get("complete", 1):
        raise InputError("initial is the result of a run that has not ended. Run its study again to finish it.")
    state = result["state"]
    time = "state_time" if "state_time" in state.coords else "time"
    if time in state.dims:
        state = state.isel({time: -1})
    if len(others := [dim for dim in state.dims if dim != "sample"]) > system.initial.ndim:
        extra = others[: len(others) - system.initial.ndim]
        raise InputError(f"initial has the dimension {extra[0]}, as a sweep has. Select one point, with .sel().")
    states = (state if "sample" in state.dims else state.expand_dims("sample")).transpose("sample", ...).values
    if lost := np.count_nonzero(np.isnan(states).reshape(len(states), -1).any(axis=1)):
        raise InputError(
            f"{lost:,} of the paths in initial were dropped, and have no last state. Go on with the others: "
            "result.isel(sample=np.isinf(result.failed_at))."
        )
    described, t_end = json.loads(result.attrs.get("study", "{}")).get("trajectories", {}), float(state[time])
    return EarlierLeg(states, t_end, described.get("seed"), t_end / described.get("h", np.inf))
