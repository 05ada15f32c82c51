"""A result as CSV or JSON, for programs. Numbers keep every digit."""

import csv
import json
import math
from typing import Any, TextIO

import numpy as np
import xarray as xr

from .summary import pieces


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet runs text that starts like a formula; an apostrophe keeps it text.
        return (
            f"'{value}" if value.lstrip()[:1] in tuple("=+-@＝＋－＠") or value[:1] in tuple("\t\r\n") else value
        )
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_csv(result: xr.Dataset, file: TextIO) -> None:
    """A ladder has a row for each level and observable; trajectories have one for each sample and time."""
    # Text is always quoted, so that a semicolon in it starts no new cell where that is the separator.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    if result.attrs["kind"] == "convergence":
        dims = ["h", "observable"] if result.sizes["observable"] else ["h"]
        names = ["level", *dims, *sorted(str(name) for name, v in result.items() if set(v.dims) <= set(dims))]
        columns = [result[name].variable.set_dims({dim: result.sizes[dim] for dim in dims}) for name in names]
        file.write(",".join(names) + "\n")
        writer.writerows(zip(*(map(_cell, column.values.ravel().tolist()) for column in columns), strict=True))
        return
    series = {name: result[name] for name in ("energy", "enstrophy", "spectrum_drift") if name in result}
    series |= {f"casimir_{k}": result["casimir"].sel(power=k) for k in result["power"].values}
    if "observed" in result:
        series |= {
            f"observed_{name}": result["observed"].sel(observable=name) for name in result["observable"].values
        }
    writer.writerow(["sample", "time", *series])
    for parts in zip(*map(pieces, series.values()), strict=True):
        places = np.meshgrid(parts[0]["sample"].values, parts[0]["time"].values, indexing="ij")
        arrays = [*places, *(part.values for part in parts)]
        writer.writerows(zip(*(map(_cell, array.ravel().tolist()) for array in arrays), strict=True))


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
