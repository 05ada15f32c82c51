"""An expectation as tables: its means, and what each level added."""

import functools
import math
import operator
from collections.abc import Hashable

import numpy as np
import xarray as xr

from ...studies.base import Description
from ...studies.tolerances import tolerance_text
from .. import arrays, description
from ..digits import count, number, size, with_error
from ..kind import Rows
from ..table import Table
from .derivatives import derivatives_as_means, has_derivatives, with_derivatives

_MAX_TIMES = 21  # in a table
_COLUMNS = ("mean", "mean_se", "bias")


def headline(result: xr.Dataset, settings: Description) -> list[str]:
    return [
        f"t_end = {settings['t_end']:g}",
        f"tolerance {tolerance_text(settings['tolerance'])}",
        *description.schemes(settings),
        description.steps(result),
        "converged" if result["converged"] else "not converged",
    ]


def hardest(result: xr.Dataset) -> dict[str, int]:
    """The place of the mean with the largest error, and the latest among equals."""
    error = np.hypot(*(result[name].fillna(0).transpose("time", "observable").values for name in _COLUMNS[1:]))
    time, observable = np.unravel_index(error.size - 1 - error.ravel()[::-1].argmax(), error.shape)
    return {"time": int(time), "observable": int(observable)}


def _doubtful(result: xr.Dataset) -> xr.DataArray:
    """Release 1.1.0 marked nothing."""
    return result["doubtful"] == 1 if "doubtful" in result else xr.zeros_like(result["mean"], bool)


def _remarks(doubtful: xr.DataArray) -> xr.DataArray:
    return doubtful.copy(data=np.where(doubtful, "doubtful bar", ""))


def caveats(result: xr.Dataset) -> xr.DataArray:
    marks = [_doubtful(result), *(own == 1 for own in arrays.sisters(result, "doubtful").values())]
    outer = set(arrays.run_dims(result))
    return _remarks(functools.reduce(operator.or_, (own.any(set(own.dims) - outer) for own in marks)))


def tables(result: xr.Dataset) -> list[Table]:
    found = [*_scalars(result, "Expectation of"), *arrays.tables(result)]
    if has_derivatives(result):
        derivatives = derivatives_as_means(result)
        found += [*_scalars(derivatives, "Derivative"), *arrays.tables(derivatives)]
    if result["base_samples"] and result.sizes["observable"]:
        found.append(_levels(result.isel(hardest(result))))
    return found


def _scalars(result: xr.Dataset, title: str) -> list[Table]:
    times = result.sizes["time"]
    shown = result.isel(time=np.unique(np.linspace(0, times - 1, min(times, _MAX_TIMES)).round().astype(int)))
    footer = f"{_MAX_TIMES} of {times:,} times; CSV has all" if times > _MAX_TIMES else ""
    found = []
    for k, name in enumerate(shown["observable"].values):
        columns = (shown[column].isel(observable=k).values.tolist() for column in _COLUMNS)
        remarks = _remarks(_doubtful(shown).isel(observable=k)).values.tolist()
        rows = [
            [number(time, "g"), with_error(mean, error, bias=bias, missing="none"), size(bias, "unknown"), remark]
            for time, mean, error, bias, remark in zip(shown["time"].values, *columns, remarks, strict=True)
        ]
        found.append(Table(f"{title} {name}", ["time", "mean ± std. error", "bias", ""], rows, footer))
    return found


def _levels(one: xr.Dataset) -> Table:
    """For one time and observable."""

    def cells(h: float, samples: float, steps: float, mean: float, error: float, variance: float) -> list[str]:
        estimate = with_error(mean, error, scientific=True, digits=4)
        return [number(h, ".3e"), count(samples), number(steps, ".2e"), estimate, size(variance)]

    base, paths = int(one["base_level"]), int(one["base_paths"])
    h, samples, steps, mean, variance = (
        float(one[f"base_{name}"]) for name in ("h", "samples", "steps", "mean", "variance")
    )
    remark = f"base, {paths:,} paths a sample" if paths > 1 else "base"
    rows = [[str(base), *cells(h, samples, steps, mean, (variance / samples) ** 0.5, variance), remark]]
    names = ("pair", "pair_h", "pair_samples", "pair_steps", "difference", "difference_se", "difference_variance")
    for level, *values in zip(*(one[name].values for name in names), strict=True):
        rows.append([f"{level}–{level + 1}", *cells(*values), "not in the sum" if level < base else ""])
    title = f"Levels, for {one['observable'].item()} at t = {float(one['time']):g}"
    return Table(title, ["levels", "h", "samples", "steps", "mean ± std. error", "variance", ""], rows)


def csv_rows(result: xr.Dataset) -> Rows:
    """One for each time and observable, and then for each time and entry of an array.

    Arrays add a column for each of their dimensions and for imaginary parts, and passages two for their survival.
    Derivatives count as observables.
    """
    result = with_derivatives(result)
    estimates, waiting = arrays.estimates(result), {one.name: one for one in arrays.survival(result)}
    further = [str(dim) for dim in dict.fromkeys(dim for one in estimates for dim in one.dims)]
    further += ["mean_imaginary"] if any(one.mean.dtype.kind == "c" for one in estimates) else []
    further += ["survival", "survival_se"] if waiting else []
    header = ["time", "observable", *_COLUMNS, "converged", *further]
    yield header

    def rows(columns: dict[str, xr.Variable], sizes: dict[Hashable, int]) -> Rows:
        columns |= {"time": result["time"].variable, "converged": (result["converged"].variable == 1).astype(int)}
        cells = (columns.get(name, xr.Variable((), math.nan)).set_dims(sizes).values.ravel() for name in header)
        return zip(*(column.tolist() for column in cells), strict=True)

    scalars = {name: result[name].variable for name in ("observable", *_COLUMNS)}
    for name in ("survival", "survival_se") if waiting else ():
        scalars[name] = result[name].rename(passage="observable").reindex_like(result["mean"]).variable
    yield from rows(scalars, {dim: result.sizes[dim] for dim in header[:2]})
    for name, mean, error, bias, dims in estimates:
        own = {"observable": xr.Variable((), name), "mean": mean.variable.real, "mean_se": error.variable}
        own |= {"bias": bias.variable, **{str(dim): mean[dim].variable for dim in dims}}
        own |= {"mean_imaginary": mean.variable.imag} if mean.dtype.kind == "c" else {}
        yield from rows(own, {dim: mean.sizes[dim] for dim in ("time", *dims)})
