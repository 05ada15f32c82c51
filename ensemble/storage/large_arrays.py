"""Large variables as chunked zarr arrays, filled and verified part by part.

A chunk is a file of raw numbers, which NumPy reads and writes many times faster than zarr does. Any codec would
also keep xarray from copying the store with `to_zarr`, which refuses those of zarr format 2.
"""

import itertools
import math
import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import ArrayLike

from ..operating_system.files import replace
from ..studies.base import ArrayPart, LargeArray, Region, region_of
from .layout import DRAFT, JOURNAL, copies_of

_FILE_BYTES = 2**16  # a further file costs about as much time as writing this many bytes


def checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def part_checksum(part: ArrayPart) -> list[Any]:
    """What the journal keeps of a part, to check it by."""
    return [part.name, list(part.corner), list(part.values.shape), checksum(part.values)]


def declare(files: dict[str, Any], name: str, spec: LargeArray) -> None:
    """Add the array's metadata to a zarr store in memory."""
    zarr.create_array(
        files,
        name=name,
        shape=spec.shape,
        chunks=spec.chunks,
        dtype=spec.dtype,
        fill_value=np.nan,
        compressors=None,
        zarr_format=2,
        attributes={"_ARRAY_DIMENSIONS": spec.dims, **spec.attrs},
    )


def _spans(shape: Sequence[int], region: slice | Region) -> list[range]:
    given = region if isinstance(region, tuple) else (region,)
    return [range(length)[span] for length, span in itertools.zip_longest(shape, given, fillvalue=slice(None))]  # type: ignore


def _places(spans: list[range], chunks: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*(range(s.start // c, -(-s.stop // c)) for s, c in zip(spans, chunks, strict=True)))


def _name(place: tuple[int, ...]) -> str:
    return ".".join(map(str, place)) or "0"


def chunk_names(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[str]:
    return map(_name, _places(_spans(shape, ()), chunks))


class StoredArray:
    """Reads and writes by what the study says of the array. A chunk that is lost or cut reads as NaN."""

    def __init__(self, folder: Path, spec: LargeArray) -> None:
        self.folder, self.spec = folder, spec
        self._bytes = math.prod(spec.chunks) * np.dtype(spec.dtype).itemsize
        self._checksums: dict[str, int] = {}

    def _content(self, name: str) -> bytes | None:
        try:
            content = (self.folder / name).read_bytes()
            if len(content) > self._bytes:  # release 1.0 wrapped its chunks in zlib, uncompressed
                content = zlib.decompressobj().decompress(content, self._bytes + 1)
        except (FileNotFoundError, zlib.error):
            return None
        return content if len(content) == self._bytes else None

    def _read(self, name: str) -> np.ndarray:
        if (content := self._content(name)) is None:
            return np.full(self.spec.chunks, np.nan, self.spec.dtype)
        return np.frombuffer(content, self.spec.dtype).reshape(self.spec.chunks)

    def _write(self, name: str, content: bytes) -> None:
        self.folder.mkdir(exist_ok=True)
        draft = self.folder / (name + DRAFT)
        draft.write_bytes(content)
        replace(draft, self.folder / name)
        self._checksums[name] = zlib.crc32(content)

    def _overlaps(self, spans: list[range]) -> Iterator[tuple[str, Region, Region]]:
        """Each chunk that the spans meet, and where: within that chunk, and within the spans."""
        for place in _places(spans, self.spec.chunks) if all(spans) else ():
            in_chunk, in_spans = [], []
            for index, length, span in zip(place, self.spec.chunks, spans, strict=True):
                start, stop = max(index * length, span.start), min((index + 1) * length, span.stop)
                in_chunk.append(slice(start - index * length, stop - index * length))
                in_spans.append(slice(start - span.start, stop - span.start))
            yield _name(place), tuple(in_chunk), tuple(in_spans)

    def __getitem__(self, region: slice | Region) -> np.ndarray:
        spans = _spans(self.spec.shape, region)
        values = np.empty([len(span) for span in spans], self.spec.dtype)
        for name, in_chunk, in_spans in self._overlaps(spans):
            values[in_spans] = self._read(name)[in_chunk]
        return values

    def __setitem__(self, region: slice | Region, values: ArrayLike) -> None:
        spans = _spans(self.spec.shape, region)
        spread = np.broadcast_to(values, [len(span) for span in spans])
        for name, in_chunk, in_spans in self._overlaps(spans):
            chunk = (before := self._read(name)).copy()
            chunk[in_chunk] = spread[in_spans]
            if (content := chunk.tobytes()) != before.tobytes():
                self._write(name, content)

    def holds(self, corner: list[int], shape: list[int], expected: int) -> bool:
        return checksum(self[region_of(corner, shape)]) == expected

    def matches(self, checksums: Mapping[str, object]) -> bool:
        """Whether every chunk is as a manifest says."""
        return all(
            zlib.crc32(self._content(name) or b"") == checksums.get(f"{self.folder.name}/{name}")
            for name in chunk_names(self.spec.shape, self.spec.chunks)
        )

    def checksums(self) -> dict[str, int]:
        """Of every chunk of a finished array. One that is not a plain file of the right size is made so."""
        for name in chunk_names(self.spec.shape, self.spec.chunks):
            if name not in self._checksums:
                content, file = self._read(name).tobytes(), self.folder / name
                if not file.exists() or file.stat().st_size != len(content):
                    self._write(name, content)
                self._checksums[name] = zlib.crc32(content)
        return self._checksums

    def unwrap(self) -> None:
        """Take the zlib wrapping off the chunks that have one."""
        for file in list(self.folder.glob("[0-9]*")):
            if file.stat().st_size > self._bytes:
                self._write(file.name, self._read(file.name).tobytes())

    def rechunked(self, spec: LargeArray, filled: Sequence[int]) -> "StoredArray":
        """The array with other chunks. It is built aside, as far as the shape `filled`, and then swapped in."""
        aside = StoredArray(self.folder.parent / JOURNAL / f"new{DRAFT}", spec)
        files: dict[str, Any] = {}
        declare(files, "array", spec)
        aside._write(".zarray", files["array/.zarray"].to_bytes())
        for place in _places(_spans(spec.shape, tuple(map(slice, filled))), spec.chunks):
            region = region_of(np.multiply(place, spec.chunks), spec.chunks)
            aside[region] = self[region]
        replace(self.folder, replaced := aside.folder.with_name(f"old{DRAFT}"))
        replace(aside.folder, self.folder)
        shutil.rmtree(replaced)
        return StoredArray(self.folder, spec)


def as_stored(root: Path, name: str, spec: LargeArray) -> LargeArray | None:
    """The array with the shape and chunks that the store has for it, if it has any."""

    def fits(lengths: object) -> bool:
        return (
            isinstance(lengths, list)
            and len(lengths) == len(spec.shape)
            and all(isinstance(length, int) and length > 0 for length in lengths)
        )

    for metadata in copies_of(root, f"{name}/.zarray"):
        if fits(metadata.get("chunks")) and fits(metadata.get("shape")) and (root / name).is_dir():
            return spec._replace(shape=tuple(metadata["shape"]), chunks=tuple(metadata["chunks"]))
    return None


def outgrown(stored: Mapping[str, LargeArray], wanted: Mapping[str, LargeArray]) -> bool:
    """Whether the stored chunks would cost the study twice as much as its own, in files and in padding."""

    def cost(chunked: Mapping[str, LargeArray]) -> int:
        total = 0
        for name in stored:
            spec, chunks = wanted[name], chunked[name].chunks
            count = math.prod(-(-length // chunk) for length, chunk in zip(spec.shape, chunks, strict=True))
            total += count * (_FILE_BYTES + math.prod(chunks) * np.dtype(spec.dtype).itemsize)
        return total

    return cost(stored) > 2 * cost(wanted)
