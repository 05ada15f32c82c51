"""Observables as one row of real entries, and how a result's variables over those are split by observable.

Estimators know only entries. In a result, a variable keeps the scalars on its dimension `observable`, and has a
*sister* `<variable>_<name>` for each array.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from ..errors import InputError
from ..validation import checks
from .forms import MAX_ENTRIES, Form

#: The dimension. A sister's attribute of this name holds its observable's name.
OBSERVABLE = "observable"
#: Makes one number of those for the real and the imaginary part.
Join: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A variable is a folder in a store, on any operating system, and a name in a netCDF file.
_STORABLE = re.compile(r'\w([^\x00-\x1f\x7f/\\:*?"<>|]{0,58}[^\s\x00-\x1f\x7f/\\:*?"<>|.])?')


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    return np.stack([real, imaginary], axis=-1, dtype=float).view(complex)[..., 0]


def sister_name(variable: str, name: str) -> str:
    return f"{variable}_{name.replace('-', '_')}"


class Layout:
    """The `hidden` have entries like the others, but no place in the variables that are split."""

    def __init__(self, forms: Mapping[str, Form], hidden: Collection[str] = ()) -> None:
        self.forms = dict(forms)
        self.names = tuple(name for name in forms if name not in hidden)
        self.scalars = tuple(name for name in self.names if forms[name].is_scalar)
        self.arrays = tuple(name for name in self.names if not forms[name].is_scalar)
        self.places: dict[str, slice] = {}
        self.count = 0
        for name, form in forms.items():
            self.places[name] = slice(self.count, self.count + form.count)
            self.count += form.count
        if self.count > MAX_ENTRIES:
            raise InputError(
                f"the observables are too large to hold: together they have {self.count:,} real numbers for each "
                f"state, and the limit is {MAX_ENTRIES:,}. Ask for fewer, or for coarser ones."
            )

    @property
    def array_entries(self) -> int:
        return sum(self.forms[name].count for name in self.arrays)

    def per_entry(self, values: Iterable[object]) -> np.ndarray:
        """[entry], from a value for each of the `forms`."""
        return np.repeat(np.array(list(values)), np.array([form.count for form in self.forms.values()], int))

    def larger_parts(self, sizes: np.ndarray) -> np.ndarray:
        """As `Form.larger_part`, for all entries."""
        return np.concatenate([[], *(form.larger_part(sizes[self.places[k]]) for k, form in self.forms.items())])

    def dims(self, name: str) -> dict[str, int]:
        """The further dimensions of an array's sisters, and their sizes."""
        form = self.forms[name]
        names = form.dims or [f"{name.replace('-', '_')}_{k}" for k in range(len(form.shape))]
        return dict(zip(names, form.shape, strict=True))

    @property
    def coords(self) -> dict[str, xr.Variable]:
        """The scalars' names, and the arrays' labels."""
        names = xr.Variable(OBSERVABLE, np.array(self.scalars, str), {"long_name": OBSERVABLE})
        return {OBSERVABLE: names} | {key: x for form in self.forms.values() for key, x in form.coords.items()}

    def of_scalars(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Their part of values that have the entries along `axis`."""
        return values.take(np.array([self.places[name].start for name in self.scalars], int), axis)

    def of_array(self, name: str, values: np.ndarray, axis: int = -1, join: Join = as_complex) -> np.ndarray:
        """Its part of them, with its own shape in place of that axis."""
        form, axis = self.forms[name], axis % values.ndim
        own = np.moveaxis(values, axis, 0)[self.places[name]]
        own = np.moveaxis(join(own[::2], own[1::2]) if form.is_complex else own, 0, axis)
        return np.array(own.reshape(values.shape[:axis] + form.shape + values.shape[axis + 1 :]), order="C")

    def split(self, dataset: xr.Dataset, joins: Mapping[str, Join]) -> xr.Dataset:
        """A result, from one whose dimension `observable` runs over the entries, and has no coordinate.

        A complex observable's sisters are complex, unless `joins` has another rule for that variable: `np.hypot`
        for a standard error or a bias, `np.add` for a variance, `np.logical_or` for a flag.
        """
        variables: dict[str, xr.Variable] = {}
        for key in map(str, dataset.data_vars):
            variables[key] = whole = dataset.variables[key]
            if OBSERVABLE not in whole.dims:
                continue
            axis, join = whole.dims.index(OBSERVABLE), joins.get(key, as_complex)
            variables[key] = xr.Variable(whole.dims, self.of_scalars(whole.values, axis), whole.attrs)
            for name in self.arrays:
                dims = (*whole.dims[:axis], *self.dims(name), *whole.dims[axis + 1 :])
                values = self.of_array(name, whole.values, axis, join)
                variables[sister_name(key, name)] = xr.Variable(dims, values, whole.attrs | {OBSERVABLE: name})
        coords = {key: dataset.variables[key] for key in dataset.coords}
        return xr.Dataset(variables, {**coords, **self.coords}, dataset.attrs)

    def require_free_names(
        self, split: Iterable[str], others: Iterable[str], shared: Mapping[str, int] | None = None
    ) -> None:
        """Refuse an array whose sisters or labels would take a name that is in use.

        The result has the variables that are `split`, and the `others`, among them its dimensions. An array may
        have one of the `shared` dimensions too, at the same size. Case is ignored, as some file systems do.
        """
        split = list(split)
        users = {name.casefold(): f"the result's own {name!r}" for name in (*split, *others, OBSERVABLE)}
        sizes, labels = dict(shared or {}), dict[str, xr.Variable]()
        users |= {dim.casefold(): f"the states' dimension {dim!r}" for dim in sizes}

        def claim(key: str, user: str, remedy: str) -> None:
            if key.casefold() in users:
                raise InputError(f"{user} would collide with {users[key.casefold()]}. {remedy}")
            users[key.casefold()] = user

        for name in self.arrays:
            form, dims, own = self.forms[name], self.dims(name), f"of the observable {name!r}"
            for key in (name, *(form.dims or ()), *form.coords):
                if not _STORABLE.fullmatch(key):
                    raise InputError(
                        f"{checks.shown(key)} cannot name an array observable or its dimension, since it becomes "
                        "a variable's name. Use at most 60 letters, digits, _ and -."
                    )
            for variable in split:
                key = sister_name(variable, name)
                claim(key, f"the variable {key!r} {own}", "Give the observable another name.")
            for key in {**dims, **form.coords}:
                other_labels = key in labels and key in form.coords and not labels[key].equals(form.coords[key])
                if other_labels or (sizes.get(key) != dims[key] if key in dims else key not in labels):
                    user = f"the {'dimension' if key in dims else 'coordinate'} {key!r} {own}"
                    claim(key, user, "Rename it: only dimensions of one size and the same labels can be shared.")
            sizes |= dims
            labels |= form.coords
