"""A result's small variables, and all its metadata, as the files of a consolidated zarr group."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..studies.base import LargeArray
from .large_arrays import declare
from .layout import FORMAT


class Snapshots:
    """zarr makes the metadata, slowly. So it is kept for as long as only values and attributes change."""

    def __init__(self, large_arrays: Mapping[str, LargeArray]) -> None:
        self._large_arrays = large_arrays
        self._structure: object = None
        self._metadata: dict[str, Any] = {}

    def files(self, dataset: xr.Dataset) -> dict[str, bytes]:
        """The files by name, each variable in one chunk."""
        structure = [(name, v.dims, v.shape, v.dtype, v.attrs) for name, v in dataset.variables.items()]
        if structure != self._structure:
            self._structure, self._metadata = structure, self._describe(dataset)
        metadata = self._metadata | {".zattrs": self._metadata[".zattrs"] | dataset.attrs}
        files = {name: json.dumps(content, indent=2).encode() for name, content in metadata.items()}
        for name, variable in dataset.variables.items():
            if variable.size:
                values = np.ascontiguousarray(variable.values, metadata[f"{name}/.zarray"]["dtype"])
                files[f"{name}/{'.'.join('0' * max(1, variable.ndim))}"] = values.tobytes()
        # xarray copies no `format` from here, which tells a store that lost its journal from a copy.
        consolidated = {"metadata": metadata, "zarr_consolidated_format": 1, "format": FORMAT}
        return files | {".zmetadata": json.dumps(consolidated).encode()}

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
