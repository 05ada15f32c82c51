"""The append-only record of finished blocks, from which a result can always be made again.

An entry is MARK, the lengths of its header and its data, their CRC-32, a JSON header, and the raw bytes of
its arrays. The checksum is salted with the store's identity. What does not check is skipped, and so computed
again. Each run appends to files of its own, so nothing is ever written behind a torn entry.
"""

import json
import math
import mmap
import os
import struct
import time
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..operating_system.files import CREATE_BINARY
from ..studies.base import Record

MARK = b"\x89block\r\n"
_FRAME = struct.Struct("<8sIQI")
_SYNC_SECONDS = 5.0
_TYPES = ("<f8", "<i8")


class Journal:
    def __init__(self, folder: Path, salt: int) -> None:
        self._folder, self._salt = folder, salt
        self._index: dict[str, tuple[Path, int, int]] = {}
        self.stamps: dict[str, str] = {}  # what each entry says that the study's functions read
        self._file: int | None = None
        self._room, self._synced = 0, time.monotonic()
        paths = sorted(path for path in folder.glob("blocks-*") if path.name[7:].isdigit())
        self._number = int(paths[-1].name[7:]) if paths else 0
        self._count = 0
        for path in paths:
            self._scan(path)

    def _scan(self, path: Path) -> None:
        if not path.stat().st_size:
            return
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            at = content.find(MARK)
            while 0 <= at <= len(content) - _FRAME.size:
                _, header, data, _ = _FRAME.unpack_from(content, at)
                size = _FRAME.size + header + data
                if entry := at + size <= len(content) and self._decode(content[at : at + size]):
                    self._index[entry[0]["key"]] = (path, at, size)
                    if "reads" in entry[0]:
                        self.stamps[entry[0]["key"]] = entry[0]["reads"]
                    self._count += 1
                at = content.find(MARK, at + (size if entry else 1))

    def _decode(self, entry: bytes) -> tuple[dict[str, Any], Record] | None:
        if len(entry) < _FRAME.size:
            return None
        _, length, _, checksum = _FRAME.unpack_from(entry)
        body = entry[_FRAME.size :]
        if zlib.crc32(body, self._salt) != checksum:
            return None
        try:
            header, record, at = json.loads(body[:length]), {}, length
            for name, kind, shape in header["arrays"]:
                values = np.frombuffer(body, _TYPES[_TYPES.index(kind)], math.prod(shape), at)
                record[name], at = values.reshape(shape).copy(), at + values.nbytes
        except (ValueError, KeyError, TypeError):
            return None
        return header, record

    def keys(self) -> Collection[str]:
        return self._index.keys()

    def read(self, key: str) -> tuple[dict[str, Any], Record] | None:
        """A block's header and record, if they were here when the journal was opened and are whole."""
        if key not in self._index:
            return None
        path, at, size = self._index[key]
        try:
            with path.open("rb") as file:
                file.seek(at)
                return self._decode(file.read(size))
        except OSError:
            return None

    def append(self, key: str, record: Record, **facts: Any) -> None:
        arrays = {name: np.asarray(a, _TYPES[a.dtype.kind != "f"]) for name, a in record.items()}
        listing = [[name, a.dtype.str, a.shape] for name, a in arrays.items()]
        header = json.dumps({"key": key, "arrays": listing, **facts}).encode()
        body = b"".join([header, *(a.tobytes() for a in arrays.values())])
        entry = _FRAME.pack(MARK, len(header), len(body) - len(header), zlib.crc32(body, self._salt)) + body
        if self._file is None or not self._room:
            self.close()
            # Files grow with the journal: a lost one costs a small part of it, and there are never many.
            self._number, self._room = self._number + 1, max(32, self._count // 16)
            self._file = os.open(self._folder / f"blocks-{self._number:08d}", CREATE_BINARY, 0o666)
        at = (self._folder / f"blocks-{self._number:08d}", os.lseek(self._file, 0, os.SEEK_CUR), len(entry))
        while entry:
            entry = entry[os.write(self._file, entry) :]
        if key in self._index:
            self._index[key] = at
        self._room, self._count = self._room - 1, self._count + 1
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file)
            self._synced = time.monotonic()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            try:
                os.fsync(file)
            finally:
                os.close(file)
