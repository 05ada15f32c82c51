"""States of flow on the sphere as xarray fields: on a latitude–longitude grid, by latitude, and by degree."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..systems.sphere import functions
from ..systems.sphere.flow import SphereFlow
from ..validation import checks

States: TypeAlias = ArrayLike | xr.DataArray | xr.Dataset
_BATCH_ENTRIES = 2**21  # of the states that are read from a store at a time


def vorticity(states: States, latitudes: int | None = None) -> xr.DataArray:
    """The vorticity of states (…, N, N) on `latitudes` × 2·`latitudes` points, by default max(N, 90).

    `states` is an array, a DataArray such as `result.state.isel(time=-1)`, or a whole result.
    """
    field = _on_grid(states, latitudes, functions.on_grid)
    return _named(field, "vorticity", "atmosphere_relative_vorticity")


def stream_function(states: States, latitudes: int | None = None) -> xr.DataArray:
    """The ψ with mean zero and Δψ = vorticity, for the arguments of `vorticity`. Winds have low ψ on the left."""
    field = _on_grid(states, latitudes, functools.partial(functions.on_grid, stream=True))
    return _named(field, "stream_function", "atmosphere_horizontal_streamfunction")


def velocity(states: States, latitudes: int | None = None) -> xr.Dataset:
    """The eastward wind `u` and the northward wind `v` on the unit sphere, for the arguments of `vorticity`."""
    wind = _on_grid(states, latitudes, functions.wind, "direction")
    names = {"u": "eastward_wind", "v": "northward_wind"}
    return xr.Dataset({key: _named(wind.isel(direction=k), names[key], names[key]) for k, key in enumerate(names)})


def zonal_wind(states: States, latitudes: int | None = None) -> xr.DataArray:
    """The mean of the eastward wind over longitude, (…, latitude), for the arguments of `vorticity`."""
    matrices = _matrices(states)
    rings = _rings(matrices, latitudes)
    field = _mapped(matrices, lambda X: functions.zonal_wind(X, rings), "latitude")
    field = field.assign_coords(latitude=_axes(rings)["latitude"]).assign_attrs(cell_methods="longitude: mean")
    return _named(field, "zonal_wind", "eastward_wind")


def energy_spectrum(states: States) -> xr.DataArray:
    """The energy in each `degree` l of states (…, N, N). It sums to the `energy` of the result that they are from.

    A plain array counts as Zeitlin's, whose energy is N times the mean over the sphere that `SphereFlow` gives.
    """
    matrices = _matrices(states)
    n = matrices.shape[-1]
    spectrum = _mapped(matrices, functions.energy_by_degree, "degree") / (n if of_sphere_flow(matrices) else 1)
    degree = ("degree", np.arange(1, n), {"long_name": "degree l"})
    return spectrum.assign_coords(degree=degree).rename("energy").assign_attrs(long_name="energy")


def of_sphere_flow(states: xr.DataArray) -> bool:
    return SphereFlow.state_name in str(states.attrs.get("long_name"))


def _matrices(states: States) -> xr.DataArray:
    if isinstance(states, xr.Dataset):
        if "state" not in states:
            raise InputError("this result holds no states; run its study with save_states.")
        states = states["state"]
    states = states if isinstance(states, xr.DataArray) else xr.DataArray(checks.array("states", states, True))
    if {"row", "column"} <= set(states.dims):
        states = states.transpose(..., "row", "column")
    if states.ndim < 2 or states.shape[-1] != states.shape[-2] or states.shape[-1] < 2:
        raise InputError(f"states must be square matrices (…, N, N), not of the shape {states.shape}.")
    if not states.size:
        raise InputError("this selection holds no states.")
    return _unpadded(states)


def _unpadded(states: xr.DataArray) -> xr.DataArray:
    """A sweep over N fills up its smaller matrices with NaN."""
    first_row = np.isfinite(states.variable[(0,) * (states.ndim - 1)].values)
    if first_row[-1] or not first_row[0]:
        return states
    n = int(first_row.argmin())
    if np.isfinite(states.variable[..., 0, n].values).any():
        raise InputError("these states differ in size. Select one N first, as in result.sel(n=…).")
    return states[..., :n, :n]


def _rings(matrices: xr.DataArray, latitudes: int | None) -> int:
    if latitudes is None:
        return max(matrices.shape[-1], 90)
    return checks.whole("latitudes", latitudes, 2, 4 * checks.MAX_MATRIX)


def _axes(rings: int) -> dict[str, xr.Variable]:
    kinds = (("latitude", "degrees_north", "Y"), ("longitude", "degrees_east", "X"))
    return {
        name: xr.Variable(name, angles, {"long_name": name, "standard_name": name, "units": units, "axis": axis})
        for angles, (name, units, axis) in zip(functions.grid(rings), kinds, strict=True)
    }


def _on_grid(
    states: States, latitudes: int | None, function: Callable[[np.ndarray, int], np.ndarray], *dims: str
) -> xr.DataArray:
    matrices = _matrices(states)
    rings = _rings(matrices, latitudes)
    return _mapped(matrices, lambda X: function(X, rings), *dims, "latitude", "longitude").assign_coords(
        _axes(rings)
    )


def _mapped(matrices: xr.DataArray, function: Callable[[np.ndarray], np.ndarray], *dims: str) -> xr.DataArray:
    """A function of X[batch, N, N], whose values have these further dimensions, at all the states."""

    def values(part: xr.Variable) -> np.ndarray:
        if part.ndim == 2 or part.size <= _BATCH_ENTRIES:
            found = function(part.values.reshape(-1, *part.shape[-2:]))
            return found.reshape(*part.shape[:-2], *found.shape[1:])
        if (count := _BATCH_ENTRIES * len(part) // part.size) == 0:
            return np.stack([values(part[k]) for k in range(len(part))])
        return np.concatenate([values(part[k : k + count]) for k in range(0, len(part), count)])

    outer = matrices[..., 0, 0]
    return xr.DataArray(values(matrices.variable), outer.coords, (*outer.dims, *dims))


def _named(field: xr.DataArray, name: str, standard_name: str) -> xr.DataArray:
    """Lengths are in radii of the sphere, and times in the study's own unit."""
    return field.rename(name).assign_attrs(
        long_name=name.replace("_", " "), standard_name=standard_name, units="1"
    )
