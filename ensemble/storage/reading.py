"""Opening a result, whole or not at all. Nothing in a store is imported or unpickled."""

import time
import zlib
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError
from . import layout
from .large_arrays import CODEC, UNREADABLE, chunk_names

_LOADED_BYTES = 2**24  # larger results stay on disk, and are read as they are used


def open_result(out: Any) -> xr.Dataset:
    """What `xr.open_zarr` gives, after checking that no part is missing, altered or from another moment."""
    path = layout.store_path(out)
    for wait in (0.05, 0.2, 0.5, 0):  # a running driver may be replacing the files just now
        layout.require_attributes(path)
        try:
            return _open(path)
        except (*UNREADABLE, OSError, KeyError, AttributeError) as error:
            fault = error
        time.sleep(wait)
    raise InputError(f"{path} is damaged or half written ({fault}). Run its study on it again to repair it.")


def _open(path: Path) -> xr.Dataset:
    manifest = layout.read_json(path / layout.MANIFEST)
    metadata = layout.read_json(path / ".zmetadata")["metadata"]
    for key, array in metadata.items():
        # zarr would load whichever codec a store names, pickle among them.
        if key.endswith(".zarray") and (
            array["filters"] or (array["compressor"] or {}).get("id") != CODEC.codec_id
        ):
            raise ValueError(f"{key} names a codec that this format does not use")
    if (path / "zarr.json").exists():
        raise ValueError("it has metadata of zarr format 3")
    result = xr.open_zarr(path, chunks=None, consolidated=True, zarr_format=2)
    for name, variable in result.variables.items():
        if name in manifest["sheets"] and not result.attrs["complete"]:
            continue
        for chunk in chunk_names(variable.shape, metadata[f"{name}/.zarray"]["chunks"]):
            if not (path / str(name) / chunk).is_file():
                raise ValueError(f"{name}/{chunk} is missing")
        if name not in manifest["sheets"] or result.nbytes <= _LOADED_BYTES:
            variable.load()
    for name, checksum in manifest["checksums"].items():
        if zlib.crc32((path / name).read_bytes()) != checksum:
            raise ValueError(f"{name} is not as it was written")
    if layout.read_json(path / layout.MANIFEST) != manifest:
        raise ValueError("it changed while it was read")
    return result
