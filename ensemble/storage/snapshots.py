"""A result's small variables, and all its metadata, as the files of a consolidated zarr group."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..studies.base import LargeArray
from .interchange import as_characters, in_stored_types, with_declared_types
from .large_arrays import declare
from .layout import FORMAT


def _json(content: object, indent: int | None = None) -> bytes:
    """In UTF-8, since NCZarr misreads JSON's escapes for other letters."""
    return json.dumps(content, indent=indent, ensure_ascii=False).encode(errors="backslashreplace")


class Snapshots:
    """zarr makes the metadata, slowly. So it is kept for as long as only values and attributes change."""

    def __init__(self, large_arrays: Mapping[str, LargeArray]) -> None:
        self._large_arrays = large_arrays
        self._structure: object = None
        self._metadata: dict[str, Any] = {}

    def files(self, dataset: xr.Dataset) -> dict[str, bytes]:
        """The files by name, each variable in one chunk."""
        dataset = in_stored_types(dataset)
        structure = [(name, v.dims, v.shape, v.dtype, v.attrs) for name, v in dataset.variables.items()]
        if structure != self._structure:
            self._structure, self._metadata = structure, self._describe(dataset)
        metadata = self._metadata | {".zattrs": self._metadata[".zattrs"] | dataset.attrs}
        metadata |= {name: with_declared_types(metadata[name]) for name in metadata if name.endswith(".zattrs")}
        files = {name: _json(content, indent=2) for name, content in metadata.items()}
        for name, variable in dataset.variables.items():
            array, attributes, ranks = f"{name}/.zarray", f"{name}/.zattrs", [variable.ndim]
            content = np.ascontiguousarray(variable.values, metadata[array]["dtype"]).tobytes()
            if variable.dtype.kind == "S":  # xarray reads the consolidated copy, and NCZarr the files
                metadata[array], metadata[attributes] = as_characters(metadata[array], metadata[attributes])
                ranks.append(variable.ndim + 1)
            if content:
                files |= {f"{name}/{'.'.join('0' * max(1, rank))}": content for rank in ranks}
        # xarray copies no `format` from here, which tells a store that lost its journal from a copy.
        consolidated = {"metadata": metadata, "zarr_consolidated_format": 1, "format": FORMAT}
        return files | {".zmetadata": _json(consolidated)}

    def _describe(self, dataset: xr.Dataset) -> dict[str, Any]:
        made: dict[str, Any] = {}
        encoding = {
            name: {"compressors": None, "chunks": tuple(max(1, length) for length in variable.shape)}
            for name, variable in dataset.variables.items()
        }
        dataset.drop_attrs(deep=False).to_zarr(made, zarr_format=2, consolidated=False, encoding=encoding)
        for name, spec in self._large_arrays.items():
            declare(made, name, spec)
        zarr.consolidate_metadata(made, zarr_format=2)
        return json.loads(made[".zmetadata"].to_bytes())["metadata"]
