"""An equilibrium's means with bars, alone or against a swept value, and its correlations with bands."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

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
    return is_equilibrium(result) and bool(_numbers(result))


def _has_correlations(result: xr.Dataset) -> bool:
    return (
        is_equilibrium(result) and "lag" in result.dims and bool(_having(result, "correlation", "correlation_se"))
    )


def _is_swept(result: xr.Dataset) -> bool:
    return is_equilibrium(result) and bool(swept_dims(result) and tables.estimates(result))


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


def _numbers(result: xr.Dataset) -> list[Series]:
    """The real scalars and the derived quantities. Arrays have a figure of their own."""
    return [
        series for series in _having(result, "mean", "mean_se", "bias") if not (series.dims or series.is_complex)
    ]


def means(canvas: Canvas, results: Results) -> None:
    """A panel for each, with the runs side by side."""
    runs = list(islice(_runs(results), _MOST_CURVES))
    found = [{series.name: series.variables for series in _numbers(run)} for _, run in runs]
    names = list(dict.fromkeys(name for each in found for name in each))[:_MOST_PANELS]
    panels = canvas.grid(len(names), 3, (3.6, 3.2))
    for axes, name in zip(panels, names, strict=False):
        for k, ((place, run), style) in enumerate(zip(runs, styles([place for place, _ in runs]), strict=True)):
            if own := found[k].get(name):
                half, label = float(2 * own["mean_se"] + own["bias"].fillna(0)), _label(place, run) or None
                axes.errorbar(k, float(own["mean"]), half, label=label, markersize=4.5, capsize=2.5, **style)
        axes.set(xticks=[], xlim=(-0.5, len(runs) - 0.5))
        dress(axes, "", literal(name), _BARS)
    canvas.legend(panels[0], 4)


def _against_swept_value(canvas: Canvas, results: Results) -> None:
    against_values(canvas, results, partial(tables.estimates, with_bias=True), "{}", _BARS)


FIGURES = {
    "sweep": FigureKind(
        _against_swept_value,
        _is_swept,
        "Means in equilibrium against the swept value",
        math.inf,
    ),
    "correlation": FigureKind(correlations, _has_correlations, "Correlations in time"),
    "equilibrium": FigureKind(means, _has_means, "Means in equilibrium"),
}
