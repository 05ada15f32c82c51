"""What an observable gives for one state: its shape and labels, and how that is written as real entries."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..errors import InputError

MAX_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Form:
    """By default one real number. Entries are in C order, with each imaginary part after its real part."""

    shape: tuple[int, ...] = ()
    is_complex: bool = False
    #: Those of a returned DataArray.
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)

    @property
    def is_scalar(self) -> bool:
        return not (self.shape or self.is_complex)

    @property
    def count(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def entries(self, values: np.ndarray) -> np.ndarray:
        """[entry, state], from values[state, …]."""
        numbers = np.ascontiguousarray(values, complex).view(float) if self.is_complex else values
        return np.reshape(numbers, (len(values), self.count)).T

    def larger_part(self, sizes: np.ndarray) -> np.ndarray:
        """sizes[entry], with both parts of a complex number given the larger one. They are rounded together."""
        return np.repeat(sizes.reshape(-1, 2).max(axis=1), 2) if self.is_complex else sizes

    def same_labels(self, other: "Form") -> bool:
        same_names = self.dims == other.dims and self.coords.keys() == other.coords.keys()
        return same_names and all(labels.equals(other.coords[name]) for name, labels in self.coords.items())


def form_of(label: str, returned: object) -> Form:
    """Of what a function has returned for a batch of states. `label` names it in messages."""
    array = returned if isinstance(returned, np.ndarray | xr.DataArray) else np.asarray(returned)
    plain = Form(array.shape[1:], array.dtype.kind == "c")
    if not plain.count:
        raise InputError(f"{label} returns an array of the shape {plain.shape} for each state, which is empty.")
    if plain.count > MAX_ENTRIES:
        raise InputError(
            f"{label} is too large to hold: its shape {plain.shape} makes {plain.count:,} real numbers for each "
            f"state, and the limit is {MAX_ENTRIES:,}. Return a part of it, or a coarser grid."
        )
    if not (isinstance(array, xr.DataArray) and plain.shape):
        return plain
    dims = tuple(map(str, array.dims[1:]))
    if len(set(dims)) < len(dims):
        raise InputError(f"{label} has two dimensions of one name: {dims}. Give each its own.")
    coords = {
        str(name): _storable(label, str(name), labels.variable)
        for name, labels in array.coords.items()
        if labels.ndim and array.dims[0] not in labels.dims
    }
    return Form(plain.shape, plain.is_complex, dims, coords)


def _storable(label: str, name: str, labels: xr.Variable) -> xr.Variable:
    values = np.array(labels.values)
    if values.dtype.kind in "OT" and all(isinstance(value, str) for value in values.flat):
        values = np.array(values.tolist(), str)
    if values.dtype.kind not in "biufU":
        raise InputError(f"the coordinate {name!r} of {label} must hold real numbers or text, not {values.dtype}.")
    texts = {str(key): value for key, value in labels.attrs.items() if isinstance(value, str)}
    return xr.Variable(tuple(map(str, labels.dims)), values, {"long_name": name} | texts, {"_FillValue": None})
