"""A result as CSV or JSON, for programs. Numbers keep every digit."""

import csv
import json
import math
from typing import TextIO

import numpy as np
import xarray as xr

from .registry import is_sweep, kind_of
from .sweep import tables as sweep


def _cell(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet runs text that starts like a formula; an apostrophe keeps it text.
        return (
            f"'{value}" if value.lstrip()[:1] in tuple("=+-@＝＋－＠") or value[:1] in tuple("\t\r\n") else value
        )
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_csv(result: xr.Dataset, file: TextIO) -> None:
    # Text is always quoted, so that a semicolon in it starts no new cell where that is the separator.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    kind = kind_of(result)
    rows = sweep.csv_rows(result, kind) if is_sweep(result) else kind.csv_rows(result)
    header = list(map(str, next(rows)))
    if "level" in header and all(name.isidentifier() for name in header):  # none of these is a user's text
        file.write(",".join(header) + "\n")
    else:
        writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)


def _plain(values: np.ndarray) -> object:
    if values.dtype.kind == "c":
        return {"real": _plain(values.real), "imag": _plain(values.imag)}
    return (
        np.where(np.isfinite(values), values, np.array(None)).tolist()
        if values.dtype.kind == "f"
        else values.tolist()
    )


def write_json(result: xr.Dataset, file: TextIO) -> None:
    """The attributes, and every variable but the states. What is not finite becomes null.

    A complex variable is a table of its parts `real` and `imag`.
    """
    kept = {str(name): v for name, v in sorted(result.variables.items()) if not str(name).startswith("state")}
    attributes = {key: json.loads(v) if key in ("study", "versions") else v for key, v in result.attrs.items()}
    attributes["complete"] = bool(attributes["complete"])
    content = {"attributes": attributes, "dims": {name: v.dims for name, v in kept.items()}}
    json.dump(content | {name: _plain(v.values) for name, v in kept.items()}, file, allow_nan=False)
    file.write("\n")
