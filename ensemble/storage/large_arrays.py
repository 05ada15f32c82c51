"""Large variables as chunked zarr arrays, filled and verified part by part."""

import itertools
import json
import math
import zlib
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath

from ..studies.base import ArrayPart, LargeArray, Region, region_of
from .layout import copies_of

#: Doubles hardly compress. zlib is here for its checksum, which makes any reader notice a damaged chunk.
CODEC = numcodecs.Zlib(level=0)
UNREADABLE = (zlib.error, ValueError, TypeError, EOFError)


def checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def with_stored_chunks(root: Path, name: str, spec: LargeArray) -> LargeArray:
    """The array with the chunks that the store was made with, which stay as the study grows."""
    for metadata in copies_of(root, f"{name}/.zarray"):
        chunks = metadata.get("chunks")
        if (
            isinstance(chunks, list)
            and len(chunks) == len(spec.shape)
            and all(isinstance(c, int) and c > 0 for c in chunks)
        ):
            return spec._replace(chunks=tuple(chunks))
    return spec


def declare(files: dict[str, Any], name: str, spec: LargeArray) -> None:
    """Add the array's metadata to a zarr store in memory."""
    zarr.create_array(
        files,
        name=name,
        shape=spec.shape,
        chunks=spec.chunks,
        dtype=spec.dtype,
        fill_value=np.nan,
        compressors=CODEC,
        zarr_format=2,
        attributes={"_ARRAY_DIMENSIONS": spec.dims, "long_name": spec.long_name},
    )


def chunk_names(shape: Any, chunks: Any, region: Region = ()) -> Any:
    spans = [*region, *(slice(0, length) for length in shape[len(region) :])]
    ranges = [range((s.start or 0) // c, -(-s.stop // c)) for s, c in zip(spans, chunks, strict=True)]
    return (".".join(map(str, index)) or "0" for index in itertools.product(*ranges))


class StoredArray:
    """Reads and writes through metadata made from the study, so a damaged .zarray does no harm."""

    def __init__(self, root: Path, name: str, spec: LargeArray) -> None:
        self._folder, self._spec = root / name, spec
        files: dict[str, Any] = {}
        declare(files, name, spec)
        metadata = json.loads(files[f"{name}/.zarray"].to_bytes())
        opened = zarr.AsyncArray(metadata, StorePath(LocalStore(root), name), {"write_empty_chunks": True})
        self._array = zarr.Array(opened)

    def __getitem__(self, region: Any) -> Any:
        return self._array[region]

    def __setitem__(self, region: Any, values: Any) -> None:
        try:
            self._array[region] = values
        except UNREADABLE:
            self._discard_damaged(region if isinstance(region, tuple) else (region,))
            self._array[region] = values

    def holds(self, corner: list[int], shape: list[int], expected: int) -> bool:
        try:
            return checksum(self[region_of(corner, shape)]) == expected
        except UNREADABLE:
            return False

    def _discard_damaged(self, region: Region) -> None:
        spec = self._spec
        size = math.prod(spec.chunks) * np.dtype(spec.dtype).itemsize
        for name in chunk_names(spec.shape, spec.chunks, region):
            try:
                whole = len(zlib.decompress((self._folder / name).read_bytes())) == size
            except (zlib.error, FileNotFoundError):
                whole = False
            if not whole:
                (self._folder / name).unlink(missing_ok=True)


def part_checksum(part: ArrayPart) -> list[Any]:
    """What the journal keeps of a part, to check it by."""
    return [part.name, list(part.corner), list(part.values.shape), checksum(part.values)]
