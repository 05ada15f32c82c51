"""Going on from the end of an earlier result."""

import json
import warnings
from collections.abc import Collection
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
    observables: tuple[str, ...]

    def warn_if_begun_anew(self, along_the_path: Collection[str], t_start: float) -> None:
        if names := [name for name in along_the_path if name in self.observables]:
            warnings.warn(
                f"averages and passages do not go on from the result in initial: {', '.join(names)} will count "
                f"from t = {t_start:g}, as if nothing had passed before. To follow them over the whole time, run "
                "the first study into a store, and then again with the later t_end.",
                EnsembleWarning,
                stacklevel=5,
            )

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
    steps, observables = t_end / described.get("h", np.inf), tuple(described.get("observables", ()))
    return EarlierLeg(states, t_end, described.get("seed"), steps, observables)
