"""The one place where a user's file becomes text."""

import codecs
from pathlib import Path

from ...errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if (large := path.stat().st_size > limit) else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if large or len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB for such a file.")
    return content


def read_text(path: Path, limit: int) -> str:
    """The file's text with plain line ends, whichever way it was encoded."""
    content = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on ASCII, which holds every key and number. Only comments and labels differ.
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
