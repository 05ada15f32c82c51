"""Tables of numbers as NumPy, MATLAB and spreadsheets save them.

A text can often be read in more than one way: "0,5" is one number or two. This module gives every reading;
the caller keeps the one that suits its system, and refuses the file if there are several.
"""

import contextlib
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import InputError
from .arrays import read_mat, read_npy
from .cells import LOOKALIKES, counts, is_comment, number
from .headers import NON_ASCII_WORDS, are_known
from .layouts import Layout, Lines, layout_of
from .limits import Limit, TooLarge
from .ovf import is_ovf
from .text import TextFile

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_Result = TypeVar("_Result")


class Table(NamedTuple):
    values: np.ndarray
    description: str
    names: list[str] | None = None  # of the columns
    labels: list[str] | None = None  # of the first rows
    notes: frozenset[str] = frozenset()  # the words to the right of the first rows
    preamble: str = ""  # all that stands above the rows
    last_line: int = 0  # 0 for an array from a binary file


def read_table(path: Path, limit: Limit, key: str, make: Callable[[Table], tuple[np.ndarray, _Result]]) -> _Result:
    """What `make` makes of the only reading that it accepts. Readings differ if the arrays that it gives do."""
    accepted: list[tuple[np.ndarray, _Result, str]] = []
    faults = []
    for table in _readings(path, limit):
        try:
            values, result = make(table)
        except InputError as fault:
            faults.append(fault)
        else:
            if not any(np.array_equal(values, other) for other, _, _ in accepted):
                accepted.append((values, result, table.description))
    if len(accepted) > 1:
        readings = " or as ".join(description for _, _, description in accepted)
        raise InputError(
            f"{path} is ambiguous: it can be read as {readings}. Give it a header of names, and decimal points."
        )
    if not accepted:
        raise InputError(f"with {key} from {path}: {faults[0]}")
    return accepted[0][1]


def _readings(path: Path, limit: Limit) -> list[Table]:
    if read := {".npy": read_npy, ".mat": read_mat}.get(path.suffix.lower()):
        return [Table(read(path, limit), "saved")]
    if is_ovf(path):
        raise InputError(f"{path} is an OVF file, which can give only the initial state or the field of spins.")
    limit.require_size(path)
    file = TextFile(path, limit.bytes, NON_ASCII_WORDS)
    faults = []
    for encoding in file.encodings:
        with contextlib.closing(_pieces(file, encoding, limit)) as pieces:
            head = _head(pieces)
        found: list[Table] = []
        data = [text for _, text in head if not is_comment(text) or text[1:2].isdigit()]
        for separator in (s for s in _SEPARATORS if s == " " or any(s in text for text in data)):
            if sum(text.count(separator) for text in data if separator != " ") > 2**17 + 4 * limit.numbers:
                raise limit.refusal(path)
            try:
                layout = layout_of(head, separator)
                found += _tables(layout, _values(layout, file, encoding, limit))
                if layout.names and len(layout.names) > 1 and are_known(layout.names):
                    break  # the header has shown the separator
            except TooLarge:
                raise
            except InputError as fault:
                faults.append((separator == " " or any(separator in text for text in data[-1:]), fault))
        if found:
            return found
    # A separator that stands only in a title or a label says little about what is wrong.
    raise InputError(f"{path}: {max(faults, key=lambda fault: fault[0])[1]}")


def _pieces(file: TextFile, encoding: str, limit: Limit) -> Generator[tuple[int, str], None, None]:
    """Pieces of whole lines, each with the number of its first."""
    line = 1
    for text in file.pieces(encoding, limit.line):
        if len(text) - text.rfind("\n") > limit.line:
            raise limit.refusal(file.path)
        yield line, text if text.isascii() else text.translate(LOOKALIKES)
        line += text.count("\n")


def _lines(first: int, text: str) -> Lines:
    return [(line, part) for line, part in enumerate(text.split("\n"), first) if part.strip()]


def _head(pieces: Iterator[tuple[int, str]]) -> Lines:
    """Enough whole pieces to show the layout. Of a piece that is all comments, the last are enough."""
    head: Lines = []
    rows = 0
    for first, text in pieces:
        lines = _lines(first, text)
        data = [(line, part) for line, part in lines if not is_comment(part) or part[1:2].isdigit()]
        head += lines if data or not head else lines[-100:]
        rows += len(data)
        if rows >= 6:
            break
    return head


def _values(layout: Layout, file: TextFile, encoding: str, limit: Limit) -> np.ndarray:
    width = len(layout.columns)
    limit.require_shape(file.path, (rows := len(layout.body), width))
    parts = [layout.values(layout.body)]
    commas = any("," in cells[k] for _, cells in layout.body for k in layout.columns)
    for first, text in _pieces(file, encoding, limit):
        if first <= layout.head_end:
            continue
        part = layout.clean_values(text, first, parts[0].dtype, commas)
        parts.append(layout.values(layout.rows(_lines(first, text))) if part is None else part)
        limit.require_shape(file.path, (rows := rows + len(parts[-1]), width))
    values = np.concatenate(parts)
    _require_true_summaries(layout, values)
    return values if values.dtype.kind != "c" or values.imag.any() else values.real


def _require_true_summaries(layout: Layout, values: np.ndarray) -> None:
    """A row called a total or a mean is left out only if it is one, to the digits of a spreadsheet."""
    if not layout.summaries:
        return
    with np.errstate(all="ignore"):
        true = np.array([values.sum(axis=0), values.mean(axis=0)])
    for line, cells in layout.summaries:
        given = {k: number(cell) for k, cell in enumerate(cells[layout.columns.start : layout.columns.stop])}
        filled = {k: value for k, value in given.items() if value is not None}
        if not filled or not np.isclose(true[:, list(filled)], list(filled.values()), 1e-3, 6e-3).all(1).any():
            raise InputError(
                f"line {line}, {' '.join(cells)[:60]!r}, seems to sum up the table, but is neither the sum nor "
                "the mean of the other rows. Remove it, or give it another label."
            )


def _tables(layout: Layout, values: np.ndarray) -> Iterator[Table]:
    notes = frozenset(cell for _, cells in layout.body for cell in cells[layout.columns.stop :] if cell)
    description = f"{len(values)}×{values.shape[1]} numbers between {_SEPARATORS[layout.separator]}"
    table = Table(values, description, layout.names, layout.labels, notes, layout.preamble, layout.last_line)
    yield table
    first = layout.body[0][1][layout.columns.start : layout.columns.stop]
    if (
        layout.names is None
        and first[0] == "0"
        and counts(first)
        and (values[1:].real != values[1:].real.round()).any()
    ):
        yield table._replace(
            values=values[1:], description=f"{len(values) - 1} rows under a header of column numbers"
        )
