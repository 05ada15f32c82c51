"""A result as CSV or JSON, for programs. Numbers keep every digit."""

import csv
import json
import math
from collections.abc import Callable
from typing import Any, TextIO

import numpy as np
import xarray as xr

from . import expectation_tables, sweep_tables
from .summary import pieces
from .sweep_tables import Rows


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet runs text that starts like a formula; an apostrophe keeps it text.
        return (
            f"'{value}" if value.lstrip()[:1] in tuple("=+-@＝＋－＠") or value[:1] in tuple("\t\r\n") else value
        )
    return "" if isinstance(value, float) and math.isnan(value) else value


def _ladder_rows(result: xr.Dataset) -> Rows:
    """One for each level and observable."""
    dims = ["h", "observable"] if result.sizes["observable"] else ["h"]
    names = ["level", *dims, *sorted(str(name) for name, v in result.items() if set(v.dims) <= set(dims))]
    columns = [result[name].variable.set_dims({dim: result.sizes[dim] for dim in dims}) for name in names]
    yield names
    yield from zip(*(column.values.ravel().tolist() for column in columns), strict=True)


def _path_rows(result: xr.Dataset) -> Rows:
    """One for each sample and time."""
    series = {name: result[name] for name in ("energy", "enstrophy", "spectrum_drift") if name in result}
    series |= {f"casimir_{k}": result["casimir"].sel(power=k) for k in result["power"].values}
    if "observed" in result:
        series |= {
            f"observed_{name}": result["observed"].sel(observable=name) for name in result["observable"].values
        }
    yield ["sample", "time", *series]
    for parts in zip(*map(pieces, series.values()), strict=True):
        places = np.meshgrid(parts[0]["sample"].values, parts[0]["time"].values, indexing="ij")
        arrays = [*places, *(part.values for part in parts)]
        yield from zip(*(array.ravel().tolist() for array in arrays), strict=True)


#: By kind of study: the header, and then rows of plain numbers and text.
_ROWS: dict[str, Callable[[xr.Dataset], Rows]] = {
    "convergence": _ladder_rows,
    "trajectories": _path_rows,
    "expectation": expectation_tables.csv_rows,
    "sweep": lambda result: sweep_tables.csv_rows(result, _ROWS),
}


def write_csv(result: xr.Dataset, file: TextIO) -> None:
    # Text is always quoted, so that a semicolon in it starts no new cell where that is the separator.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    rows = _ROWS[result.attrs["kind"]](result)
    header = next(rows)
    if "level" in header and all(name.isidentifier() for name in header):  # none of these is a user's text
        file.write(",".join(header) + "\n")
    else:
        writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)


def _plain(values: np.ndarray) -> Any:
    return (
        np.where(np.isfinite(values), values, np.array(None)).tolist()
        if values.dtype.kind == "f"
        else values.tolist()
    )


def write_json(result: xr.Dataset, file: TextIO) -> None:
    """The attributes, and every variable but the states. What is not finite becomes null."""
    kept = {str(name): v for name, v in sorted(result.variables.items()) if not str(name).startswith("state")}
    attributes = {key: json.loads(v) if key in ("study", "versions") else v for key, v in result.attrs.items()}
    attributes["complete"] = bool(attributes["complete"])
    content = {"attributes": attributes, "dims": {name: v.dims for name, v in kept.items()}}
    json.dump(content | {name: _plain(v.values) for name, v in kept.items()}, file, allow_nan=False)
    file.write("\n")
