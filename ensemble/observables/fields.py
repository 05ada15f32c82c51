"""States of flow on the sphere as xarray fields: as maps, at stations, by latitude, and by harmonics."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, InputError
from ..systems.sphere import functions
from ..systems.sphere.flow import SphereFlow
from ..systems.sphere.zeitlin import Zeitlin
from ..validation import checks
from .maps import CONVENTIONS, Date, Places, in_units

States: TypeAlias = ArrayLike | xr.DataArray | xr.Dataset
Flow: TypeAlias = SphereFlow | Zeitlin | type[SphereFlow] | type[Zeitlin]
At: TypeAlias = tuple[ArrayLike, ArrayLike]
_BATCH_ENTRIES = 2**21  # of the states that are read from a store at a time
_ROUNDING = 1e-4  # a relative departure from skew-Hermitian that single precision may cause
_FOR_A_SPREAD = "For the spread of a field, make the field first, as in vorticity(result).std('sample', ddof=1)."


def to_grid(matrices: States, latitudes: int | None = None, *, at: At | None = None) -> xr.DataArray:
    """Any field of matrices (…, N, N) as a map, such as a tracer or a topography. It undoes `from_grid`.

    The arguments are those of `vorticity`, but a dimension `field` is kept.
    """
    return (
        _map(_matrices(matrices), latitudes, at, functions.values).rename("value").assign_attrs(long_name="value")
    )


def to_harmonics(matrices: States) -> xr.DataArray:
    """The coefficients of any field of matrices (…, N, N), by `degree` l and `order` m. They are 0 where |m| > l.

    They are those that `from_harmonics` takes, of real harmonics with mean square 1.
    """
    checked = _matrices(matrices)
    n, found = checked.shape[-1], _mapped(checked, functions.by_degree_and_order, "degree", "order")
    found = found.assign_coords(degree=_degrees(n), order=("order", np.arange(1 - n, n), {"long_name": "order m"}))
    return found.rename("coefficient").assign_attrs(long_name="coefficient of the real spherical harmonic")


def vorticity(
    states: States,
    latitudes: int | None = None,
    *,
    system: Flow | None = None,
    at: At | None = None,
    radius: float | None = None,
    time_unit: float | None = None,
    start: Date | None = None,
) -> xr.DataArray:
    """The vorticity of states (…, N, N) on `latitudes` × 2·`latitudes` points, by default max(N, 90).

    `states` is a whole result, a DataArray such as `result.state.isel(time=-1)`, or an array. Means and
    differences of states are states too; their spread `state_std` is not. Of several fields the first is taken.
    `system` is the `SphereFlow` or `Zeitlin` that they belong to, or its class. Both give the same map.

    `at=(latitudes, longitudes)`, in degrees, gives the values at these points instead, over `station`.

    Values are in the study's own units, on the unit sphere. With the planet's `radius` in metres, and the seconds
    in the study's `time_unit`, they are in SI units and have CF's standard names. `start`, the date of the time 0,
    then turns their times into dates, as CF's time axis needs.
    """
    field = _map(_vorticities(states, system), latitudes, at, functions.values)
    return in_units(field, "vorticity", radius, time_unit, start)


def stream_function(
    states: States,
    latitudes: int | None = None,
    *,
    system: Flow | None = None,
    at: At | None = None,
    radius: float | None = None,
    time_unit: float | None = None,
    start: Date | None = None,
) -> xr.DataArray:
    """The ψ with mean zero and Δψ = vorticity, for the arguments of `vorticity`. Winds have low ψ on the left."""
    field = _map(_vorticities(states, system), latitudes, at, functools.partial(functions.values, stream=True))
    return in_units(field, "stream_function", radius, time_unit, start)


def velocity(
    states: States,
    latitudes: int | None = None,
    *,
    system: Flow | None = None,
    at: At | None = None,
    radius: float | None = None,
    time_unit: float | None = None,
    start: Date | None = None,
) -> xr.Dataset:
    """The eastward wind `u` and the northward wind `v`, for the arguments of `vorticity`."""
    wind = _map(_vorticities(states, system), latitudes, at, functions.wind, "direction")
    names = {"u": "eastward_wind", "v": "northward_wind"}
    parts = {
        key: in_units(wind.isel(direction=k), names[key], radius, time_unit, start) for k, key in enumerate(names)
    }
    title = "Wind on the unit sphere" if radius is None else "Wind"
    return xr.Dataset(
        parts, attrs={"Conventions": CONVENTIONS, "title": title, "history": "Simulated by lie-poisson-ensemble"}
    )


def zonal_wind(
    states: States,
    latitudes: int | None = None,
    *,
    system: Flow | None = None,
    radius: float | None = None,
    time_unit: float | None = None,
    start: Date | None = None,
) -> xr.DataArray:
    """The mean of the eastward wind over longitude, (…, latitude), for the arguments of `vorticity`."""
    matrices = _vorticities(states, system)
    latitude = Places.of(matrices.shape[-1], latitudes, None).coords["latitude"]
    field = _mapped(matrices, lambda X: functions.zonal_wind(X, len(latitude)), "latitude")
    field = field.assign_coords(latitude=latitude).assign_attrs(cell_methods="longitude: mean")
    return in_units(field, "zonal_wind", radius, time_unit, start)


def energy_spectrum(states: States, *, system: Flow | None = None) -> xr.DataArray:
    """The energy in each `degree` l of states (…, N, N). It sums to the `energy` of their system.

    Zeitlin's energy is N times that of `SphereFlow`, which is a mean over the sphere. A result's states say whose
    they are, and so do their means and differences. For a plain array give `system`, or its class: without it
    the energy is Zeitlin's, and a warning says so.

    With Lamb's parameter or a magnetic field, this is the kinetic energy alone. `state.sel(field="magnetic")`
    gives the magnetic energy.
    """
    matrices = _vorticities(states, system)
    n = matrices.shape[-1]
    name = _system_name(matrices) if system is None else _flow_name(system)
    spectrum = _mapped(matrices, functions.energy_by_degree, "degree") / (n if name == SphereFlow.name else 1)
    if name not in (SphereFlow.name, Zeitlin.name):
        message = (
            f"these states do not say that they are SphereFlow's or Zeitlin's. The spectrum is of Zeitlin's "
            f"energy, which is {n} times that of SphereFlow. Give system=, the system or its class."
        )
        warnings.warn(message, EnsembleWarning, stacklevel=2)
    if "field" in matrices.coords and matrices["field"].values.tolist() == "magnetic":
        l = np.arange(1.0, n)
        spectrum = spectrum * (l * (l + 1)) ** 2  # a potential is a stream function, and no vorticity
    return spectrum.assign_coords(degree=_degrees(n)).rename("energy").assign_attrs(long_name="energy")


def _degrees(n: int) -> xr.Variable:
    return xr.Variable("degree", np.arange(1, n), {"long_name": "degree l"})


def of_sphere_flow(states: xr.DataArray) -> bool:
    return _system_name(states) == SphereFlow.name


def _system_name(states: xr.DataArray) -> str | None:
    """As the states give it. Those that release 1.1 stored have no `system`, and show it by their `long_name`."""
    state_name = str(states.attrs.get("long_name")).removeprefix("ensemble mean of the ")
    if state_name == SphereFlow.state_name:
        return SphereFlow.name
    return states.attrs.get("system", Zeitlin.name if state_name == Zeitlin.state_name else None)


def _flow_name(system: Flow) -> str:
    for flow in (SphereFlow, Zeitlin):
        if issubclass(system if isinstance(system, type) else type(system), flow):
            return flow.name
    raise InputError(f"system must be a SphereFlow or a Zeitlin, or its class, not {checks.shown(system)}.")


def _vorticities(states: States, system: Flow | None) -> xr.DataArray:
    """Of states with several fields, the first. Of a plain array, only `system` can tell that it has them."""
    matrices = _matrices(states)
    if system is not None:
        _require_states_of(system, matrices)
    if "field" in matrices.dims:
        labels = matrices["field"].values.tolist()  # a join of results with different fields sorts them
        return matrices.isel(field=labels.index("vorticity") if "vorticity" in labels else 0, drop=True)
    shape = system.initial.shape if isinstance(system, SphereFlow) else ()
    is_plain = not isinstance(states, xr.DataArray | xr.Dataset)
    return matrices[..., 0, :, :] if is_plain and len(shape) == 3 and matrices.shape[-3:] == shape else matrices


def _matrices(states: States) -> xr.DataArray:
    if isinstance(states, xr.Dataset):
        if "state" not in states:
            raise InputError("this result holds no states; run its study with save_states.")
        states = states["state"]
    states = states if isinstance(states, xr.DataArray) else xr.DataArray(checks.array("states", states, True))
    if states.dtype.kind != "c" and str(states.attrs.get("long_name")).startswith("ensemble spread"):
        raise InputError(f"the spread of the matrices' entries is no state, and has no field. {_FOR_A_SPREAD}")
    if {"row", "column"} <= set(states.dims):
        states = states.transpose(..., "row", "column")
    if states.ndim < 2 or states.shape[-1] != states.shape[-2] or states.shape[-1] < 2:
        raise InputError(f"states must be square matrices (…, N, N), not of the shape {states.shape}.")
    if not states.size:
        raise InputError("this selection holds no states.")
    return _unpadded(states)


def _require_states_of(system: Flow, states: xr.DataArray) -> None:
    given = _flow_name(system)
    if not isinstance(system, type) and system.n != states.shape[-1]:
        raise InputError(f"system has n = {system.n}, but these states have n = {states.shape[-1]}.")
    if (name := _system_name(states)) in (SphereFlow.name, Zeitlin.name) and name != given:
        raise InputError(
            f"these are states of {name}, but system is {given}. Leave system out, or give their .values."
        )


def _require_skew_hermitian(X: np.ndarray) -> None:
    """The transform reads only one triangle, and would make a field of any matrix. Dropped paths are NaN."""
    defect, size = (np.fmax.reduce(np.abs(A), axis=None) for A in (X + X.conj().swapaxes(-1, -2), X))
    if defect > _ROUNDING * size:
        raise InputError(
            "these matrices are not skew-Hermitian, so they are no states of a flow. Means, differences and real "
            f"multiples of states are; their spreads, squares and absolute values are not. {_FOR_A_SPREAD}"
        )


def _unpadded(states: xr.DataArray) -> xr.DataArray:
    """A sweep over N fills up its smaller matrices with NaN."""
    first_row = np.isfinite(states.variable[(0,) * (states.ndim - 1)].values)
    if first_row[-1] or not first_row[0]:
        return states
    n = int(first_row.argmin())
    if np.isfinite(states.variable[..., 0, n].values).any():
        raise InputError("these states differ in size. Select one N first, as in result.sel(n=…).")
    return states[..., :n, :n]


def _map(
    matrices: xr.DataArray,
    latitudes: int | None,
    at: At | None,
    function: Callable[[np.ndarray, functions.Where], np.ndarray],
    *dims: str,
) -> xr.DataArray:
    places = Places.of(matrices.shape[-1], latitudes, at)
    return _mapped(matrices, lambda X: function(X, places.where), *dims, *places.dims).assign_coords(places.coords)


def _mapped(matrices: xr.DataArray, function: Callable[[np.ndarray], np.ndarray], *dims: str) -> xr.DataArray:
    """A function of X[batch, N, N], whose values have these further dimensions, at all the states."""

    def values(part: xr.Variable) -> np.ndarray:
        if part.ndim == 2 or part.size <= _BATCH_ENTRIES:
            X = part.values.reshape(-1, *part.shape[-2:])
            _require_skew_hermitian(X)
            found = function(X)
            return found.reshape(*part.shape[:-2], *found.shape[1:])
        if (count := _BATCH_ENTRIES * len(part) // part.size) == 0:
            return np.stack([values(part[k]) for k in range(len(part))])
        return np.concatenate([values(part[k : k + count]) for k in range(0, len(part), count)])

    outer = matrices[..., 0, 0]
    return xr.DataArray(values(matrices.variable), outer.coords, (*outer.dims, *dims))
