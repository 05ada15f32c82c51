"""The labels of maps, by the CF conventions: where their values lie, what they are, and in which units."""

import datetime
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..systems.sphere import functions
from ..validation import checks

Date: TypeAlias = str | datetime.date | np.datetime64
CONVENTIONS = "CF-1.11"
_AXES = {"latitude": ("degrees_north", "Y"), "longitude": ("degrees_east", "X")}
_TIME_UNITS: dict[float, str] = {1: "s", 60: "minute", 3600: "hour", 86400: "day"}
#: For each of our fields: CF's standard name, its SI unit, and the power of length in that.
_QUANTITIES = {
    "vorticity": ("atmosphere_upward_relative_vorticity", "s-1", 0),
    "stream_function": ("atmosphere_horizontal_streamfunction", "m2 s-1", 2),
    "eastward_wind": ("eastward_wind", "m s-1", 1),
    "northward_wind": ("northward_wind", "m s-1", 1),
    "zonal_wind": ("eastward_wind", "m s-1", 1),
}


class Places(NamedTuple):
    """Where a map has its values, and their labels."""

    where: functions.Where
    dims: tuple[str, ...]
    coords: dict[str, xr.Variable]

    @classmethod
    def of(cls, n: int, latitudes: int | None, at: tuple[ArrayLike, ArrayLike] | None) -> Self:
        """From the arguments of these names, for matrices of the size n."""
        if at is not None:
            if latitudes is not None:
                raise InputError("give either latitudes, for a grid, or at, for stations.")
            return cls(*_stations(at))
        rings = max(n, 90) if latitudes is None else checks.whole("latitudes", latitudes, 2, 4 * checks.MAX_MATRIX)
        axes = zip(_AXES, functions.grid(rings), strict=True)
        return cls(rings, tuple(_AXES), {name: _coordinate(name, name, angles) for name, angles in axes})


def _coordinate(name: str, dim: str, angles: np.ndarray) -> xr.Variable:
    units, axis = _AXES[name]
    attrs = {"long_name": name, "standard_name": name, "units": units} | ({"axis": axis} if dim == name else {})
    return xr.Variable(dim, angles, attrs, encoding={"_FillValue": None})  # CF allows a coordinate none


def _stations(at: tuple[ArrayLike, ArrayLike]) -> tuple[functions.Stations, tuple[str], dict[str, xr.Variable]]:
    try:
        given = dict(zip(_AXES, at, strict=True))
    except (TypeError, ValueError):
        raise InputError(
            f"at must be a pair (latitudes, longitudes) in degrees, not {checks.shown(at)}."
        ) from None
    north, east = (np.atleast_1d(checks.array(f"the {name}s in at", angles)) for name, angles in given.items())
    if max(north.ndim, east.ndim) > 1 or not north.size * east.size or len({len(north), len(east)} - {1}) > 1:
        raise InputError(
            f"at needs one latitude and one longitude for each station, but has the shapes {north.shape} and "
            f"{east.shape}."
        )
    if np.abs(north).max() > 90:
        raise InputError(
            f"latitudes lie between −90° and 90°, but at has {north[np.abs(north).argmax()]:g}. "
            "It takes the latitudes first."
        )
    stations = functions.Stations(*(np.array(angles) for angles in np.broadcast_arrays(north, east)))
    coords = {name: _coordinate(name, "station", angles) for name, angles in zip(_AXES, stations, strict=True)}
    if isinstance(named := given["latitude"], xr.DataArray) and named.shape == stations.latitudes.shape:
        labels = named.coords.get("station")
        coords |= {} if labels is None else {"station": xr.Variable("station", np.ravel(labels), labels.attrs)}
    return stations, ("station",), coords


def in_units(
    field: xr.DataArray, name: str, radius: float | None, time_unit: float | None, start: Date | None
) -> xr.DataArray:
    """One of the `_QUANTITIES` on the unit sphere, in SI units if the planet's are given.

    In the study's own units it has no standard name, since CF's demand metres and seconds.
    """
    field = field.rename(name).assign_attrs(long_name=name.replace("_", " "), units="1")
    if radius is None and time_unit is None and start is None:
        return field
    standard_name, units, power = _QUANTITIES[name]
    if time_unit is None or (power and radius is None):
        raise InputError(
            f"a field in {units} needs {'radius, in metres, and ' if power else ''}time_unit, the seconds in the "
            "study's unit of time. For the Earth and days, radius=6.371e6 and time_unit=86400."
        )
    seconds = checks.positive("time_unit", time_unit)
    metres = 1.0 if radius is None else checks.positive("radius", radius)
    field = field.copy(data=field.values * (metres**power / seconds))
    date = None if start is None else _date(start)
    for time in ("time", "state_time"):
        if time in field.coords and field[time].dtype.kind in "iuf" and "units" not in field[time].attrs:
            field = field.assign_coords(_times(time, field[time].variable, seconds, date))
    return field.assign_attrs(standard_name=standard_name, units=units)


def _date(start: Date) -> np.datetime64:
    try:
        date = np.asarray(start, "datetime64[ms]").reshape(1)[0]
    except (TypeError, ValueError):
        date = np.datetime64("NaT", "ms")
    if np.isnat(date) or isinstance(start, int | np.number):
        raise InputError(f'start must be a date such as "2024-01-31T12:00", not {checks.shown(start)}.')
    return date


def _times(name: str, times: xr.Variable, seconds: float, start: np.datetime64 | None) -> dict[str, xr.Variable]:
    """The study's times as periods of a forecast and, from the date of the time 0, as dates."""
    attrs = {"standard_name": "forecast_period", "units": _TIME_UNITS.get(seconds, f"{seconds:.17g} s")}
    periods = xr.Variable(times.dims, times.values, {"long_name": "time", **attrs}, {"_FillValue": None})
    if start is None:
        return {name: periods}
    dates = start + np.rint(times.values * seconds * 1000).astype("timedelta64[ms]")
    attrs = {"long_name": "time", "standard_name": "time", "axis": "T", "units_metadata": "leap_seconds: none"}
    encoding = {"units": f"seconds since {start}", "dtype": "float64", "_FillValue": None}
    return {name: xr.Variable(times.dims, dates, attrs, encoding), "forecast_period": periods}
