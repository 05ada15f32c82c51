"""A sweep as tables of text, and as rows of CSV."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..studies.base import SWEEP
from ..studies.sweep import binder
from ..studies.sweep.axes import label_text
from ..studies.sweep.joining import FAILED
from ..studies.sweep.results import final_means, own_result, places, point_count, swept_dims
from .digits import with_error

FEW_POINTS = 12  # so many are each shown in full

Rows = Iterator[Sequence[Any]]
Contents = tuple[str, list[str], list[list[str]], str]  # of a table: title, header, rows and footer


def extent(result: xr.Dataset) -> str:
    """For the headline."""
    sides = " × ".join(f"{result.sizes[dim]:,} {dim}" for dim in swept_dims(result))
    count = point_count(result)
    steps = float(result["steps"].sum()) if "steps" in result else 0
    return f"{count:,} point{'s' * (count != 1)}" + f" ({sides})" * bool(sides) + f", {steps:.3g} steps"


def _estimate(value: float, error: float) -> str:
    return "" if math.isnan(value) else f"{value:.7g}" + f" ± {error:.1e}" * (not math.isnan(error))


def orders(result: xr.Dataset) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each order and its standard error, over the swept dimensions."""
    found = {}
    if "strong_order" in result:
        found["strong order"] = result["strong_order"], result["strong_order_se"]
    for k, name in enumerate(np.atleast_1d(result["observable"])) if "weak_order" in result else ():
        one = result[["weak_order", "weak_order_se"]].isel(observable=k, missing_dims="ignore")
        found[f"weak order of {name}"] = one["weak_order"], one["weak_order_se"]
    return found


def _overview(result: xr.Dataset) -> Contents:
    dims, fitted = swept_dims(result), orders(result)

    def flat(values: xr.DataArray) -> list[Any]:
        return values.transpose(*dims).values.ravel().tolist()

    estimates, text = (fitted, with_error) if fitted else (final_means(result), _estimate)
    columns = [(name, list(map(text, flat(a), flat(b)))) for name, (a, b) in estimates.items()]
    if "bias" in result:
        own = [dim for dim in result["bias"].dims if dim not in dims]
        bias = abs(result["bias"]).fillna(math.inf).where(result["mean"].notnull(), 0).max(own)
        columns.append(("largest bias", [f"{v:.1e}" if v < math.inf else "unknown" for v in flat(bias)]))
    if "steps" in result:
        columns.append(("steps", [f"{value:.2e}" for value in flat(result["steps"])]))
    short = flat(result["converged"] == 0) if "converged" in result else [False] * point_count(result)
    rows = []
    for k, ((_, labels), failed) in enumerate(zip(places(result, dims), flat(result[FAILED]), strict=True)):
        cells = ["" if failed or column[k] == "nan" else column[k] for _, column in columns]
        rows.append([*map(label_text, labels), *cells, "failed" if failed else "not converged" * short[k]])
    title = "Orders ± std. error" if fitted else "Means at t_end ± std. error"
    return title, [*map(str, dims), *(name for name, _ in columns), ""], rows, ""


def _cumulants(result: xr.Dataset) -> Iterator[Contents]:
    curves = binder.curves(result)
    rows = [
        [
            label_text(temperature),
            *("" if math.isnan(c.value[k]) else with_error(c.value[k], c.error[k], 4) for c in curves),
            "still drifting: lengthen t_end" * any(curve.drifting[k] for curve in curves),
        ]
        for k, temperature in enumerate(curves[0].temperature.tolist())
    ]
    header = ["temperature", *(curve.place or "cumulant" for curve in curves), ""]
    yield "Binder cumulants ± std. error", header, rows, f"over each path after its first {binder.BURN_IN:.0%}"
    rows = [
        [found.between, "no clear crossing", ""]
        if math.isnan(found.temperature)
        else [found.between, with_error(found.temperature, found.error, 4), f"{found.cumulant:.4f}"]
        for found in binder.crossings(result, curves)
    ]
    if rows:
        footer = "the error is that of sampling, without the effects of the step and of the finite sizes"
        yield "Crossing of the cumulants", ["between", "temperature", "cumulant"], rows, footer


def tables(result: xr.Dataset) -> list[Contents]:
    return [_overview(result), *(_cumulants(result) if binder.has_cumulants(result) else ())]


def csv_rows(result: xr.Dataset, by_kind: Mapping[str, Callable[[xr.Dataset], Rows]]) -> Rows:
    """Each point's own rows, between its coordinates and its flag. A point without any has one that is empty."""
    study, dims = json.loads(result.attrs["study"]), swept_dims(result)
    rows_of = next(rows for kind, rows in by_kind.items() if kind in study and kind != SWEEP)
    header, failed = None, result[FAILED].values
    for index, labels in places(result, dims):
        rows = rows_of(point := own_result(result, index))
        own = next(rows)
        if header is None:
            yield (header := [*map(str, dims), *own, FAILED])
        empty = True
        for row in rows if point.sizes.get("time") != 0 else ():
            empty = False
            yield [*labels, *row, bool(failed[index])]
        if empty:
            yield [*labels, *[math.nan] * len(own), bool(failed[index])]
