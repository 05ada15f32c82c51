"""A result of any kind as a headline, tables and notes; and these as text for a terminal, or as LaTeX."""

import numpy as np
import xarray as xr

from . import description, latex
from .registry import is_sweep, kind_of
from .sweep import tables as sweep
from .table import Table


def headline(result: xr.Dataset) -> str:
    study = description.study_of(result)
    if is_sweep(result):
        return ", ".join([study["system"]["name"], sweep.extent(result), description.steps(result)])
    return ", ".join(
        [description.system_label(result), *kind_of(result).headline(result, study[result.attrs["kind"]])]
    )


def tables(result: xr.Dataset) -> list[Table]:
    kind = kind_of(result)
    found = kind.sweep_tables(result, sweep.overview(result, kind)) if is_sweep(result) else kind.tables(result)
    return [table.without_empty_columns() for table in found]


def notes(result: xr.Dataset) -> list[str]:
    # A file may give back a list of one note as a string, and an empty list as an array.
    stored = [str(note) for note in np.atleast_1d(result.attrs.get("notes", [])) if note]
    found = kind_of(result).notes(result, stored)
    if not result.attrs["complete"]:
        return ["Incomplete: this study is still running, or was interrupted.", *found]
    return found


def printable(text: str) -> str:
    """Without the control characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def as_text(result: xr.Dataset) -> str:
    paragraphs = [[headline(result)], *(table.lines() for table in tables(result)), notes(result)]
    return printable("\n\n".join("\n".join(lines) for lines in paragraphs if lines))


def as_latex(result: xr.Dataset) -> str:
    run = headline(result)
    return "\n\n".join(latex.as_latex(table, run) for table in tables(result))
