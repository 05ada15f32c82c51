"""An equilibrium's result as one list of real numbers: scalars, the entries of arrays, and derived quantities."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...observables.layout import OBSERVABLE
from ...studies.sweep.results import swept_dims
from ..arrays import array_names, entry_name, sisters

_OF_OBSERVABLES = ("mean", "mean_se", "bias", "variance", "variance_se", "correlation_time")
_OF_LAGS = ("correlation", "correlation_se")
_OF_DERIVED = {"mean": "derived", "mean_se": "derived_se", "bias": "derived_bias"}


class Series(NamedTuple):
    """An observable or a derived quantity, whose variables are all named as those of a scalar observable."""

    name: str
    variables: dict[str, xr.DataArray]
    dims: tuple[str, ...] = ()  # an array's own

    @property
    def is_complex(self) -> bool:
        return any(values.dtype.kind == "c" for values in self.variables.values())

    def entries(self) -> Iterator["Series"]:
        """One for each number of an array, with its place in its name."""
        first = next(iter(self.variables.values()))
        for index in np.ndindex(*(first.sizes[dim] for dim in self.dims)):
            place = dict(zip(self.dims, index, strict=True))
            variables = {key: values.isel(place, drop=True) for key, values in self.variables.items()}
            yield Series(self.name + entry_name(first, self.dims, index), variables)


def is_equilibrium(result: xr.Dataset) -> bool:
    return "burn_in" in result.variables and any(True for _ in series_of(result))


def _along(result: xr.Dataset, dim: str, names: dict[str, str]) -> Iterator[Series]:
    found = {key: result[name] for key, name in names.items() if name in result}
    if not found or dim not in result.coords:
        return
    for k, name in enumerate(np.atleast_1d(result[dim].values).tolist()):
        place = {dim: k} if dim in result.dims else {}
        yield Series(name, {key: values.isel(place, drop=True) for key, values in found.items()})


def series_of(result: xr.Dataset) -> Iterator[Series]:
    """The scalars, the derived quantities, and then the arrays. A selection may have left only some."""
    keys = (*_OF_OBSERVABLES, *_OF_LAGS)
    yield from _along(result, OBSERVABLE, dict(zip(keys, keys, strict=True)))
    yield from _along(result, "quantity", _OF_DERIVED)
    outer = {"lag", *swept_dims(result), *(result["burn_in"].dims if "burn_in" in result else ())}
    by_key = {key: sisters(result, key) for key in keys}
    for name in array_names(result):
        if found := {key: arrays[name] for key, arrays in by_key.items() if name in arrays}:
            dims = next(iter(found.values())).dims
            yield Series(name, found, tuple(str(dim) for dim in dims if dim not in outer))
