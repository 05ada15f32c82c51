"""A table, described once for the terminal, the report and LaTeX."""

from collections.abc import Sequence
from typing import NamedTuple

#: Words, a `digits.Number`, or several of these in a row.
Text = str | tuple[str, ...]


class Table(NamedTuple):
    title: str
    header: Sequence[str]  # a column of remarks has the name ""
    rows: Sequence[Sequence[Text]]
    footer: Text = ""

    def without_empty_columns(self) -> "Table":
        kept = [k for k in range(len(self.header)) if not self.rows or any(row[k] for row in self.rows)]
        rows = [[row[k] for k in kept] for row in self.rows]
        return self._replace(header=[self.header[k] for k in kept], rows=rows)

    @property
    def flush_left(self) -> list[bool]:
        """For each column, whether it holds remarks or the names of rows. The others are flush right."""
        return [name in ("", "quantity") for name in self.header]

    def lines(self) -> list[str]:
        """For a terminal."""
        rows = [list(map(plain, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        forms = [f"{'<' if left else '>'}{width}" for left, width in zip(self.flush_left, widths, strict=True)]
        body = ["  ".join(map(format, row, forms)).rstrip() for row in rows]
        return [self.title, *(f"  {line}" for line in (*body, plain(self.footer)) if line)]


def plain(text: Text) -> str:
    return "".join(text)
