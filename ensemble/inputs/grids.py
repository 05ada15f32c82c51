"""Fields on a latitude–longitude grid, from arrays, xarray objects and netCDF files."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, InputError
from ..systems.sphere import grids
from ..validation import checks

_MAX_VALUES = 2**28
_SIGNS = {  # CF's units, and the usual names
    "latitude": (r"degrees?_?n(orth)?", r"(nav_|x|g)?lat(itude)?s?(_\w+)?"),
    "longitude": (r"degrees?_?e(ast)?", r"(nav_|x|g)?lon(g|gitude)?s?(_\w+)?"),
}


def from_grid(
    n: int,
    field: ArrayLike | xr.DataArray | xr.Dataset | str | os.PathLike[str],
    *,
    variable: str | None = None,
    latitudes: ArrayLike | None = None,
    longitudes: ArrayLike | None = None,
) -> np.ndarray:
    """The matrix in su(n) of a field on a global grid: a vorticity, or a stream function of transport noise.

    `field` is a DataArray, a Dataset or a netCDF file, in which `variable` picks one of several fields; or it is
    an array (…, latitude, longitude), with its `latitudes` and `longitudes` in degrees. Further dimensions longer
    than 1 give a stack of matrices (…, n, n). Latitudes are equally spaced, with or without the poles, or
    Gauss's; longitudes are equally spaced from any start. Degrees from n on are cut off. A mean over the sphere
    moves nothing and is left out, with a warning.
    """
    n = checks.whole("n", n, 2, checks.MAX_MATRIX)
    given = {"latitude": latitudes, "longitude": longitudes}
    if isinstance(field, str | os.PathLike):
        return read_netcdf(n, Path(field).expanduser(), variable, given=given)
    if isinstance(field, xr.Dataset):
        field = _chosen(field, variable)
    elif variable is not None:
        raise InputError("variable picks a field from a Dataset or a file, and this is a single field.")
    return _matrices(n, field if isinstance(field, xr.DataArray) else _unlabelled(field), given)


def read_netcdf(
    n: int,
    path: Path,
    variable: str | None,
    index: int | None = None,
    given: dict[str, ArrayLike | None] | None = None,
) -> np.ndarray:
    """`index` picks one field along the only further dimension, such as time."""
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    try:
        with path.open("rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        with xr.open_dataset(path.absolute(), engine=engine, decode_times=False, decode_timedelta=False) as data:
            field = _chosen(data, variable)
            return _matrices(n, field if index is None else _one_of(field, index), given or {})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise InputError(f"cannot read {path} as a netCDF file: {error}") from None


def _chosen(data: xr.Dataset, variable: str | None) -> xr.DataArray:
    axes = [name for name in data.data_vars if data[name].ndim == 1 and any(_fit(data[name], a) for a in _SIGNS)]
    data = data.set_coords(axes)
    fields = [str(name) for name in data.data_vars if data[name].ndim >= 2]
    if variable is not None:
        return data[checks.choice("variable", variable, fields)]
    fields = [name for name in fields if all(_candidates(data[name], axis) for axis in _SIGNS)] or fields
    if len(fields) != 1:
        advice = f"the fields {', '.join(fields)}; name one as variable" if fields else "no field on a grid"
        raise InputError(f"it holds {advice}.")
    return data[fields[0]]


def _one_of(field: xr.DataArray, index: int) -> xr.DataArray:
    grid = [_coordinate(field, axis).dims[0] for axis in _SIGNS]
    further = [dim for dim in field.dims if dim not in grid and field.sizes[dim] > 1]
    if len(further) > 1:
        raise InputError(f"index picks along one dimension, but the field has {', '.join(map(str, further))}.")
    count = field.sizes[further[0]] if further else 1
    return field.isel(dict.fromkeys(further, checks.whole("index", index, -count, count - 1)))


def _unlabelled(values: ArrayLike) -> xr.DataArray:
    if np.ma.is_masked(values):
        raise InputError("the field has masked values, and must be known on the whole sphere.")
    return xr.DataArray(checks.array("the field", values))


def _fit(coordinate: xr.DataArray, axis: str) -> int:
    """How surely this is the axis: 2 by its attributes, 1 by its name, or 0."""
    units, names = _SIGNS[axis]
    attrs = {key: str(coordinate.attrs.get(key, "")).strip().lower() for key in ("standard_name", "units")}
    if attrs["standard_name"] == axis or re.fullmatch(units, attrs["units"]):
        return 2
    return int(bool(re.fullmatch(names, str(coordinate.name).lower())))


def _candidates(field: xr.DataArray, axis: str) -> list[xr.DataArray]:
    fits = [(_fit(coordinate, axis), coordinate) for coordinate in field.coords.values() if coordinate.ndim]
    best = max((fit for fit, _ in fits), default=0)
    return [coordinate for fit, coordinate in fits if fit == best > 0]


def _coordinate(field: xr.DataArray, axis: str) -> xr.DataArray:
    found = _candidates(field, axis)
    if len(found) != 1:
        names = ", ".join(str(c.name) for c in found or field.coords.values())
        raise InputError(
            f"the field has {'several coordinates that may be' if found else 'no coordinate that is'} its {axis}"
            f"{f' (it has {names})' if names else ''}. Give latitudes and longitudes, in degrees."
        )
    coordinate = found[0]
    for dim in coordinate.dims if coordinate.ndim == 2 else ():  # a mesh of a plain grid
        if coordinate.ndim == 2 and (coordinate == coordinate.isel({dim: 0}, drop=True)).all():
            coordinate = coordinate.isel({dim: 0}, drop=True)
    if coordinate.ndim != 1:
        raise InputError(f"its {axis} varies along several dimensions. Interpolate it to a regular grid first.")
    return np.degrees(coordinate) if str(coordinate.attrs.get("units", "")).startswith("rad") else coordinate  # type: ignore[return-value]


def _given_axes(field: xr.DataArray, given: dict[str, ArrayLike | None]) -> list[xr.DataArray]:
    if missing := [axis for axis, values in given.items() if values is None]:
        raise InputError(f"give latitudes and longitudes together; the {missing[0]}s are missing.")
    angles = [checks.array(f"{axis}s", values) for axis, values in given.items()]
    for dims in (field.dims[-2:], field.dims[-2:][::-1]):
        if [(field.sizes[dim],) for dim in dims] == [axis.shape for axis in angles]:
            return [xr.DataArray(axis, dims=[dim]) for axis, dim in zip(angles, dims, strict=True)]
    raise InputError(
        f"latitudes of the shape {angles[0].shape} and longitudes of the shape {angles[1].shape} do not fit "
        f"a field of the shape {field.shape}. Give one number for each row, and one for each column."
    )


def _matrices(n: int, field: xr.DataArray, given: dict[str, ArrayLike | None]) -> np.ndarray:
    if any(values is not None for values in given.values()):
        latitude, longitude = _given_axes(field, given)
    else:
        latitude, longitude = (_coordinate(field, axis) for axis in _SIGNS)
    if latitude.dims == longitude.dims:
        raise InputError("the field is a list of points. Interpolate it to a regular grid first.")
    field = field.transpose(..., *latitude.dims, *longitude.dims)
    stack = [size for size in field.shape[:-2] if size != 1]
    if not 0 < max(field.size, int(np.prod(stack)) * n * n) <= _MAX_VALUES or not field.size:
        raise InputError(
            f"the field has the shape {field.shape}; it and its matrices may hold 1 to {_MAX_VALUES:,} numbers."
        )
    saved = field.values
    if saved.dtype.kind == "f" and (missing := np.count_nonzero(np.isnan(saved))):
        raise InputError(f"the field lacks {missing:,} values, and must be known on the whole sphere.")
    values = checks.array("the field", saved).reshape(-1, *field.shape[-2:])
    angles = checks.array("latitudes", latitude.values), checks.array("longitudes", longitude.values)
    states, means = grids.matrices(n, values, *angles)
    if (noticed := np.abs(means) > 1e-6 * np.abs(values).max(axis=(1, 2))).any():
        warnings.warn(
            f"the field has the mean {means[noticed][0]:.3g} over the sphere. That is left out.",
            EnsembleWarning,
            stacklevel=3,
        )
    return states.reshape(*stack, n, n)
