"""Expectations over time, and the mean, variance and samples of each level."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...errors import InputError
from .. import array_figures
from ..arrays import only_arrays
from ..drawing.canvas import Canvas
from ..drawing.curves import Place, Style, label_of, place_of, styles
from ..drawing.style import GREY, dress, literal, thin_labels
from ..kind import FigureKind, Results
from ..sweep.figures import MEANS
from .derivatives import derivatives_as_means, has_derivatives
from .tables import hardest

_MAX_CURVES = 14
_MAX_MARKED = 25  # the times of a curve that still gets marks
_OWN = ("time", "observable")
_BY_LEVEL = {
    "|mean|": ("base_mean", "difference"),
    "variance of one sample": ("base_variance", "difference_variance"),
    "samples": ("base_samples", "pair_samples"),
}


def is_expectation(result: xr.Dataset) -> bool:
    return {"mean", "mean_se", "bias", *_OWN} <= result.variables.keys() and not only_arrays(result)


def _runs(results: Results) -> Iterator[tuple[Place, xr.Dataset]]:
    """Each point of the swept or joined dimensions, with the axes that a scalar selection took away."""
    for name, result in results.items():
        if not result["mean"].size:
            raise InputError("this selection holds no means to plot.")
        dims = [dim for dim in result["mean"].dims if dim not in _OWN]
        for index in np.ndindex(*(result.sizes[dim] for dim in dims)):
            point = dict(zip(dims, index, strict=True))
            run = result.isel(point)
            for dim in (dim for dim in _OWN if dim not in run.dims):
                run = run.expand_dims(dim)
            yield place_of(results, name, point), run.sortby("time")


def expectation(canvas: Canvas, results: Results, meaning: str = "expectation") -> None:
    runs = list(_runs(results))
    by_level = all({"pair_h", "base_h", *sum(_BY_LEVEL.values(), ())} <= run.keys() for _, run in runs)
    means, *others = canvas.grid(4, 2, (4.5, 3.3)) if by_level else canvas.grid(1, 1, (5.2, 4.2))
    curves = [
        (
            place | {"observable": str(name)},
            run.isel(observable=k),
            worst["time"] if k == worst["observable"] else None,
        )
        for place, run in runs
        for worst in [hardest(run)]
        for k, name in enumerate(run["observable"].values)
    ]
    more = f"the first {_MAX_CURVES} of {len(curves):,} curves" if len(curves) > _MAX_CURVES else None
    curves = [curve for k, curve in enumerate(curves) if k < _MAX_CURVES or curve[2] is not None]
    for k, style in enumerate(styles([place for place, _, _ in curves])):
        place, one, hardest_time = curves[k]
        _band(means, one.dropna("time", subset=["mean"]), label_of(place) if k < _MAX_CURVES else None, style)
        if hardest_time is not None:
            _levels(others, one.isel(time=hardest_time), style, titled=len(runs) == 1)
    dress(means, "time", meaning, "band: ±(2 standard errors + bias)")
    for axes in (axes for axes in others if not axes.has_data()):
        axes.text(0.5, 0.5, "zero, or not yet known", ha="center", color=GREY, transform=axes.transAxes)
    canvas.legend(means, 4, more)


def derivatives(canvas: Canvas, results: Results) -> None:
    """Those of the scalars, or if there are none, those of the arrays."""
    found = {label: derivatives_as_means(result) for label, result in results.items()}
    if all(map(only_arrays, found.values())):
        array_figures.FIGURES["arrays"].draw(canvas, found)
    else:
        expectation(canvas, found, "derivative")


def _band(axes: Axes, one: xr.Dataset, label: str | None, style: Style) -> None:
    time, mean = one["time"].values, one["mean"].values
    half = 2 * one["mean_se"].values + np.nan_to_num(one["bias"].values)
    axes.fill_between(time, mean - half, mean + half, color=style["color"], alpha=0.25, linewidth=0)
    axes.plot(time, mean, label=label, markersize=3.5 if len(time) <= _MAX_MARKED else 0, **style)
    if len(time) == 1:
        axes.errorbar(time, mean, half, color=style["color"], capsize=2.5)


def _levels(panels: list[Axes], one: xr.Dataset, style: Style, titled: bool) -> None:
    """Against the finer step of each pair. The base level is an open mark."""
    for axes, (meaning, (base, pairs)) in zip(panels, _BY_LEVEL.items(), strict=False):
        h = np.atleast_1d(one["pair_h"]) / 2
        values, own = np.abs(np.atleast_1d(one[pairs])), abs(float(one[base]))
        error = (
            2 * np.atleast_1d(one["difference_se"]) if pairs == "difference" and "difference_se" in one else 0 * h
        )
        if (kept := values > 0).any():
            axes.errorbar(h[kept], values[kept], error[kept], markersize=4, elinewidth=0.8, **style)
        if own > 0:
            axes.plot(float(one["base_h"]), own, markersize=8, markerfacecolor="none", **style)
        if axes.has_data():
            axes.set_xscale("log", base=2)
            if np.log2(float(one["base_h"])) % 1:  # as in nanoseconds
                thin_labels(axes)
            axes.set_yscale("log")
        axes.xaxis.set_inverted(True)
        hint = "open: base level, filled: differences"
        if titled and axes is panels[0]:
            hint = f"{literal(one['observable'].item())} at $t$ = {float(one['time']):g}; {hint}"
        dress(axes, "step $h$", meaning, hint)


FIGURES = {
    "sweep": MEANS,
    **array_figures.FIGURES,
    "expectation": FigureKind(expectation, is_expectation, "Expectations, and their levels"),
    "derivatives": FigureKind(derivatives, has_derivatives, "Derivatives by the parameters"),
}
