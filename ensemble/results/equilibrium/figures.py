"""An equilibrium's means with bars, alone or against a swept value, and its correlations with bands."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...studies.sweep.results import named_places, swept_dims
from ..drawing.canvas import Canvas
from ..drawing.curves import Place, Style, label_of, place_of, styles
from ..drawing.style import GREY, dress, literal
from ..kind import FigureKind, Results
from ..sweep.figures import against_values
from . import tables
from .series import Series, is_equilibrium, series_of

_MOST_PANELS, _MOST_CURVES = 6, 12
_BARS = "bars: ±(2 standard errors + bias)"


def _runs(results: Results) -> Iterator[tuple[Place, xr.Dataset]]:
    """Each point of the swept or joined dimensions."""
    for name, result in results.items():
        for point, _ in named_places(result, result["burn_in"].dims):
            yield place_of(results, name, point), result.isel(point)


def _label(place: Place, run: xr.Dataset) -> str:
    short = "converged" in run and not run["converged"]
    return ", ".join(filter(None, [label_of(place), "not converged" if short else ""]))


def _having(result: xr.Dataset, *keys: str) -> list[Series]:
    return [series for series in series_of(result) if series.variables.keys() >= set(keys)]


def _has_means(result: xr.Dataset) -> bool:
    return is_equilibrium(result) and bool(_having(result, "mean", "mean_se", "bias"))


def _has_correlations(result: xr.Dataset) -> bool:
    return (
        is_equilibrium(result) and "lag" in result.dims and bool(_having(result, "correlation", "correlation_se"))
    )


def _is_swept(result: xr.Dataset) -> bool:
    return _has_means(result) and bool(swept_dims(result))


def correlations(canvas: Canvas, results: Results) -> None:
    runs = list(islice(_runs(results), _MOST_CURVES))
    curves = [
        {
            one.name: one
            for series in _having(run, "correlation", "correlation_se")
            for one in islice(series.entries(), _MOST_PANELS)
        }
        for _, run in runs
    ]
    names = list(dict.fromkeys(name for each in curves for name in each))[:_MOST_PANELS]
    panels = canvas.grid(len(names), 3, (5.2, 3.9))
    for (place, run), own, style in zip(runs, curves, styles([place for place, _ in runs]), strict=True):
        for axes, name in zip(panels, names, strict=False):
            if name in own:
                _band(axes, own[name], _label(place, run), style)
    for axes, name in zip(panels, names, strict=False):
        axes.axhline(0, color=GREY, linewidth=0.8)
        parts = "; dotted: imaginary part" if any(name in own and own[name].is_complex for own in curves) else ""
        dress(axes, "lag", f"correlation of {literal(name)}", f"band: ±2 standard errors{parts}")
    canvas.legend(panels[0], 4)


def _band(axes: Axes, one: Series, label: str, style: Style) -> None:
    values, error = (one.variables[key].dropna("lag") for key in ("correlation", "correlation_se"))
    lag, colour = values["lag"].values, style["color"]
    curves = [(values.values.real, style["linestyle"], label), (values.values.imag, ":", "")]
    for part, dashes, text in curves[: 1 + one.is_complex]:
        axes.fill_between(lag, part - 2 * error, part + 2 * error, color=colour, alpha=0.25, linewidth=0)
        axes.plot(lag, part, color=colour, linestyle=dashes, linewidth=1.1, label=text or None)


def means(canvas: Canvas, results: Results) -> None:
    """A panel for each observable. Arrays run along the abscissa, and a single one of two dimensions is a map."""
    runs = list(islice(_runs(results), _MOST_CURVES))
    found = [{series.name: series for series in _having(run, "mean", "mean_se", "bias")} for _, run in runs]
    names = list(dict.fromkeys(name for each in found for name in each))
    names.sort(key=lambda name: not any(name in each and each[name].dims for each in found))
    panels = canvas.grid(min(len(names), _MOST_PANELS), 3, (4.6, 3.6))
    for k, ((place, run), style) in enumerate(zip(runs, styles([place for place, _ in runs]), strict=True)):
        for axes, name in zip(panels, names, strict=False):
            if (series := found[k].get(name)) is None:
                continue
            if len(series.dims) == 2 and len(runs) == 1 and series.variables["mean"].size > 16:
                _map(axes, series)
            else:
                _bars(axes, series, 0.5 * ((k + 0.5) / len(runs) - 0.5), _label(place, run), style)
    canvas.legend(panels[-1], 4)


def _map(axes: Axes, series: Series) -> None:
    mean, (y, x) = series.variables["mean"], series.dims
    places = [mean[dim].values if mean[dim].dtype.kind in "iuf" else np.arange(mean.sizes[dim]) for dim in (x, y)]
    values = np.abs(mean.values) if series.is_complex else mean.values
    reach = float(np.nan_to_num(np.abs(values)).max()) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if (values < 0).any() else {}
    mesh = axes.pcolormesh(*places, values, rasterized=True, **colours)  # type: ignore[arg-type]
    label = f"mean of {literal(series.name)}"
    axes.figure.colorbar(mesh, ax=axes, label=f"|{label}|" if series.is_complex else label)
    dress(axes, literal(x), literal(y), f"largest standard error: {float(series.variables['mean_se'].max()):.2g}")
    axes.grid(False)


def _bars(axes: Axes, series: Series, offset: float, label: str, style: Style) -> None:
    mean, error, bias = (series.variables[key] for key in ("mean", "mean_se", "bias"))
    values, half = mean.values.ravel(), (2 * error + bias.fillna(0)).values.ravel()
    along = series.dims[0] if len(series.dims) == 1 and mean[series.dims[0]].dtype.kind in "iuf" else None
    x = mean[along].values if along else np.arange(len(values)) + offset
    if not along:
        style = style | {"linestyle": "none"}
        if len(values) <= 16:
            words = [literal(one.name.removeprefix(series.name)[1:-1]) for one in series.entries()]
            axes.set(xticks=range(len(values)), xticklabels=words, xlim=(-0.5, len(values) - 0.5))
    sizes = {"markersize": 4.5, "capsize": 2.5} if len(values) <= 40 else {"markersize": 0, "capsize": 0}
    axes.errorbar(x, values.real, half, label=label or None, elinewidth=0.9, **sizes, **style)  # type: ignore[arg-type]
    if series.is_complex:
        axes.errorbar(x, values.imag, half, elinewidth=0.9, mfc="none", **sizes, **style)  # type: ignore[arg-type]
    meaning = f"mean of {literal(series.name)}" if "variance" in series.variables else literal(series.name)
    hint = f"{_BARS}; open: imaginary part" if series.is_complex else _BARS
    dress(axes, literal(", ".join(series.dims)), meaning, hint)


def _against_swept_value(canvas: Canvas, results: Results) -> None:
    against_values(canvas, results, partial(tables.estimates, with_bias=True), "{}", _BARS)


FIGURES = {
    "sweep": FigureKind(
        _against_swept_value,
        lambda result: _is_swept(result) and bool(tables.estimates(result)),
        "Means in equilibrium against the swept value",
        math.inf,
    ),
    "correlation": FigureKind(correlations, _has_correlations, "Correlations in time"),
    "equilibrium": FigureKind(means, _has_means, "Means in equilibrium"),
}
