"""Zeitlin states as xarray fields: the vorticity on a latitude–longitude grid, and the energy by degree."""

from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...systems.sphere import functions
from ...validation import checks


def vorticity(states: Any, latitudes: int | None = None) -> xr.DataArray:
    """The vorticity of states (…, N, N) on `latitudes` × 2·`latitudes` points, by default max(N, 90).

    `states` is an array, a DataArray such as `result.state.isel(time=-1)`, or a whole result.
    """
    states = _matrices(states)
    n = states.shape[-1]
    rings = max(n, 90) if latitudes is None else checks.whole("latitudes", latitudes, 2, 4 * checks.MAX_MATRIX)
    latitude, longitude = functions.grid(rings)
    axes = {
        "latitude": ("latitude", latitude, {"long_name": "latitude", "units": "degrees_north"}),
        "longitude": ("longitude", longitude, {"long_name": "longitude", "units": "degrees_east"}),
    }
    return _labelled(states, functions.on_grid(states.values.reshape(-1, n, n), rings), axes, "vorticity")


def energy_spectrum(states: Any) -> xr.DataArray:
    """The energy in each `degree` l of states (…, N, N). It sums to the energy."""
    states = _matrices(states)
    n = states.shape[-1]
    axes = {"degree": ("degree", np.arange(1, n), {"long_name": "degree l"})}
    return _labelled(states, functions.energy_by_degree(states.values.reshape(-1, n, n)), axes, "energy")


def _matrices(states: Any) -> xr.DataArray:
    if isinstance(states, xr.Dataset):
        if "state" not in states:
            raise InputError("this result holds no states; run its study with save_states.")
        states = states["state"]
    states = states if isinstance(states, xr.DataArray) else xr.DataArray(checks.array("states", states, True))
    if states.ndim < 2 or states.shape[-1] != states.shape[-2] or states.shape[-1] < 2:
        raise InputError(f"states must be square matrices (…, N, N), not of the shape {states.shape}.")
    return states


def _labelled(states: xr.DataArray, values: np.ndarray, axes: dict[str, Any], name: str) -> xr.DataArray:
    outer = states[..., 0, 0]
    values = values.reshape(*outer.shape, *values.shape[1:])
    return xr.DataArray(values, {**outer.coords, **axes}, (*outer.dims, *axes), name, {"long_name": name})
