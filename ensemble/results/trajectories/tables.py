"""Trajectories as tables: what they conserve, and for a sweep of spins, Binder's cumulants."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...studies.base import Description
from ...studies.survival import PASSAGE
from ...studies.sweep import binder
from ...studies.sweep.axes import label_text
from .. import arrays, description
from ..description import is_driven
from ..digits import number, with_error
from ..kind import Rows
from ..sweep.tables import label_cell
from ..table import Table
from .selections import FLOW_SERIES

_IN_MEMORY = 2**20  # numbers that are read at a time


def headline(result: xr.Dataset, settings: Description) -> list[str]:
    return [
        f"t_end = {settings['t_end']:g}",
        f"h = {settings['h']:g}",
        *description.schemes(settings),
        description.samples(result, settings["samples"]),
        description.steps(result),
    ]


def _pieces(variable: xr.DataArray, entries: int = 0) -> Iterator[xr.DataArray]:
    """A variable over (sample, time, …) in parts that fit in memory, with so many `entries` of arrays."""
    room = max(1, _IN_MEMORY // (1 + entries))
    times = min(variable.shape[1], room)
    rows = room // times
    for row in range(0, variable.shape[0], rows):
        for time in range(0, variable.shape[1], times):
            yield variable[row : row + rows, time : time + times].load()


def departure(variable: xr.DataArray) -> float:
    """The largest distance of any path from its own value at the start."""
    largest, first = np.nan, variable[:, 0].load()
    for part in _pieces(variable):
        start = first.sel(sample=part["sample"]).values[:, None]
        largest = np.fmax(largest, np.fmax.reduce(np.abs(part.values - start), axis=None))
    return float(largest)


def _series(
    result: xr.Dataset, names: tuple[str, ...], casimir: str, mixed: str, of_tracer: str, observed: str
) -> dict[str, xr.DataArray]:
    """Over (sample, time): those of `names` that exist, and each Casimir and observable under a prefix."""
    series = {name: result[name] for name in names if name in result}
    series |= {f"{casimir}{k}": result["casimir"].sel(power=k) for k in result["power"].values}
    for k in result["power"].values if "mixed_casimir" in result else ():
        series[mixed.format(power=k, of_C=k - 1)] = result["mixed_casimir"].sel(power=k)
    for tracer in result["tracer"].values if "tracer_casimir" in result else ():
        for k in result["power"].values:
            series[of_tracer.format(tracer=tracer, power=k)] = result["tracer_casimir"].sel(tracer=tracer, power=k)
    for name in result["observable"].values if "observed" in result else ():
        series[f"{observed}{name}"] = result["observed"].sel(observable=name)
    return series


def _mean(values: np.ndarray) -> str:
    if len(values) < 2:
        return number(values[0]) if len(values) else ""
    # hypot, since the squares of very large or small values are no doubles.
    spread = np.hypot.reduce(values - values.mean()) / math.sqrt(len(values) - 1)
    return with_error(values.mean(), spread / math.sqrt(len(values)))


def tables(result: xr.Dataset) -> list[Table]:
    invariants = "eigenvalues and mixed traces" if "mixed_casimir" in result else "eigenvalues"
    rows = [[invariants, "", "", number(departure(result["spectrum_drift"]), ".2e")]]
    kept = np.isinf(result["failed_at"].values)
    casimirs = f"Casimir tr (i{'C' if 'mixed_casimir' in result else 'X'})^", "Casimir tr iM (iC)^{of_C}"
    series = _series(
        result, ("energy", *FLOW_SERIES), *casimirs, "Casimir tr (iT)^{power} of {tracer}", "observable "
    )
    for name, variable in series.items():
        first, last = variable[:, 0].values, variable[:, -1].values[kept]
        rows.append([name, _mean(first[~np.isnan(first)]), _mean(last), number(departure(variable), ".2e")])
    end = "mean at t_end ± std. error" if result.sizes["sample"] > 1 else "at t_end"
    title = "Conservation (the drive changes the energy)" if is_driven(result) else "Conservation"
    return [Table(title, ["quantity", "at the start", end, "largest departure"], rows), *arrays.tables(result)]


def sweep_tables(result: xr.Dataset, overview: Table) -> list[Table]:
    found = arrays.sweep_tables(result, overview)
    return found + _cumulants(result) if binder.has_cumulants(result) else found


def _cumulants(result: xr.Dataset) -> list[Table]:
    curves, in_equilibrium = binder.curves(result), binder.in_equilibrium(result)
    remark = "not converged" if in_equilibrium else "still drifting: lengthen t_end"
    header = ["temperature", *(curve.place or "cumulant" for curve in curves), ""]
    rows = [
        [
            label_cell(temperature),
            *(with_error(curve.value[k], curve.error[k]) for curve in curves),
            remark if any(curve.drifting[k] for curve in curves) else "",
        ]
        for k, temperature in enumerate(curves[0].temperature.tolist())
    ]
    footer = f"over each path after its first {binder.BURN_IN:.0%}"
    if in_equilibrium:
        footer = "the errors include the step's bias"
    if all(np.isnan(curve.error).all() for curve in curves):
        return [Table("Binder cumulants", header, rows, f"{footer}; errors and a crossing need several samples")]
    found = [Table("Binder cumulants ± std. error", header, rows, footer)]
    rows = [
        [between, with_error(temperature, error, missing="no clear crossing"), number(cumulant, ".3f")]
        for between, temperature, error, cumulant in binder.crossings(result, curves)
    ]
    if rows:
        footer = "the error is that of sampling, without the effects of the step and of the finite sizes"
        if in_equilibrium:
            footer = "the error is that of sampling and of the step, without the effect of the finite sizes"
        found.append(Table("Crossing of the cumulants", ["between", "temperature", "cumulant"], rows, footer))
    return found


def csv_rows(result: xr.Dataset) -> Rows:
    """One for each sample and time, with a column for each entry of an array.

    Where only the arrays' means were kept, the samples give way to the ensemble's "mean" and "std".
    """
    series = _series(
        result,
        ("energy", *FLOW_SERIES, "spectrum_drift"),
        "casimir_",
        "mixed_casimir_{power}",
        "{tracer}_casimir_{power}",
        "observed_",
    )
    for k, name in enumerate(result[PASSAGE].values if "waiting" in result else ()):
        series[f"waiting_{name}"] = result["waiting"].isel({PASSAGE: k})
    each, means = arrays.sisters(result, "observed"), arrays.sisters(result, "observed_mean")
    names = sorted({**each, **means})
    columns = [column for name in names for column in _entry_columns(name, (means | each)[name])]
    yield ["sample", "time", *series, *columns]
    if means and not any(values[:1, :1].notnull().any() for values in each.values()):
        kept = np.isinf(result["failed_at"].values)
        for statistic, of in (("mean", np.mean), ("std", functools.partial(np.std, ddof=1))):
            own = arrays.sisters(result, f"observed_{statistic}")
            for k, time in enumerate(result["time"].values.tolist()):
                scalars = (
                    float(of(x[:, k].values[kept])) if kept.sum() > 1 else math.nan for x in series.values()
                )
                entries = [_entries(own[name][k].values, means[name].dtype.kind == "c") for name in names]
                yield [statistic, time, *scalars, *np.concatenate(entries).tolist()]
        return
    variables = [*series.values(), *(each[name] for name in names)]
    for parts in zip(*(_pieces(x, len(columns)) for x in variables), strict=True):
        places = np.meshgrid(parts[0]["sample"].values, parts[0]["time"].values, indexing="ij")
        values = np.hstack([_entries(part.values).reshape(places[0].size, -1) for part in parts])
        for sample, time, row in zip(*(place.ravel().tolist() for place in places), values, strict=True):
            yield [sample, time, *row.tolist()]


def _entries(values: np.ndarray, paired: bool = False) -> np.ndarray:
    """Flat, with each imaginary part after its real part. A spread that is `paired` has none of its own."""
    if values.dtype.kind == "c":
        return np.ascontiguousarray(values).ravel().view(float)
    return np.stack([values, np.full_like(values, np.nan)], axis=-1).ravel() if paired else values.ravel()


def _entry_columns(name: str, values: xr.DataArray) -> Iterator[str]:
    labels = [
        map(label_text, arrays.labels_of(values, dim)) for dim in values.dims if dim not in ("sample", "time")
    ]
    for entry in itertools.product(*labels):
        column = f"observed_{name}[{', '.join(entry)}]" if entry else f"observed_{name}"
        yield from (f"{column}.real", f"{column}.imag") if values.dtype.kind == "c" else [column]
