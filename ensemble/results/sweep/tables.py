"""A sweep as a table with a row for each point, and as rows of CSV."""

import math

import numpy as np
import xarray as xr

from ...studies.sweep.axes import label_text
from ...studies.sweep.joining import FAILED
from ...studies.sweep.results import own_result, places, point_count, swept_dims
from ..digits import Number, number, size, with_error
from ..kind import Rows, StudyKind
from ..table import Table

#: Each variable that holds biases, and the one that holds their values.
_BIASES = {"bias": "mean", "derived_bias": "derived", "derivative_bias": "derivative"}


def extent(result: xr.Dataset) -> str:
    """For the headline."""
    sides = " × ".join(f"{result.sizes[dim]:,} {dim}" for dim in swept_dims(result))
    points = "1 point" if point_count(result) == 1 else f"{point_count(result):,} points"
    return f"a sweep of {points} ({sides})" if sides else f"a sweep of {points}"


def label_cell(label: object) -> str:
    return label_text(label) if isinstance(label, str | bool) else Number(label_text(label))


def overview(result: xr.Dataset, kind: StudyKind) -> Table:
    dims, estimates = swept_dims(result), kind.estimates(result)

    def flat(values: xr.DataArray) -> np.ndarray:
        return values.transpose(*dims).values.ravel()

    def largest(bias: xr.DataArray, values: xr.DataArray) -> np.ndarray:
        own = [dim for dim in bias.dims if dim not in dims]
        return flat(abs(bias).fillna(math.inf).where(values.notnull(), 0).max(own))

    biases = {
        name: largest(result[name], result[values])
        for name, values in _BIASES.items()
        if name in result and result[name].size > 0
    }
    failed, bias = flat(result[FAILED]), biases.get("bias", np.zeros(point_count(result)))
    columns = [
        (
            name,
            [
                with_error(v, e, bias=b, missing="none")
                for v, e, b in zip(flat(values), flat(errors), bias, strict=True)
            ],
        )
        for name, (values, errors) in estimates.items()
    ]
    if biases:
        of_all = np.max(list(biases.values()), axis=0)
        columns.append(("largest bias", [size(value) if value < math.inf else "unknown" for value in of_all]))
    if "steps" in result:
        columns.append(("steps", [number(value, ".2e") for value in flat(result["steps"])]))
    remarks = np.where(failed, "failed", "")
    if "converged" in result:
        remarks = np.where(flat(result["converged"] == 0) & ~failed, "not converged", remarks)
    if (caveats := kind.caveats(result)) is not None:
        remarks = np.array([", ".join(filter(None, both)) for both in zip(remarks, flat(caveats), strict=True)])
    rows = [
        [*map(label_cell, labels), *("" if failed[k] else cells[k] for _, cells in columns), str(remarks[k])]
        for k, (_, labels) in enumerate(places(result, dims))
    ]
    title = kind.estimates_title
    if any(errors.notnull().any() for _, errors in estimates.values()):
        title += " ± std. error"
    return Table(title, [*map(str, dims), *(name for name, _ in columns), ""], rows)


def csv_rows(result: xr.Dataset, kind: StudyKind) -> Rows:
    """Each point's own rows, between its coordinates and its flag. A point without any has one that is empty."""
    dims = swept_dims(result)
    header, failed = None, result[FAILED].values
    for index, labels in places(result, dims):
        rows = kind.csv_rows(point := own_result(result, index))
        own = next(rows)
        if header is None:
            yield (header := [*map(str, dims), *own, FAILED])
        empty = True
        for row in rows if point.sizes.get("time") != 0 else ():
            empty = False
            yield [*labels, *row, bool(failed[index])]
        if empty:
            yield [*labels, *[math.nan] * len(own), bool(failed[index])]
