"""Trajectories as users select and join them, brought back to the form of one run each."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ...errors import InputError
from ...studies.convergence.families import point_label
from ...studies.sweep.joining import FAILED
from ...studies.sweep.results import separate_paths
from ..kind import Results

#: What flows record beside their energy.
FLOW_SERIES = ("kinetic_energy", "potential_energy", "magnetic_energy", "cross_helicity", "enstrophy")
_SERIES = ("spectrum_drift", *FLOW_SERIES, "energy")
_TIMES = ("time", "state_time")
_STATE_DIMS = ("component", "vortex", "spin", "copy", "field", "row", "column")


def _label(results: Results, name: str, place: str) -> str:
    return f"{name}, {place}" if name and place and len(results) > 1 else place or name


def separate_points(results: Results, suits: Callable[[xr.Dataset], bool]) -> Results:
    """Each point of a sweep as a run, if it has what the figure needs."""
    return {
        _label(results, name, place): run
        for name, result in results.items()
        for place, run in (separate_paths(result) if FAILED in result else [("", result)])
        if not place or suits(run)
    }


def separate_runs(results: Results) -> Results:
    """One result for each point of the joined dimensions, with variables over (sample, time, …)."""
    runs: Results = {}
    for name, result in results.items():
        first = next(result[key] for key in (*_SERIES, "state") if key in result)
        dims = [dim for dim in first.dims if dim not in ("sample", *_TIMES, *_STATE_DIMS)]
        for index in np.ndindex(*(result.sizes[dim] for dim in dims)):
            point = dict(zip(dims, index, strict=True))
            label = _label(results, name, point_label(result, point))
            run = _with_axes(result.isel(point))
            runs[label if label not in runs else f"{label} ({len(runs) + 1})"] = _filled(run) if dims else run
    if not runs or any(run.sizes.get(dim) == 0 for run in runs.values() for dim in ("sample", "time")):
        raise InputError("this selection holds no samples or no times to plot.")
    return runs


def _with_axes(run: xr.Dataset) -> xr.Dataset:
    """With the dimensions that a scalar selection took away, and with time running forward."""
    axes: dict[str, tuple[str, ...]] = dict.fromkeys(_SERIES, ("sample", "time"))
    axes |= {"state": ("sample", _TIMES["state_time" in run.coords]), "failed_at": ("sample",)}
    axes |= {"observed": ("sample", "time")}
    axes |= {f"{name}_{statistic}": ("time",) for name in (*_SERIES, "observed") for statistic in ("mean", "std")}
    variables = {}
    for name in axes.keys() & run.keys():
        variable = run[name].variable
        if missing := [dim for dim in axes[name] if dim not in variable.dims]:
            variable = variable.set_dims([*missing, *variable.dims])
        variables[name] = variable.transpose(*axes[name], ...)
    coords: dict[str, np.ndarray | xr.Variable] = {
        dim: np.atleast_1d(run[dim]) for dim in ("sample", "observable", *_TIMES) if dim in run.coords
    }
    if "state" in run and "field" in run["state"].coords:
        coords["field"] = run["field"].variable
    run = xr.Dataset(variables, coords, run.attrs)
    unsorted = [dim for dim in _TIMES if dim in coords and (np.diff(coords[dim]) < 0).any()]
    return run.sortby(unsorted) if unsorted else run


def _filled(run: xr.Dataset) -> xr.Dataset:
    """Without the samples and times that only other points of the join have."""
    for dim in ("sample", *_TIMES):
        if name := next((key for key in (*_SERIES, "state") if key in run and dim in run[key].dims), None):
            run = run.dropna(dim, how="all", subset=[name])
    return run
