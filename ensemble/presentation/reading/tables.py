"""Tables of numbers as NumPy, MATLAB and spreadsheets save them.

A text can often be read in more than one way: "0,5" is one number or two. This module gives every reading;
the caller keeps the one that suits its system, and refuses the file if there are several.
"""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .text import read_bytes, read_text

MAX_BYTES = 512 * 2**20
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_COUNTERS = ("", "#", "i", "id", "index", "n", "no", "no.", "nr", "row", "vortex")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""})
_COMMENT = re.compile(r"""\s*(#(?![,;\t])|%|"?sep=|```)""", re.IGNORECASE)
# What a spreadsheet or R writes in place of a number: #DIV/0!, #N/A, ####, NA. It is neither comment nor header.
_MISSING = re.compile(r"(#N/?[ADV]|#[A-Z/0¡¿]+[!?]|#{3,}(?=[,;\t])|[Nn]/?[Aa]|NULL|None)(?=$|[,;\s])")

Rows = list[tuple[int, list[str]]]  # line number and cells


class Reading(NamedTuple):
    values: np.ndarray
    how: str


def readings(path: Path) -> list[Reading]:
    if path.suffix.lower() == ".npy":
        return [Reading(_npy(path), "as saved")]
    text = read_text(path, MAX_BYTES).translate(_LOOKALIKES)
    lines = [
        (number, re.sub(r"\s+[#%].*", "", line) if re.match(r"\s*[-+(\d]", line) else line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip() and (_MISSING.match(line.strip()) or not _COMMENT.match(line))
    ]
    if not lines:
        raise InputError(f"{path} holds no numbers.")
    found: list[Reading] = []
    faults = []
    for separator in (s for s in _SEPARATORS if s == " " or any(s in line for _, line in lines)):
        try:
            found += _interpret(
                [(number, _cells(line, separator)) for number, line in lines], _SEPARATORS[separator]
            )
        except InputError as fault:
            faults.append(fault)
    if not found:
        raise InputError(f"{path}: {faults[0]}")
    return found


def _npy(path: Path) -> np.ndarray:
    content = read_bytes(path, MAX_BYTES)
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError) as error:
        raise InputError(
            f"{path} is not a .npy file of plain numbers ({error}). Save it with numpy.save."
        ) from None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # MATLAB writes a complex number as 1 + 2i
        line = " ".join(re.sub(r"(?<=\d)\s+([+-])\s+(?=[\d.]\S*[ij](\s|$))", r"\1", line).split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _number(cell: str) -> complex | None:
    if re.fullmatch(r"\([^ij]*\)", cell):  # an accountant's minus, or not
        return None
    plain = cell.lower().lstrip("'").replace(",", ".", 2 if cell[-1:] in "ij)" else 1)
    plain = re.sub(r"\s*([+-])\s*", r"\1", re.sub(r"(?<=[\d.])i(?=\)?$)", "j", plain)).replace("+-", "-")
    try:
        return (
            complex(re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", plain))
            if plain not in ("j", "") and "_" not in plain
            else None
        )
    except ValueError:
        return None


def _interpret(rows: Rows, separator: str) -> Iterator[Reading]:
    rows = [(number, cells) for number, cells in rows if any(cells)]
    start = next((k for k, (_, cells) in enumerate(rows) if any(_number(c) is not None for c in cells)), None)
    if start is None:
        raise InputError(f"line {rows[-1][0]} holds no numbers." if rows else "it holds no numbers.")
    # A title may hold a number, but it is mostly words.
    if start == 0 and len(rows) > 1 and _is_title(rows[0][1]):
        start = next((k for k, (_, cells) in enumerate(rows) if k and not _is_title(cells)), 0)
    for number, cells in rows[:start]:
        numeric = re.fullmatch(r"(?=.*\d)[\d\s.,;|()eij+-]*", "".join(cells), re.IGNORECASE)
        if numeric or any(map(_MISSING.match, cells)):
            raise InputError(f"line {number} is neither a header nor a row like the others.")
    header, body = rows[start - 1][1] if start else None, rows[start:]
    if len(body) > 1 and body[0][1][0] == "" and _counts(body[0][1][1:]) and body[1][1][0]:
        header, body = body[0][1], body[1:]  # pandas numbers its columns
    header, body = _without_margins(header, body)

    for number, cells in body:
        if len(cells) != len(body[0][1]):
            raise InputError(
                f"line {number} has {len(cells)} entries, but line {body[0][0]} has {len(body[0][1])}."
            )
    parsed = [[_number(cell) for cell in cells] for _, cells in body]
    for (number, cells), row in zip(body, parsed, strict=True):
        if None in row:
            cell = cells[row.index(None)]
            raise InputError(
                f"line {number}: {cell[:40]!r} is not a number." if cell else f"line {number} has an empty cell."
            )
    _require_clear_commas(body)
    values = np.array(parsed)
    values = values if values.imag.any() else values.real
    names = [name.lower() for name in header or ()]
    if sorted(names) == ["x", "y", "z"] and values.shape[1] == 3:
        values = values[:, np.argsort(names)]
    yield Reading(values, f"{len(values)}×{values.shape[1]} numbers between {separator}")
    if (
        header is None
        and len(body) > 1
        and body[0][1][0] == "0"
        and _counts(body[0][1])
        and (values[1:].real % 1).any()
    ):
        yield Reading(values[1:], f"{len(values) - 1} rows under a header of column numbers")


def _is_title(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    words = sum(_number(cell) is None and any(c.isalpha() for c in cell) for cell in filled)
    return _number(filled[0]) is None and 2 * words > len(filled)


def _is_note(cell: list[str]) -> bool:
    return not any(cell) or (cell[0][0].isalpha() and _number(cell[0]) is None and not _MISSING.match(cell[0]))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(k) for k in range(first, first + len(cells))] for first in (0, 1))


def _without_margins(header: list[str] | None, body: Rows) -> tuple[list[str] | None, Rows]:
    """Without empty columns at either side, a first column of labels or row numbers, and last ones of notes."""
    filled = [k for k in range(max(len(cells) for _, cells in body)) if any(k < len(c) and c[k] for _, c in body)]
    left, right = filled[0], filled[-1] + 1
    first = [cells[left] if left < len(cells) else "" for _, cells in body]
    labels = all(cell[:1].isalpha() and _number(cell) is None for cell in first)
    while right - left > 1 and all(_is_note(cells[right - 1 : right]) for _, cells in body):
        right -= 1
    titled = header is not None and len(header) >= right and header[left].lower() in _COUNTERS
    left += right - left > 1 and (labels or (titled and _counts(first)))
    return header and header[left:right], [(number, cells[left:right]) for number, cells in body]


def _require_clear_commas(body: Rows) -> None:
    cells = [(number, cell) for number, row in body for cell in row]
    if not (commas := [(number, cell) for number, cell in cells if "," in cell]):
        return
    number, cell = commas[0]
    if point := next((other for _, other in cells if "." in other), None):
        raise InputError(
            f"line {number}: {cell!r} is ambiguous, since {point!r} has a decimal point. Use one decimal sign."
        )
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", other) for _, other in commas):
        raise InputError(
            f"line {number}: the comma in {cell!r} is ambiguous: decimals or thousands? Save with decimal points."
        )
