"""Where the points' own coordinates and variables lie among those of the sweep."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

Dims = tuple[str, ...]
#: A variable that has other dimensions at some points has a second name there, such as `clips_over_pair`.
OVER = "_over_"
_FALLING = ("h", "h_other")


class Form(NamedTuple):
    name: str
    dims: Dims
    attrs: tuple[tuple[str, object], ...]
    is_coordinate: bool


class Piece(NamedTuple):
    """A point's Dataset in little memory: points share their forms and their coordinates."""

    forms: tuple[Form, ...]
    values: tuple[np.ndarray, ...]
    attrs: dict[str, object]

    @property
    def indexes(self) -> dict[str, np.ndarray]:
        return {form.name: v for form, v in zip(self.forms, self.values, strict=True) if form.dims == (form.name,)}


class Pieces:
    """Makes pieces. A variable named like a dimension of the sweep, as `samples` can be, gets the ending _done."""

    def __init__(self, dims: Collection[str]) -> None:
        self._dims = dims
        self._forms: dict[str, tuple[Form, ...]] = {}
        self._coordinates: dict[tuple[np.dtype, bytes], np.ndarray] = {}

    def renamed(self, name: object) -> str:
        return f"{name}_done" if name in self._dims else str(name)

    def of(self, dataset: xr.Dataset) -> Piece:
        forms, values, coordinates = [], [], set(dataset.coords)
        for name, variable in dataset.variables.items():
            dims, array = tuple(map(self.renamed, variable.dims)), variable.values
            forms.append(Form(self.renamed(name), dims, tuple(variable.attrs.items()), name in coordinates))
            if variable.dims == (name,):
                array = self._coordinates.setdefault((array.dtype, array.tobytes()), array)
            values.append(array)
        return Piece(self._forms.setdefault(repr(forms), tuple(forms)), tuple(values), dataset.attrs)


class Union:
    """Of the points' coordinates along each dimension: words as they come, and numbers in order."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        distinct: dict[str, dict[int, np.ndarray]] = {}
        for piece in pieces:
            for dim, values in piece.indexes.items():
                distinct.setdefault(dim, {})[id(values)] = values
        self.coordinates: dict[str, np.ndarray] = {}
        self._places: dict[tuple[str, int], np.ndarray] = {}
        for dim, arrays in distinct.items():
            every = np.concatenate(list(arrays.values()))
            rising, first = np.unique(every, return_index=True)
            if len(arrays) == 1 or every.dtype.kind not in "iuf":
                order = np.argsort(first)
            else:
                order = np.arange(len(rising))[:: -1 if dim in _FALLING else 1]
            self.coordinates[dim], rank = rising[order], np.argsort(order)
            self._places |= {(dim, key): rank[np.searchsorted(rising, own)] for key, own in arrays.items()}

    def places(self, piece: Piece) -> dict[str, np.ndarray]:
        """Along each dimension that has a coordinate. Along another, a point fills the first places."""
        return {dim: self._places[dim, id(values)] for dim, values in piece.indexes.items()}

    def shape(self, dims: Dims, shapes: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
        longest = map(max, zip(*shapes, strict=True))
        return tuple(
            len(self.coordinates[dim]) if dim in self.coordinates else length
            for dim, length in zip(dims, longest, strict=True)
        )


def names_for(variables: Iterable[tuple[str, Dims]]) -> Mapping[tuple[str, Dims], str]:
    """The sweep's name for each variable with each set of dimensions that it has at some point."""
    names: dict[tuple[str, Dims], str] = {}
    plain: dict[str, Dims] = {}
    for name, dims in sorted(set(variables), key=lambda found: (len(found[1]), found[1])):
        if plain.setdefault(name, dims) == dims:
            names[name, dims] = name
        else:
            names[name, dims] = name + OVER + "_".join([dim for dim in dims if dim not in plain[name]] or dims)
    return names
