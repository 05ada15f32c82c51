"""Reading a sweep's Dataset, or a selection from it."""

import json
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from ..base import SWEEP
from .axes import dims_for, place_text
from .descriptions import point_descriptions
from .joining import FAILED
from .unions import OVER

_SERIES = ("energy", "enstrophy")


def swept_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """None unless it is a sweep's."""
    return result[FAILED].dims if FAILED in result else ()


def point_count(result: xr.Dataset) -> int:
    return result[FAILED].size if swept_dims(result) else 1


def places(data: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...]) -> Iterator[tuple[tuple[int, ...], list]]:
    """The index and the labels of each point along some dimensions."""
    labels = [data[dim].values.tolist() for dim in dims]
    for index in np.ndindex(*map(len, labels)):
        yield index, [along[k] for along, k in zip(labels, index, strict=True)]


def named_places(
    data: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...]
) -> Iterator[tuple[dict[Hashable, int], str]]:
    for index, labels in places(data, dims):
        yield dict(zip(dims, index, strict=True)), place_text(dims, labels)


def own_result(result: xr.Dataset, index: tuple[int, ...]) -> xr.Dataset:
    """One point without the rungs, samples and times that only others have. It keeps all the variables."""
    point = result.isel(dict(zip(swept_dims(result), index, strict=True)), drop=True).drop_vars(FAILED)
    witnesses = [
        name for name in ("strong_resolved", "weak_resolved", "spectrum_drift", "mean") if name in point.data_vars
    ]
    if "mean" in witnesses:  # which has no entries if all observables are arrays
        witnesses += [str(name) for name in point.data_vars if str(name).startswith("mean_")]
    kept: dict[Hashable, np.ndarray] = {}
    for name in witnesses:
        present = point.variables[name].notnull()
        for dim in {"h", "sample", "time"}.intersection(present.dims):
            found = present.any([other for other in present.dims if other != dim]).values
            kept[dim] = found | kept.get(dim, False)
    return point.isel({dim: np.flatnonzero(found) for dim, found in kept.items() if not found.all()})


def separate_paths(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each point of trajectories that has not failed, with its place, its own state and its own description."""
    study, dims = json.loads(result.attrs.get("study", "{}")), swept_dims(result)
    described = dict(point_descriptions(study)) if SWEEP in study else {}
    every = dims_for(list(study.get(SWEEP, ())))
    for index, labels in places(result, dims):
        point = own_result(result, index)
        if result[FAILED].values[index] or 0 in (point.sizes.get("sample"), point.sizes.get("time")):
            continue
        where = {dim: result[dim].values.tolist() for dim in every if dim in result.coords}
        where |= zip(dims, labels, strict=True)  # type: ignore[arg-type]
        if own := described.get(tuple(map(where.get, every))):  # type: ignore[arg-type]
            point = point.assign_attrs(study=json.dumps(own))
        yield place_text(dims, labels), _with_own_state(point)


def _with_own_state(point: xr.Dataset) -> xr.Dataset:
    """Without the entries, the saves and the other forms of a state that only other points have."""
    names = [name for name in point.data_vars if str(name).partition(OVER)[0] == "state"]
    for name in names:
        state = point[name]
        first = state.isel(sample=0, time=0, state_time=0, missing_dims="ignore").notnull()
        if first.any():
            state = state.isel({dim: first.any(set(first.dims) - {dim}).values for dim in first.dims})
            if "state_time" in state.dims:
                saved = state.isel(dict.fromkeys(first.dims, 0)).notnull()
                state = state.isel(state_time=saved.any(set(saved.dims) - {"state_time"}).values)
            stateless = point.drop_vars([other for other in point.variables if str(other).startswith("state")])
            return stateless.assign(state=state)
    return point.drop_vars(names)


def at_last_time(values: xr.DataArray, present: xr.DataArray) -> xr.DataArray:
    """At the last time that each point has."""
    if "time" not in values.dims:
        return values.drop_vars("time", errors="ignore")
    last = present["time"].where(present, -np.inf).argmax("time")
    return values.isel(time=last).drop_vars("time")  # type: ignore[arg-type]


def final_means(result: xr.Dataset) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each observable's mean at the last time and its standard error, over the swept dimensions.

    Paths without observables give their energy. A single path has no standard error.
    """
    if "mean" in result.data_vars and "mean_se" in result:
        found = {"observed": (result["mean"].compute(), result["mean_se"].compute())}
    else:
        names = ["observed"] if "observed" in result else [name for name in _SERIES if name in result]
        found = {name: _over_paths(result, name) for name in names} if "dropped" in result else {}
    means = {}
    for name, (mean, error) in found.items():
        mean, error = at_last_time(mean, mean.notnull()), at_last_time(error, mean.notnull())
        if "observable" in mean.dims:
            for k, observable in enumerate(mean["observable"].values):
                means[str(observable)] = mean.isel(observable=k), error.isel(observable=k)
        else:
            means[str(mean["observable"].values) if name == "observed" else name] = mean, error
    dims = swept_dims(result)
    return {name: (mean.transpose(*dims), error.transpose(*dims)) for name, (mean, error) in means.items()}


def _over_paths(result: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    kept = result["samples_done" if "samples_done" in result else "samples"] - result["dropped"]
    alone = result[name].isel(sample=0, missing_dims="ignore", drop=True).compute()
    alone = alone.where((kept == 1) & (result["dropped"] == 0) & bool(result.attrs.get("complete", 1)))
    if f"{name}_mean" not in result:
        return alone, alone * np.nan
    return result[f"{name}_mean"].compute().fillna(alone), result[f"{name}_std"].compute() / np.sqrt(kept)
