"""A result's small variables, and all its metadata, as the files of a consolidated zarr group."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ..studies.base import LargeArray
from .large_arrays import CODEC, declare


def encode(dataset: xr.Dataset, large_arrays: Mapping[str, LargeArray]) -> dict[str, bytes]:
    """The files by name, each variable in one chunk, and the group's own files last."""
    made: dict[str, Any] = {}
    encoding = {
        name: {"compressors": [CODEC], "chunks": tuple(max(1, length) for length in variable.shape)}
        for name, variable in dataset.variables.items()
    }
    dataset.to_zarr(made, zarr_format=2, consolidated=False, encoding=encoding, write_empty_chunks=True)
    for name, spec in large_arrays.items():
        declare(made, name, spec)
    zarr.consolidate_metadata(made, zarr_format=2)
    return {name: made[name].to_bytes() for name in sorted(made, key=lambda name: ("/" not in name, name))}


def renew(files: dict[str, bytes], dataset: xr.Dataset) -> dict[str, bytes]:
    """`encode` for a later state of the same result, far more cheaply: only values and attributes change."""
    files, consolidated = dict(files), json.loads(files[".zmetadata"])
    metadata = consolidated["metadata"]
    for name, variable in dataset.variables.items():
        if variable.size:
            values = np.ascontiguousarray(variable.values, metadata[f"{name}/.zarray"]["dtype"])
            files[f"{name}/{'.'.join('0' * max(1, variable.ndim))}"] = bytes(CODEC.encode(values.tobytes()))
    metadata[".zattrs"] |= dataset.attrs
    files[".zattrs"] = json.dumps(metadata[".zattrs"], indent=2).encode()
    files[".zmetadata"] = json.dumps(consolidated).encode()
    return files
