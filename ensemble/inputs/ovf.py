"""OVF 1 and 2, the vector fields on a rectangular mesh that OOMMF, mumax and Spirit write.

A file is a series of segments. Each has lines `# key: value`, and then its vectors as text or in binary, with x
varying fastest and z slowest. Binary data start with a fixed number, which shows their byte order.
"""

import codecs
import io
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import EnsembleWarning, InputError
from ..validation import checks
from .limits import SITES, STARTS
from .numbers import parse_number
from .text import read_texts

_SUFFIXES = (".ovf", ".omf", ".ohf", ".obf", ".oef")
_FIRST_LINE = re.compile(rb"\W*#\s*oommf[\s:]*(ovf|rectangular\s*mesh|irregular\s*mesh)", re.IGNORECASE)
_BINARY = {"binary4": ("f4", 1234567.0), "binary8": ("f8", 123456789012345.0)}  # the type, and the first number


def read_ovf(path: str | os.PathLike[str]) -> np.ndarray:
    """The directions (x, y, z, 3) in a file of OOMMF or mumax, as in `Spins(m, lattice=m.shape[:3])`.

    It reads OVF 1 and 2, as text or in binary. Each vector gets the length 1, but a cell of zero stays zero,
    which is a vacancy. A file of several segments gives (segments, x, y, z, 3).
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_ovf takes the path of a file, not {checks.shown(path)}.")
    found = directions(_segments(Path(path).expanduser()))
    return found[0] if len(found) == 1 else found


def is_ovf(path: Path) -> bool:
    """By its first line, or else by its name."""
    try:
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                start = file.read(200).replace(b"\0", b"")
            return bool(_FIRST_LINE.match(start)) or (path.suffix.lower() in _SUFFIXES and b"#" in start)
    except OSError:
        pass  # the reader of tables says why
    return False


def vectors_by_site(path: Path, lattice: tuple[int, ...]) -> np.ndarray:
    """[segment, site, 3], in the order of the lattice's sites. Without a lattice it is the file's own order."""
    segments = _segments(path)
    cells = segments.shape[1:4]
    sides = list(cells[: 3 if cells[2] > 1 else 2 if cells[1] > 1 else 1])
    mesh = f"{path} has {'×'.join(map(str, cells))} cells"
    if lattice and (*lattice, 1, 1)[:3] != cells:
        raise InputError(f"{mesh} along x, y and z, but the lattice is {list(lattice)}. Give lattice = {sides}.")
    if not lattice:
        segments = segments.transpose(0, 3, 2, 1, 4)
        if sum(side > 1 for side in cells) > 1:
            message = (
                f"{mesh}, but the system has no lattice. So the sites are numbered as in the file, with x varying "
                f"fastest. With lattice = {sides}, as in read_ovf's array, x varies slowest."
            )
            warnings.warn(message, EnsembleWarning, stacklevel=2)
    return segments.reshape(len(segments), -1, 3)


def directions(vectors: np.ndarray) -> np.ndarray:
    """Vectors [..., 3] with the length 1. Those of zero stay."""
    lengths = np.hypot.reduce(vectors, axis=-1, keepdims=True)
    return np.ascontiguousarray(vectors / np.where(lengths > 0, lengths, 1) + 0.0)


def _segments(path: Path) -> np.ndarray:
    """[segment, x, y, z, 3]."""
    SITES.require_size(path)
    segments: list[np.ndarray] = []
    try:
        with _opened(path) as file:
            while header := _header(file):
                segments.append(_vectors(file, header))
                if segments[-1].shape != segments[0].shape:
                    raise InputError("its segments have different meshes. Keep one.")
                if len(segments) * segments[0].size > STARTS.numbers:
                    raise InputError(f"it holds more than the limit of {STARTS.words}.")
        if not segments:
            raise InputError("it has no line '# Begin: Data', so it is no OVF file, or one that is cut short.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    return np.stack(segments)


def _opened(path: Path) -> BinaryIO:
    """A text that an editor has saved with wide characters, or other line ends, comes as plain bytes."""
    with path.open("rb") as file:
        start = file.read(200)
    if b"\0" in start[:8] or b"\n" not in start:
        return io.BytesIO(next(read_texts(path, SITES.bytes)).encode())
    return path.open("rb")


def _lines(file: BinaryIO) -> Iterator[bytes]:
    """Without comments, which start with ##."""
    while line := file.readline(SITES.line):
        yield line.removeprefix(codecs.BOM_UTF8).partition(b"##")[0].strip()


def _record(line: bytes) -> tuple[str, str]:
    """The key and the value of a line of the header. Neither letter case nor spaces count."""
    key, _, value = b"".join(line.lstrip(b"#").lower().split()).decode("latin-1").partition(":")
    return key, value


def _header(file: BinaryIO) -> dict[str, str]:
    """The records up to the next data, whose form is under `data`. At the end of the file there are none."""
    header: dict[str, str] = {}
    for line in _lines(file):
        key, value = _record(line)
        if key == "begin" and value.startswith("data"):
            return header | {"data": value.removeprefix("data")}
        if line.startswith(b"#"):
            header[key] = value
    if "xnodes" in header:
        raise InputError("it ends before the line '# Begin: Data'. Is it cut short?")
    return {}


def _vectors(file: BinaryIO, header: dict[str, str]) -> np.ndarray:
    cells = _cells(header)
    count = 3 * math.prod(cells)
    if header["data"] in _BINARY:
        values = _binary_values(file, count, *_BINARY[header["data"]])
    elif header["data"] in ("text", "csv"):
        values = _text_values(file, count)
    else:
        raise InputError(f"its data are {header['data'][:40]!r}, and not Text, Binary 4 or Binary 8.")
    values = checks.array("each vector", values) * _number(header, "valuemultiplier")
    backwards = [axis for axis, name in enumerate("xyz") if header.get(f"{name}stepsize", "").startswith("-")]
    return np.flip(values.reshape(*cells[::-1], 3).transpose(2, 1, 0, 3), tuple(backwards))


def _number(header: dict[str, str], key: str, default: int = 1) -> float:
    return parse_number(key, header[key]) if key in header else default


def _cells(header: dict[str, str]) -> list[int]:
    if header.get("meshtype", "rectangular") != "rectangular":
        raise InputError(f"its mesh is {header['meshtype'][:40]}. Save it on a rectangular one, as avf2ovf does.")
    if (components := _number(header, "valuedim", 3)) != 3:
        raise InputError(f"it has valuedim {components}, but spins and fields have 3 components.")
    keys = ("xnodes", "ynodes", "znodes")
    if missing := [key for key in keys if key not in header]:
        raise InputError(f"its header lacks {missing[0]}, the number of cells along {missing[0][0]}.")
    cells = [checks.whole(key, _number(header, key), 1, SITES.rows) for key in keys]
    if math.prod(cells) > SITES.rows:
        raise InputError(f"it holds more than the limit of {SITES.words}.")
    return cells


def _binary_values(file: BinaryIO, count: int, kind: str, first: float) -> np.ndarray:
    size = np.dtype(kind).itemsize
    content = file.read((1 + count) * size)
    # Version 1 prescribes big-endian numbers and version 2 little-endian ones, but not every program obeys.
    orders = [order for order in "<>" if content[:size] == np.array(first, order + kind).tobytes()]
    if not orders:
        raise InputError(f"its binary data do not start with the check value {first:.0f}, so it is damaged.")
    after = next(filter(None, _lines(file)), b"")
    if len(content) != (1 + count) * size or _record(after)[0] != "end":
        raise InputError(
            f"its binary data do not end after the {count // 3:,} cells of its header. "
            "Is it cut short, or was it copied as text?"
        )
    return np.frombuffer(content, orders[0] + kind)[1:]


def _text_values(file: BinaryIO, count: int) -> np.ndarray:
    def words() -> Iterator[bytes]:
        for line in _lines(file):
            if not line.startswith(b"#"):
                yield from line.replace(b",", b" ").split()
            elif _record(line)[0] == "end":
                return
        raise InputError("it ends before the line '# End: Data'. Is it cut short?")

    try:
        values = np.fromiter(map(float, words()), float)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"its data are not all numbers ({str(error)[:80]}).") from None
    if len(values) != count:
        raise InputError(f"it holds {len(values):,} numbers, but its {count // 3:,} cells need {count:,}.")
    return values
