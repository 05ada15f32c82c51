"""The one place where a user's file becomes text."""

import codecs
import io
from collections.abc import Collection, Iterator
from pathlib import Path

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Code pages agree on ASCII, which holds every key and number. But in the East Asian ones the second byte of a
# character may look like | or \, so a table can fall into its columns in one code page and not in another.
_CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp950", "cp949", "euc_jp")
_WHOLE = 2**20  # bytes that are read at once, and that decide the encoding


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if (large := path.stat().st_size > limit) else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if large or len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB for such a file.")
    return content


def read_texts(path: Path, limit: int) -> Iterator[str]:
    """The file's text with plain line ends, in each encoding that it may have."""
    content = read_bytes(path, limit)
    for encoding in _encodings(content, ()):
        yield _plain(path, content.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n"))


class TextFile:
    """A file that may be too large to hold. Of its `encodings`, those that show `expected` words come first."""

    def __init__(self, path: Path, limit: int, expected: Collection[str]) -> None:
        self.path = path
        try:
            # A pipe has no size, and can be read only once.
            self._content = read_bytes(path, limit) if path.stat().st_size <= _WHOLE else None
            with self._open() as file:
                self.encodings = _encodings(file.read(_WHOLE), expected)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}.") from None

    def _open(self) -> io.BufferedReader | io.BytesIO:
        return self.path.open("rb") if self._content is None else io.BytesIO(self._content)

    def pieces(self, encoding: str, longest_line: int) -> Iterator[str]:
        """The text in pieces of whole lines. A line that is too long ends its piece early."""
        with io.TextIOWrapper(self._open(), encoding, errors="replace") as file:
            while piece := file.read(2**16):
                yield _plain(self.path, piece + file.readline(longest_line))


def _plain(path: Path, text: str) -> str:
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _encodings(start: bytes, expected: Collection[str]) -> list[str]:
    if marked := [name for mark, name in _MARKS if start.startswith(mark)]:
        return marked[:1]
    if 10 * start[:200].count(0) > len(start[:200]):
        return ["utf-16-le" if start[1:200:2].count(0) > start[:200:2].count(0) else "utf-16-be"]
    if b"\x1b$" in start and start.isascii():
        return ["iso2022_jp"]
    if _decoded(start, "utf-8") is not None:
        return ["utf-8"]
    texts = {page: _decoded(start, page) for page in _CODE_PAGES}
    shown = {page: sum(len(word) for word in expected if word in (text or "")) for page, text in texts.items()}
    return sorted((page for page in texts if texts[page] or page == "cp1252"), key=lambda page: -shown[page])


def _decoded(start: bytes, encoding: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(start, final=len(start) != _WHOLE)
    except UnicodeDecodeError:
        return None
