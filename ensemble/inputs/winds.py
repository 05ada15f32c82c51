"""The vorticity of winds on a latitude–longitude grid."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, InputError
from ..systems.sphere import grids
from ..validation import checks
from . import netcdf, quantities
from .grids import FieldLike, Gridded, Index, Request, chosen, fields_in, gridded, labelled

_LARGE_SHARE = 0.1  # of the energy; in the free atmosphere the divergent wind has a few per cent
_SAME_ANGLE = 0.006  # degrees: coordinates may be written with two decimals
#: CF's standard names, and the usual names and long names.
_DIRECTIONS = {
    "eastward": r"(geostrophic_)?eastward_\w+|u(a|g|o|wnd|wind|grd|comp|vel|\d+m?)?(_\w+)?",
    "northward": r"(geostrophic_)?northward_\w+|v(a|g|wnd|wind|grd|comp|vel|\d+m?)?(_\w+)?",
}
_FOR_THE_EARTH = "For winds in m/s on the Earth and time in days, radius = 6.371e6 and scale = 86400"


def from_winds(
    n: int,
    u: FieldLike,
    v: FieldLike | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    latitudes: ArrayLike | None = None,
    longitudes: ArrayLike | None = None,
    index: Index | None = None,
    scale: float | None = None,
    radius: float | None = None,
) -> np.ndarray:
    """The matrix in su(n) of the vorticity of the eastward wind `u` and the northward wind `v`.

    Each is given as to `from_grid`, and both must lie on one grid. A Dataset or a file that holds both may stand
    alone. Its winds are found by their standard names or their usual names, or `variable` names them as a pair.
    The divergent part of the wind is left out, with a warning if it has more than a tenth of the energy.

    The vorticity is multiplied by `scale` and divided by `radius`, which are 1 if not given. For winds in m/s on
    the Earth and time in days, take radius=6.371e6 and scale=86400.
    """
    request = Request(None, index, scale, latitudes, longitudes)
    return read_winds(checks.whole("n", n, 2, checks.MAX_MATRIX), (u, v), variable, radius, request)


def read_winds(
    n: int,
    sources: tuple[FieldLike, FieldLike | None],
    variable: str | Sequence[str] | None,
    radius: float | None,
    request: Request,
) -> np.ndarray:
    """The same, with the arguments that winds share with other fields as a `request`."""
    factor = request.factor / (1.0 if radius is None else checks.positive("radius", radius))
    first, second = sources
    if second is None and not isinstance(first, str | os.PathLike | xr.Dataset):
        raise InputError("give both winds, u and v, or one Dataset or file that holds both.")
    winds = []
    for direction, source, name in zip(_DIRECTIONS, sources, _names(variable), strict=True):
        with _opened(first if source is None else source, direction, name) as field:
            winds.append(gridded(n, field, request, quantities.require_wind))
    u, v = winds
    east, north = u.values, _on_the_grid_of(u, v)
    _require_a_pair(u.field, v.field, alike=bool(east.any()) and np.array_equal(east, north))
    if radius is None and request.scale is None and quantities.has_physical_speeds(u.field):
        _warn(
            f"the winds are in {u.field.attrs['units']}, but have no radius and no scale. The sphere has the "
            f"radius 1, and time has the study's own unit. {_FOR_THE_EARTH}. "
            "Give scale = 1 to take the values as they are."
        )
    states, shares = grids.vorticities(n, east, north, u.latitudes, u.longitudes)
    if shares.max() > _LARGE_SHARE:
        _warn(
            f"{'up to ' if len(shares) > 1 else ''}{shares.max():.0%} of the winds' energy is in their divergent "
            "part, which is left out. If that is unexpected, check that u is eastward and v northward."
        )
    return factor * states.reshape(*u.stack, n, n)


def _warn(message: str) -> None:
    warnings.warn(message, EnsembleWarning, stacklevel=4)


def _names(variable: str | Sequence[str] | None) -> Sequence[str | None]:
    if variable is None or isinstance(variable, str):
        return variable, variable
    if not isinstance(variable, list | tuple) or len(variable) != 2:
        raise InputError(f'variable must name both winds, as in ["u", "v"], not {checks.shown(variable)}.')
    return variable


@contextlib.contextmanager
def _opened(source: FieldLike, direction: str, name: str | None) -> Iterator[xr.DataArray]:
    if isinstance(source, str | os.PathLike):
        with netcdf.opened(Path(source).expanduser()) as data:
            yield _wind_in(data, direction, name)
    elif isinstance(source, xr.Dataset):
        yield _wind_in(source, direction, name)
    elif name is not None:
        raise InputError("variable picks winds from a Dataset or a file, and this is a single field.")
    else:
        yield labelled(source)


def _wind_in(data: xr.Dataset, direction: str, name: str | None) -> xr.DataArray:
    if name is None:
        fields, pattern = fields_in(data), _DIRECTIONS[direction]
        by_standard = [key for key in fields if _says(data[key], direction, by_name=False)]
        found = by_standard or [key for key in fields if re.fullmatch(pattern, key.lower())]
        if len(fields) > 1 and len(found) != 1:
            raise InputError(
                f"it is not clear which of {', '.join(found or fields)} is the {direction} wind. "
                'Name both winds, as in variable = ["u", "v"].'
            )
        name = found[0] if found else None
    return chosen(data, name)


def _says(field: xr.DataArray, direction: str, by_name: bool = True) -> bool:
    """Whether it calls itself the wind in this direction."""
    said = field.attrs.get("standard_name") or (field.name if by_name else None)
    return bool(re.fullmatch(_DIRECTIONS[direction], str(said).strip().lower()))


def _require_a_pair(u: xr.DataArray, v: xr.DataArray, alike: bool) -> None:
    """xarray's arithmetic keeps names, as in v = 0 * u. So one name that is out of place proves nothing."""
    if _says(u, "northward") and _says(v, "eastward"):
        raise InputError(
            "u is the northward wind and v the eastward one, by their names. Give the eastward first."
        )
    if alike and u.name is not None and u.name == v.name and any(_says(u, direction) for direction in _DIRECTIONS):
        raise InputError(f"u and v are both the field {u.name}. Give the eastward wind, and the northward one.")
    units = [quantities.speed_unit(wind) for wind in (u, v)]
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"u is in {u.attrs['units']}, but v is in {v.attrs['units']}. Convert one, and correct its units."
        )


def _on_the_grid_of(u: Gridded, v: Gridded) -> np.ndarray:
    """v's values in the order of u's. The same points may be listed in another order."""
    values = _with_the_stack_of(u, v)
    for axis, name in ((1, "latitudes"), (2, "longitudes")):
        own, other = getattr(u, name), getattr(v, name)
        turned = [(angles + _SAME_ANGLE) % 360 if axis == 2 else angles for angles in (own, other)]
        orders = [np.argsort(angles, kind="stable") for angles in turned]
        if len(own) != len(other) or np.abs(turned[0][orders[0]] - turned[1][orders[1]]).max() > _SAME_ANGLE:
            raise InputError(
                f"the winds are on different grids: u has {_span(own, name)}, and v has {_span(other, name)}. "
                "Interpolate them to one grid first, also if they are staggered."
            )
        values = values.take(orders[1][np.argsort(orders[0])], axis)
    return values


def _span(angles: np.ndarray, name: str) -> str:
    return f"{len(angles)} {name} from {angles.min():g}° to {angles.max():g}°"


def _with_the_stack_of(u: Gridded, v: Gridded) -> np.ndarray:
    """v's values [field, latitude, longitude], if they are for u's times, levels and members."""
    values, dims = v.values.reshape(*v.stack, *v.values.shape[1:]), v.stacked
    if set(dims) == set(u.stacked):
        values = values.transpose(*(dims.index(dim) for dim in u.stacked), -2, -1)
    if values.shape[:-2] != u.stack:
        shapes = (dict(zip(wind.stacked, wind.stack, strict=True)) or "a single field" for wind in (u, v))
        raise InputError("the winds differ beside their grid: u has {}, and v has {}.".format(*shapes))
    for name in u.field.coords.keys() & v.field.coords.keys():
        own, other = u.field[name], v.field[name]
        beside_grid = own.ndim <= 1 and set(own.dims).isdisjoint(u.field.dims[-2:])
        if beside_grid and own.size == other.size and not _agree(own, other):
            raise InputError(
                f"the winds differ in {name}: u has {checks.shown(own.values)}, and v has "
                f"{checks.shown(other.values)}. Select the same from both."
            )
    return values.reshape(v.values.shape)


def _agree(one: xr.DataArray, other: xr.DataArray) -> bool:
    """Coordinates in different units cannot be compared, and pass."""
    a, b = one.values.ravel(), other.values.ravel()
    if one.attrs.get("units") != other.attrs.get("units"):
        return True
    if {a.dtype.kind, b.dtype.kind} <= set("iuf"):
        precision = max(np.finfo(x.dtype).eps if x.dtype.kind == "f" else 0 for x in (a, b))
        return bool(np.allclose(a, b, rtol=2 * precision, atol=0, equal_nan=True))
    return a.dtype.kind != b.dtype.kind or bool(((a == b) | (a != a)).all())
