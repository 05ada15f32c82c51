"""Fields on a latitude–longitude grid, from arrays, xarray objects and netCDF files."""

import functools
import os
import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, InputError
from ..systems.sphere import grids
from ..validation import checks
from . import netcdf
from .documents import key_of
from .quantities import Purpose, require_quantity

Index: TypeAlias = int | Mapping[str, int]
FieldLike: TypeAlias = ArrayLike | xr.DataArray | xr.Dataset | str | os.PathLike[str]
_MAX_VALUES = 2**28
_AXIS_PATTERNS = {  # CF's units, and the usual names
    "latitude": (r"degrees?_?n(orth)?", r"(nav_|x|g)?lat(itude)?s?(_\w+)?"),
    "longitude": (r"degrees?_?e(ast)?", r"(nav_|x|g)?lon(g|gitude)?s?(_\w+)?"),
}


@dataclass(frozen=True)
class Request:
    """Which field is wanted, and for what. The arguments are those of `from_grid`."""

    variable: str | None = None
    index: Index | None = None
    scale: float | None = None
    latitudes: ArrayLike | None = None
    longitudes: ArrayLike | None = None
    purpose: Purpose | None = None
    single: bool = False  # whether a stack of fields is refused

    @property
    def factor(self) -> float:
        return 1.0 if self.scale is None else checks.real("scale", self.scale)


class Gridded(NamedTuple):
    """A field that has been read."""

    field: xr.DataArray  # (…, latitude, longitude), for its labels
    values: np.ndarray  # [field, latitude, longitude]
    latitudes: np.ndarray
    longitudes: np.ndarray

    @property
    def stacked(self) -> list[Hashable]:
        """Its further dimensions that are longer than 1."""
        return _stacked(self.field)

    @property
    def stack(self) -> tuple[int, ...]:
        return tuple(self.field.sizes[dim] for dim in self.stacked)


def from_grid(
    n: int,
    field: FieldLike,
    *,
    variable: str | None = None,
    latitudes: ArrayLike | None = None,
    longitudes: ArrayLike | None = None,
    index: Index | None = None,
    scale: float | None = None,
) -> np.ndarray:
    """The matrix in su(n) of a field on a global grid: a vorticity, or a stream function of transport noise.

    `field` is a DataArray, a Dataset or a netCDF file, in which `variable` picks one of several fields; or it is
    an array (…, latitude, longitude), with its `latitudes` and `longitudes` in degrees. Further dimensions longer
    than 1 give a stack of matrices (…, n, n), unless `index` picks from them: a position along the only one, or
    a mapping from their names to positions. Latitudes are equally spaced, with or without the poles, or
    Gauss's; longitudes are equally spaced from any start. Degrees from n on are cut off. A mean over the sphere
    moves nothing and is left out, with a warning.

    `scale` multiplies the values, to bring them to the unit sphere and the study's unit of time. A warning asks
    for it where the field's `units` need one. A field with missing values is refused, and so is a wind, which
    `from_winds` takes.
    """
    n = checks.whole("n", n, 2, checks.MAX_MATRIX)
    request = Request(variable, index, scale, latitudes, longitudes)
    if isinstance(field, str | os.PathLike):
        return read_netcdf(n, Path(field).expanduser(), request)
    if isinstance(field, xr.Dataset):
        field = chosen(field, variable)
    elif variable is not None:
        raise InputError("variable picks a field from a Dataset or a file, and this is a single field.")
    return _matrices(n, labelled(field), request)


def read_netcdf(n: int, path: Path, request: Request) -> np.ndarray:
    with netcdf.opened(path) as data:
        return _matrices(n, chosen(data, request.variable), request)


def _with_axes(data: xr.Dataset) -> xr.Dataset:
    vectors = [name for name in data.data_vars if data[name].ndim == 1]
    return data.set_coords([name for name in vectors if any(_certainty(data[name], a) for a in _AXIS_PATTERNS)])


def fields_in(data: xr.Dataset) -> list[str]:
    """The variables on a grid or, if there are none, all that could be."""
    data = _with_axes(data)
    fields = [str(name) for name in data.data_vars if data[name].ndim >= 2]
    return [name for name in fields if all(_candidates(data[name], axis) for axis in _AXIS_PATTERNS)] or fields


def chosen(data: xr.Dataset, variable: str | None) -> xr.DataArray:
    data, fields = _with_axes(data), fields_in(data)
    if variable is not None:
        return data[checks.choice("variable", variable, [str(k) for k in data.data_vars if data[k].ndim >= 2])]
    if len(fields) != 1:
        advice = f"the fields {', '.join(fields)}; name one as variable" if fields else "no field on a grid"
        raise InputError(f"it holds {advice}.")
    return data[fields[0]]


def _picked(field: xr.DataArray, index: Index) -> xr.DataArray:
    """From a field (…, latitude, longitude)."""
    positions: dict[Hashable, int]
    if isinstance(index, Mapping):
        positions = {_dimension(field, str(name)): position for name, position in index.items()}
    elif len(stacked := _stacked(field)) > 1:
        raise InputError(f"the field has several further dimensions. Name them, as in {_example(stacked)}.")
    elif stacked:
        positions = {stacked[0]: index}
    else:
        checks.whole("index", index, -1, 0)
        return field
    return field.isel(
        {
            dim: checks.whole(f"the index along {dim}", position, -field.sizes[dim], field.sizes[dim] - 1)
            for dim, position in positions.items()
        }
    )


def _dimension(field: xr.DataArray, name: str) -> Hashable:
    """A study file's keys have lost their letter case."""
    further = [str(dim) for dim in field.dims[:-2]]
    alike = [dim for dim in further if dim == name] or [dim for dim in further if key_of(dim) == key_of(name)]
    if len(alike) != 1:
        advice = checks.suggestion(name, further) if further else "It has none."
        raise InputError(f"index names {name!r}, which is no dimension of the field beside its grid. {advice}")
    return alike[0]


def _stacked(field: xr.DataArray) -> list[Hashable]:
    return [dim for dim in field.dims[:-2] if field.sizes[dim] != 1]


def _example(dims: list[Hashable]) -> str:
    return f"index = {{ {', '.join(f'{dim} = 0' for dim in dims)} }}"


def labelled(values: ArrayLike | xr.DataArray) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    if np.ma.is_masked(values):
        raise InputError("the field has masked values, and must be known on the whole sphere.")
    return xr.DataArray(checks.array("the field", values))


def _certainty(coordinate: xr.DataArray, axis: str) -> int:
    """How surely this is the axis: 2 by its attributes, 1 by its name, or 0."""
    units, names = _AXIS_PATTERNS[axis]
    attrs = {key: str(coordinate.attrs.get(key, "")).strip().lower() for key in ("standard_name", "units")}
    if attrs["standard_name"] == axis or re.fullmatch(units, attrs["units"]):
        return 2
    return int(bool(re.fullmatch(names, str(coordinate.name).lower())))


def _candidates(field: xr.DataArray, axis: str) -> list[xr.DataArray]:
    fits = [(_certainty(coordinate, axis), coordinate) for coordinate in field.coords.values() if coordinate.ndim]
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


def gridded(n: int, field: xr.DataArray, request: Request, require: Callable[[xr.DataArray], None]) -> Gridded:
    """What the request picks from a field, for matrices of the size n. `require` checks what it says it is."""
    given = {"latitude": request.latitudes, "longitude": request.longitudes}
    if any(values is not None for values in given.values()):
        latitude, longitude = _given_axes(field, given)
    else:
        latitude, longitude = (_coordinate(field, axis) for axis in _AXIS_PATTERNS)
    if latitude.dims == longitude.dims:
        raise InputError("the field is a list of points. Interpolate it to a regular grid first.")
    field = field.transpose(..., *latitude.dims, *longitude.dims)
    if request.index is not None:
        field = _picked(field, request.index)
    stack = [field.sizes[dim] for dim in _stacked(field)]
    if not 0 < max(field.size, int(np.prod(stack)) * n * n) <= _MAX_VALUES or not field.size:
        raise InputError(
            f"the field has the shape {field.shape}; it and its matrices may hold 1 to {_MAX_VALUES:,} numbers."
        )
    require(field)
    if request.single and stack:
        raise InputError(
            f"one field is needed, but it holds {np.prod(stack)}. Pick one with {_example(_stacked(field))}."
        )
    values = checks.array("the field", netcdf.complete_values(field)).reshape(-1, *field.shape[-2:])
    angles = checks.array("latitudes", latitude.values), checks.array("longitudes", longitude.values)
    for coordinate in field.coords.values():  # while the file is open
        coordinate.variable.load()
    return Gridded(field, values, *angles)


def _matrices(n: int, field: xr.DataArray, request: Request) -> np.ndarray:
    scale, has_scale = request.factor, request.scale is not None
    require = functools.partial(require_quantity, purpose=request.purpose, has_scale=has_scale)
    read = gridded(n, field, request, require)
    values, stack = read.values, read.stack
    states, means = grids.matrices(n, values, read.latitudes, read.longitudes)
    if (noticed := np.abs(means) > 1e-6 * np.abs(values).max(axis=(1, 2))).any():
        warnings.warn(
            f"the field has the mean {means[noticed][0]:.3g} over the sphere. That is left out.",
            EnsembleWarning,
            stacklevel=3,
        )
    return scale * states.reshape(*stack, n, n)
