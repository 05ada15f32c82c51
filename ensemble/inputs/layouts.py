"""Where in a table its numbers stand, judged from its first lines, and the rows that follow that layout."""

import io
import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .cells import (
    MISSING,
    Row,
    counts,
    is_comment,
    is_note,
    is_title,
    is_word,
    number,
    require_clear_commas,
    split,
)
from .headers import SUMMARY, are_known, find_header, meaning

Lines = list[tuple[int, str]]
_MAYBE_LABEL = re.compile(r"\s*[#%]( ?\d|\w)")


@dataclass
class Layout:
    separator: str
    columns: range  # those of numbers; around them are labels, notes and empty cells
    labelled: bool
    head_end: int  # the last line that the layout was judged from
    body: list[Row] = field(default_factory=list)  # the first rows, whole
    names: list[str] | None = None
    preamble: str = ""
    summaries: list[Row] = field(default_factory=list)  # totals and means, as far as the table has been read
    last_line: int = 0

    @property
    def labels(self) -> list[str] | None:
        return [cells[self.columns.start - 1] for _, cells in self.body] if self.labelled else None

    def rows(self, lines: Lines) -> list[Row]:
        """The lines that hold data, as cells. Totals and means are set aside."""
        rows: list[Row] = []
        for line, text in lines:
            comment = is_comment(text)
            if comment and not _MAYBE_LABEL.match(text):
                continue
            if any(cells := split(text, self.separator)) and (not comment or self._is_hash_label(line, cells)):
                (self.summaries if _is_summary(cells) else rows).append((line, cells))
        if len(self.summaries) > 100:
            raise InputError(f"line {self.summaries[0][0]} and many more are labelled as totals or means.")
        return rows

    def _is_hash_label(self, line: int, cells: list[str]) -> bool:
        if not (self.labelled and self.columns.start == 1):
            return False
        if len(cells) < self.columns.stop or any(number(cells[k]) is None for k in self.columns):
            return False
        if not is_word(cells[0]):
            raise InputError(
                f"line {line}: {cells[0][:40]!r} may be a label or start a comment. "
                "Start the label with a letter, or remove the line."
            )
        return True

    def values(self, rows: list[Row]) -> np.ndarray:
        left, right = self.columns.start, self.columns.stop
        cut = [(line, cells[left:right]) for line, cells in rows]
        for line, cells in rows:
            extra = cells[: left - self.labelled] + [cell for cell in cells[right:] if not is_note(cell)]
            if len(cells) < right or any(extra):
                raise InputError(
                    f"line {line} has {len(cells) - left} entries, but line {self.body[0][0]} has {right - left}."
                )
        parsed = [[number(cell) for cell in cells] for _, cells in cut]
        for (line, cells), row in zip(cut, parsed, strict=True):
            if None in row:
                cell = cells[row.index(None)]
                raise InputError(
                    f"line {line}: {cell[:40]!r} is not a number." if cell else f"line {line} has an empty cell."
                )
        require_clear_commas([(line, cells[left:right]) for line, cells in self.body] + cut)
        self.last_line = rows[-1][0] if rows else self.last_line
        return np.array(parsed).reshape(len(rows), right - left)

    def clean_values(self, text: str, first_line: int, dtype: np.dtype, commas: bool) -> np.ndarray | None:
        """The same as `values`, at NumPy's speed, for a piece in which every line is like the first row."""
        if (commas and "." in text) or (dtype.kind == "c" and text.count("(") not in (0, text.count("j"))):
            return None
        left, right = self.columns.start, self.columns.stop
        after = len(self.body[0][1]) - right
        form = [("before", object, (left,)), ("numbers", dtype, (right - left,)), ("after", object, (after,))]
        try:
            with warnings.catch_warnings(action="error"):
                read = np.loadtxt(
                    io.StringIO(text.replace(",", ".") if commas else text),
                    np.dtype(form),
                    comments=None,
                    delimiter=None if self.separator == " " else self.separator,
                    quotechar='"',
                    ndmin=1,
                )
        except (ValueError, UserWarning):
            return None
        words = {*read["before"].flat, *read["after"].flat}
        if read["before"][:, : left - self.labelled].any() or not all(is_note(word.strip()) for word in words):
            return None
        if SUMMARY.search("\n".join(words)):
            return None
        self.last_line = first_line + text.rstrip().count("\n")
        return read["numbers"]


def layout_of(lines: Lines, separator: str) -> Layout:
    rows = [(line, split(text, separator)) for line, text in lines if text.strip() and not is_comment(text)]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if not any(_has_number(cells) for _, cells in rows if not is_title(cells) and not _is_summary(cells)):
        rows = sorted(rows + [(line, split(text, separator)) for line, text in lines if re.match(r"#\w", text)])
    start = _first_row(rows)
    above, body = rows[:start], rows[start:]
    if len(body) > 1 and body[0][1][0] == "" and counts(body[0][1][1:]) and body[1][1][0]:
        above, body = [*above, body[0]], body[1:]  # pandas numbers its columns
    if not (body := [row for row in body if not _is_summary(row[1])]):
        raise InputError(f"line {rows[-1][0]} is a total or a mean, and there are no other rows.")
    header = above[-1][1] if above else [""]
    layout = Layout(separator, *_margins([cells for _, cells in body], header), lines[-1][0])
    for name in header[layout.columns.stop :] if are_known(header) and len(header) == len(body[0][1]) else ():
        if meaning(name).role in ("strength", "coupling"):
            raise InputError(f"the column {name!r} holds no numbers. Fill it, or remove it.")
    end = above[-1][0] if above else 0
    layout.body = layout.rows([(line, text) for line, text in lines if line > end])
    if not layout.body:
        raise InputError(f"line {body[0][0]} starts with #, as a comment does, and there are no other rows.")
    if all(re.search(r"[;\t|] *[-+]?\d+$", label) for label in layout.labels or [""]):
        raise InputError(f"line {layout.body[0][0]} has two kinds of separator.")
    comments = [(line, text) for line, text in lines if line < layout.body[0][0] and is_comment(text)]
    widest = max(layout.columns.stop, *(len(cells) for _, cells in body))
    layout.names = find_header(above, comments, layout.columns, widest, separator)
    layout.preamble = "\n".join(text for line, text in lines if line < layout.body[0][0])
    return layout


def _has_number(cells: list[str]) -> bool:
    return any(number(cell) is not None for cell in cells)


def _is_summary(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if not (is_word(filled[0]) or is_word(filled[-1])):
        return False
    return bool(SUMMARY.search(filled[0][:100]) or SUMMARY.fullmatch(filled[-1])) and _has_number(filled)


def _first_row(rows: list[Row]) -> int:
    start = next((k for k, (_, cells) in enumerate(rows) if _has_number(cells)), None)
    if start is None:
        raise InputError(f"line {rows[-1][0]} holds no numbers." if rows else "it holds no numbers.")
    if len(rows) > start + 1 and is_title(rows[start][1]):
        later = next((k for k in range(start, len(rows)) if not is_title(rows[k][1])), start)
        # A row with many notes is no title if its numbers stand where those of the next do.
        first, next_row = ([number(cell) is None for cell in rows[k][1]] for k in (start, later))
        start = start if first[: len(next_row)] == next_row else later
    for line, cells in rows[:start]:
        numeric = re.fullmatch(r"(?=.*\d)[\d\s.,;|()eij+-]*", "".join(cells), re.IGNORECASE)
        if (numeric and not all(cell[:1].isalpha() for cell in cells)) or any(map(MISSING.match, cells)):
            raise InputError(f"line {line} is neither a header nor a row like the others.")
    return start


def _margins(body: list[list[str]], header: list[str]) -> tuple[range, bool]:
    """The columns without empty ones at either side, a first one of labels, and last ones of notes."""
    filled = {k for cells in body for k, cell in enumerate(cells) if cell}
    left, right = min(filled), max(filled) + 1
    while right - left > 1 and all(is_note(cells[right - 1]) for cells in body if len(cells) >= right):
        right -= 1
    first = [cells[left] if left < len(cells) else "" for cells in body]
    named = len(header) >= right and header[left].lower() in ("name", "label", "id")
    labelled = right - left > 1 and (all(map(is_word, first)) or (named and None in map(number, first)))
    # The first row sets the width, so that a longer one is the one to be named.
    return range(left + labelled, max(left + labelled + 1, min(right, len(body[0])))), labelled
