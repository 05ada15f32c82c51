"""The two forms of every result: as Python gets it, and as a store holds it for programs that are not Python.

netCDF knows fewer types than NumPy. So a store has flags as bytes and text as UTF-8, marked in the way that xarray
undoes, and a result in Python carries what each of xarray's netCDF engines needs in order to write it.
"""

import contextlib
import json
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_LISTS_OF_TEXTS = ("notes", "machines")


class _Characters(str):
    """A text attribute of netCDF 3, which xarray passes on if it looks like a row of characters."""

    dtype, ndim = np.dtype("S1"), 1


class Texts(list[str]):
    """A list of texts that netCDF 3 can take too, as JSON: that format has one text for each attribute.

    xarray has no hook for this, but makes an attribute ready for netCDF 3 by calling `np.atleast_1d` on it.
    Every other caller of that function gets what any list gives.
    """

    def __array_function__(
        self, function: Callable[..., Any], types: object, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__")
        if function is np.atleast_1d and caller == "xarray.backends.netcdf3":
            return _Characters(json.dumps(self))
        return function._implementation(*arguments, **keywords)  # type: ignore[attr-defined]


def _texts(attribute: str | list[str]) -> Texts:
    """netCDF 4 gives a list of one text back as that text, and netCDF 3 any list as JSON."""
    if isinstance(attribute, str):
        if attribute.startswith("["):
            with contextlib.suppress(ValueError):
                return Texts(map(str, json.loads(attribute)))
        attribute = [attribute]
    return Texts(text for text in attribute if text)


def as_returned(result: xr.Dataset) -> xr.Dataset:
    """The result with the same types whether it was computed or read, and ready to be written anywhere."""
    attributes = {
        name: value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        for name, value in result.attrs.items()
    }
    for name in attributes.keys() & _LISTS_OF_TEXTS:
        attributes[name] = _texts(attributes[name])
    if "complete" in attributes:
        attributes["complete"] = int(attributes["complete"])
    result.attrs = attributes
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind == "O":
            result[name] = (variable.dims, np.asarray(variable.values, str), variable.attrs)
    for name, variable in result.variables.items():
        variable.encoding = _encoding(variable, name in result.dims)
    return result


def _encoding(variable: xr.Variable, is_axis: bool) -> dict[str, Any]:
    encoding: dict[str, Any] = {}
    if variable.dtype.kind in "iu" and variable.size:
        # The integers of netCDF 3 have 32 bits, too few for a count of steps. Doubles hold 53 exactly.
        largest = max(int(variable.values.max()), -int(variable.values.min()))
        if 2**31 <= largest <= 2**53:
            encoding = {"dtype": "float64", "_FillValue": None}
    if is_axis and variable.dtype.kind == "f":
        encoding = {"_FillValue": None}  # CF allows an axis none
    return encoding


def in_stored_types(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset in types that netCDF's NCZarr reads, and from which `xr.open_zarr` restores it."""

    def stored(variable: xr.Variable) -> xr.Variable:
        values, marks = variable.values, {}
        if values.dtype.kind == "b":
            values, marks = values.astype(np.int8), {"dtype": "bool"}
        elif values.dtype.kind in "UO":
            values = np.asarray(np.char.encode(values.astype(str), "utf-8", "backslashreplace"), bytes)
            # Texts of one byte would be taken for the characters of a single one.
            values, marks = values.astype(f"S{max(2, values.itemsize)}"), {"_Encoding": "utf-8"}
        return xr.Variable(variable.dims, values, variable.attrs | marks)

    variables = {name: stored(variable) for name, variable in dataset.variables.items()}
    axes = xr.Coordinates({name: variables.pop(name) for name in dataset.coords}, indexes={})
    return xr.Dataset(variables, axes, dataset.attrs)


def as_characters(
    array: Mapping[str, Any], attributes: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The zarr metadata of an array of texts, for the same bytes as rows of characters.

    NCZarr reads only whole texts well. xarray reads both, but writes only those on as text that it read as rows.
    """
    width = np.dtype(array["dtype"]).itemsize
    rows = {"dtype": "|S1", "shape": [*array["shape"], width], "chunks": [*array["chunks"], width]}
    dims = {"_ARRAY_DIMENSIONS": [*attributes["_ARRAY_DIMENSIONS"], f"string{width}"]}
    return {**array, **rows}, {**attributes, **dims}


def with_declared_types(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """NCZarr guesses a list's type from its first item, and must be told that of an empty one."""
    types = {
        name: "|S1024"
        for name, value in attributes.items()
        if isinstance(value, list) and not name.startswith("_") and all(isinstance(item, str) for item in value)
    }
    return {**attributes, "_nczarr_attr": {"types": types}} if types else dict(attributes)
