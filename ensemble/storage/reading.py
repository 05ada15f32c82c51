"""Opening a result, whole or not at all. Nothing in a store is imported or unpickled."""

import os
import time
import zlib
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from ..errors import InputError
from ..studies.base import SECONDS
from . import layout
from .copies import is_copy, open_copy
from .interchange import as_returned
from .large_arrays import chunk_names

_LOADED_BYTES = 2**24  # larger results stay on disk, and are read as they are used


def open_result(out: str | os.PathLike[str]) -> xr.Dataset:
    """A store, checked that no part is missing, altered or from another moment; or a copy that xarray wrote."""
    path = layout.store_path(out)
    if is_copy(path):
        copy = as_returned(open_copy(path))
        if copy.nbytes <= _LOADED_BYTES:
            try:
                copy.load().close()
            except (OSError, ValueError, RuntimeError, zlib.error) as error:
                raise InputError(f"{path} is damaged ({error}). Copy the result again.") from None
        return copy
    for wait in (0.05, 0.2, 0.5, 0):  # a running driver may be replacing the files just now
        layout.require_attributes(path)
        try:
            return as_returned(_open(path))
        except (zlib.error, ValueError, TypeError, EOFError, OSError, KeyError, AttributeError) as error:
            fault = error
        time.sleep(wait)
    raise fault if isinstance(fault, InputError) else _damaged(path, fault)


def _damaged(path: Path, fault: object) -> InputError:
    return InputError(f"{path} is damaged or half written ({fault}). Run its study on it again to repair it.")


class _CheckedStore(LocalStore):
    """Checks each chunk as it is read, which for a large result is long after it was opened."""

    checksums: dict[str, int]
    metadata: dict[str, Any]
    arrangement: object  # which changes when values move within the arrays

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        if key in self.checksums and byte_range is None:
            found = None if content is None else zlib.crc32(content.as_numpy_array().data)
            if found != self.checksums[key]:
                self._require_extended(key, found)
        return content

    def _require_extended(self, key: str, found: int | None) -> None:
        """A chunk may have been filled further since, as long as it stands for the same places."""
        array = f"{key.partition('/')[0]}/.zarray"
        then, now = self.metadata[array], layout.read_json(self.root / array)
        manifest = layout.read_json(self.root / layout.MANIFEST)
        moved = manifest.get("arrangement") != self.arrangement
        if moved or (now and any(then[field] != now.get(field) for field in ("chunks", "compressor"))):
            raise InputError(f"{self.root} has been extended since this result was opened. Open it again.")
        if found is None or found != manifest.get("checksums", {}).get(key):
            raise _damaged(self.root, f"{key} is not as it was written")


def _open(path: Path) -> xr.Dataset:
    manifest = layout.read_json(path / layout.MANIFEST)
    metadata = layout.read_json(path / ".zmetadata")["metadata"]
    for key, array in metadata.items():
        # zarr would load whichever codec a store names, pickle among them.
        if key.endswith(".zarray") and (
            array["filters"] or (array["compressor"] is not None and array["compressor"].get("id") != "zlib")
        ):
            raise ValueError(f"{key} names a codec that this format does not use")
    if (path / "zarr.json").exists():
        raise ValueError("it has metadata of zarr format 3")
    store = _CheckedStore(path, read_only=True)  # given a path, zarr would read :: in it as a chain of URLs
    store.checksums, store.metadata, store.arrangement = (
        manifest["checksums"],
        metadata,
        manifest.get("arrangement"),
    )
    result = xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=2)
    for name, variable in result.variables.items():
        if name in manifest["sheets"] and not result.attrs["complete"]:
            continue
        array = metadata[f"{name}/.zarray"]
        for chunk in chunk_names(array["shape"], array["chunks"]):
            if not (path / str(name) / chunk).is_file():
                raise ValueError(f"{name}/{chunk} is missing")
        if name not in manifest["sheets"] or result.nbytes <= _LOADED_BYTES:
            variable.load()
    if any(manifest["attributes"][name] != result.attrs[name] for name in ("complete", "study")):
        raise ValueError("its attributes are not as they were written")
    if SECONDS in manifest:
        result.encoding[SECONDS] = xr.DataArray.from_dict(manifest[SECONDS]).astype(float)
    if layout.read_json(path / layout.MANIFEST) != manifest:
        raise ValueError("it changed while it was read")
    return result
