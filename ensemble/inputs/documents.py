"""TOML files whose keys may come in any letter case, and with - or _."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..validation.checks import suggestion
from .text import read_texts

MAX_BYTES = 16 * 2**20

# Strings and comments are matched so that they are passed over.
_TOKENS = re.compile(
    r'''(?P<kept>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
    r"|(?P<word>\b(?:true|false|inf|nan)\b)|(?P<space>[\u00a0\u202f])|(?P<minus>−)",
    re.IGNORECASE,
)
_BARE_VALUE = re.compile(r"([=,\[]\s*)([^\s=,\[\]{}][^=,\[\]{}]*?)(?=\s*[,\]}])")
_FENCE = re.compile(r"\A```\w*$|^```\s*\Z", re.MULTILINE)  # copied with the text from a manual


def key_of(name: str) -> str:
    return re.sub(r"[-\s]", "_", unicodedata.normalize("NFKC", name).strip().lower())


def slug_of(name: str) -> str:
    return key_of(name).replace("_", "-")


def parse_toml(text: str) -> dict[str, Any]:
    def mend(match: re.Match[str]) -> str:
        return match["kept"] or (match["word"] or "").lower() or (" " if match["space"] else "-")

    return tomllib.loads(_TOKENS.sub(mend, text))


def parse_option(text: str) -> Any:
    """A value on the command line. The shell may have eaten the quotes in a table: {times=[1/3], kind=steps}."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except ValueError:
        if not text.strip().startswith("{") or re.search("[\"']", text):
            raise
    return parse_toml("value = " + _BARE_VALUE.sub(r'\1"\2"', text))["value"]


def read_document(path: Path) -> dict[str, Any]:
    faults = []
    for text in read_texts(path, MAX_BYTES):
        try:
            return _document(path, _FENCE.sub("", text))
        except InputError as fault:
            faults.append(fault)
    raise faults[0]


def _document(path: Path, text: str) -> dict[str, Any]:
    try:
        return with_plain_keys(parse_toml(text))
    except RecursionError:
        raise InputError(f"{path}: its lists or tables are nested too deeply.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        raise InputError(
            f"{path}, line {number}: {error}\n    {lines[number - 1].strip()[:120]}\n"
            'Text, and numbers such as "2/3" or "10^7", go in straight quotes; decimals take a point.'
        ) from None


def with_plain_keys(
    table: dict[str, Any], within: tuple[str, ...] = (), tables: Collection[str] = ()
) -> dict[str, Any]:
    """The labels of a sweep's values and the names of observables are the user's own, and stay as they are."""
    if not within:
        tables = {"system", "solver", *map(key_of, table)} - {"sweep"}
    if len(within) > 1 and within[0] == "sweep" and within[-1] not in tables:
        return {label: with_plain_keys(v) if isinstance(v, dict) else v for label, v in table.items()}
    if within[-1:] in (("observables",), ("tolerance",)):
        return table
    plain: dict[str, Any] = {}
    for name, value in table.items():
        if key_of(name) in plain:
            raise InputError(f"{key_of(name)} is given twice, in two spellings. Keep one.")
        plain[key_of(name)] = (
            with_plain_keys(value, (*within, key_of(name)), tables) if isinstance(value, dict) else value
        )
    return plain


def require_known(table: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {key!r} {where}. {suggestion(key, known)}")


def locate(name: str | os.PathLike[str], shipped: dict[str, Path], kind: str) -> Path:
    """A file, or the shipped file of that name."""
    path = Path(name).expanduser()
    try:
        if path.exists() and not (path.is_dir() and slug_of(str(name)) in shipped):
            return path
    except OSError as error:
        raise InputError(f"cannot read {str(name)[:200]}: {error.strerror}.") from None
    if slug_of(str(name)) in shipped:
        return shipped[slug_of(str(name))]
    if os.path.isfile(f"{path}.toml"):
        raise InputError(f"{str(name)!r} is neither a file nor a {kind}. Did you mean the file {name}.toml?")
    raise InputError(f"{str(name)!r} is neither a file nor a {kind}. {suggestion(slug_of(path.stem), shipped)}")


def find_file(key: str, folder: Path, name: str) -> Path:
    """A file named on Windows may have backslashes, and letters in another case."""
    path = folder / Path(name.strip()).expanduser()
    try:
        if path.exists():
            return path
        moved = folder / name.strip().replace("\\", "/")
        alike = [other for other in moved.parent.iterdir() if other.name.lower() == moved.name.lower()]
    except (OSError, ValueError):
        alike = []
    if len(alike) == 1:
        return alike[0]
    advice = "" if name.isascii() else " If its name looks wrong here, save the study file as UTF-8."
    raise InputError(f"{key} names the file {path}, which does not exist.{advice}")
