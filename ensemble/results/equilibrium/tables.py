"""An equilibrium as tables: its means, its correlations, and the paths that gave them."""

import math
from itertools import islice

import numpy as np
import xarray as xr

from ...studies.base import Description
from ...studies.sweep.results import swept_dims
from ...studies.tolerances import tolerance_text
from .. import description
from ..arrays import FEW_ENTRIES
from ..digits import count, number, size, with_error
from ..kind import Estimates, Rows
from ..table import Table, Text
from .series import Series, series_of

_MOST_ENTRIES, _MOST_LAGS, _MOST_CORRELATIONS = 16, 11, 4  # in a table
_CSV = ("mean", "mean_se", "bias", "variance", "variance_se", "correlation_time", "correlation", "correlation_se")


def headline(result: xr.Dataset, settings: Description) -> list[str]:
    return [
        "equilibrium",
        f"tolerance {tolerance_text(settings['tolerance'])}",
        *description.schemes(settings),
        description.steps(result),
        "converged" if result["converged"] else "not converged",
    ]


def _entry_count(series: Series) -> int:
    return math.prod(series.variables["mean"].sizes[dim] for dim in series.dims)


def _value(value: complex, error: float, bias: float = 0.0) -> Text:
    real = with_error(value.real, error, bias=bias, missing="none")
    if not isinstance(value, complex) or np.isnan(value):
        return real
    return real, " + i (", with_error(value.imag, error, bias=bias), ")"


def _row(one: Series) -> list[Text]:
    own = {key: values.item() for key, values in one.variables.items() if not values.ndim}
    variance = with_error(own["variance"], own["variance_se"]) if "variance" in own else ""
    time = number(own.get("correlation_time", math.nan), ".2g")
    return [
        one.name,
        _value(own["mean"], own["mean_se"], own["bias"]),
        size(own["bias"], "unknown"),
        variance,
        time,
    ]


def tables(result: xr.Dataset) -> list[Table]:
    every = list(series_of(result))
    shown = [one for series in every for one in islice(series.entries(), _MOST_ENTRIES)]
    cut = any(_entry_count(series) > _MOST_ENTRIES for series in every)
    header = ["quantity", "mean ± std. error", "bias", "variance", "correlation time"]
    footer = f"the first {_MOST_ENTRIES} entries of each array; CSV has all" if cut else ""
    found = [Table("Equilibrium", header, [_row(one) for one in shown], footer)]
    if correlated := [one for one in shown if "correlation" in one.variables]:
        found.append(_correlations(result["lag"].values, correlated))
    if result["paths"]:
        sizes = [number(result[name], ".3g") for name in ("length", "burn_in", "longest_step")]
        header = ["paths", "length", "burn-in", "h"]
        found.append(
            Table("Paths", header, [[count(result["paths"]), *sizes]], "each with the steps h, h/2 and h/8")
        )
    return found


def _correlations(lags: np.ndarray, correlated: list[Series]) -> Table:
    shown = correlated[:_MOST_CORRELATIONS]
    rows: list[list[Text]] = [
        [
            number(lags[k], ".4g"),
            *(
                _value(*(one.variables[key][k].item() for key in ("correlation", "correlation_se")))
                for one in shown
            ),
        ]
        for k in np.unique(np.linspace(0, len(lags) - 1, min(len(lags), _MOST_LAGS)).round().astype(int))
    ]
    footer = "a selection; CSV has all" if len(rows) < len(lags) or len(shown) < len(correlated) else ""
    return Table("Correlations ± std. error", ["lag", *(one.name for one in shown)], rows, footer)


def estimates(result: xr.Dataset, with_bias: bool = False) -> Estimates:
    """Of a sweep: the real scalars, the derived quantities and the entries of small real arrays.

    `with_bias` adds half the bias to each error, for bars of twice the error.
    """
    dims, found = swept_dims(result), {}
    for series in series_of(result):
        if {"mean", "mean_se", "bias"} <= series.variables.keys() and _entry_count(series) <= FEW_ENTRIES:
            for name, own, _ in series.entries():
                error = own["mean_se"] + own["bias"].fillna(0) / 2 if with_bias else own["mean_se"]
                parts = {f"Re {name}": own["mean"].real, f"Im {name}": own["mean"].imag}
                for label, part in (parts if series.is_complex else {name: own["mean"]}).items():
                    found[label] = part.transpose(*dims), error.transpose(*dims)
    return found


def csv_rows(result: xr.Dataset) -> Rows:
    """One for each number and lag. A complex number has one for each part, with the errors of the whole."""
    lags = result["lag"].values.tolist() if "lag" in result.dims else []
    columns = _CSV if lags else _CSV[:-2]
    yield ["quantity", *(["lag"] if lags else []), *columns, "converged"]
    converged = int(result["converged"] == 1)
    for one in (one for series in series_of(result) for one in series.entries()):
        values = {key: own.values for key, own in one.variables.items()}
        parts = {one.name: values}
        if one.is_complex:
            parts = {
                f"{word} {one.name}": {key: part(x) if x.dtype.kind == "c" else x for key, x in values.items()}
                for word, part in (("Re", np.real), ("Im", np.imag))
            }
        own_lags = [[lag] for lag in lags] if "correlation" in values else [[math.nan] if lags else []]
        for name, own in parts.items():
            table = np.array([np.broadcast_to(own.get(key, math.nan), len(own_lags)) for key in columns])
            for lag, row in zip(own_lags, table.T.tolist(), strict=True):
                yield [name, *lag, *row, converged]
