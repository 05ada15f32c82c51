"""Expectations over time, and the mean, variance and samples of each level."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...errors import InputError
from ...studies.convergence.families import point_label
from ..expectation_tables import hardest
from .canvas import Canvas
from .style import GREY, literal, series

_CURVES, _MARKED = 14, 25  # at most; and the times that still get marks
_OWN = ("time", "observable")
_BY_LEVEL = {
    "|mean|": ("base_mean", "difference"),
    "variance of one sample": ("base_variance", "difference_variance"),
    "samples": ("base_samples", "pair_samples"),
}


def is_expectation(result: xr.Dataset) -> bool:
    return {"mean", "mean_se", "bias", *_OWN} <= result.variables.keys()


def _runs(results: dict[str, xr.Dataset]) -> Iterator[tuple[str, xr.Dataset]]:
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
            parts = name * (len(results) > 1), point_label(result, point)
            yield ", ".join(literal(part) for part in parts if part), run.sortby("time")


def expectation(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    runs, styles = list(_runs(results)), series()
    by_level = all({"pair_h", "base_h", *sum(_BY_LEVEL.values(), ())} <= run.keys() for _, run in runs)
    (means, *others), count = canvas.panels(1 + by_level, 1 + by_level), 0
    for label, run in runs:
        worst = hardest(run)
        for k, name in enumerate(run["observable"].values):
            if (count := count + 1) > _CURVES and k != worst["observable"]:
                continue
            style: dict[str, Any] = next(styles)
            text = ", ".join(filter(None, [label, literal(name)])) if count <= _CURVES else None
            _band(means, run.isel(observable=k).dropna("time", subset=["mean"]), text, style)
            if others and k == worst["observable"]:
                _levels(others, run.isel(worst), style, titled=len(runs) == 1)
    means.set(xlabel="time", ylabel="expectation")
    means.set_title("band: ±(2 standard errors + bias)", loc="right", color=GREY, fontsize=8)
    for axes in (means, *others):
        axes.grid(True)
    for axes in (axes for axes in others if not axes.has_data()):
        axes.text(0.5, 0.5, "zero, or not yet known", ha="center", color=GREY, transform=axes.transAxes)
    more = f"the first {_CURVES} of {count:,} curves" if count > _CURVES else None
    canvas.legend(means, ncols=min(count, 4 if others else 2), title=more)
    canvas.resize(*((9, 6.6) if others else (5.2, 4.2)))


def _band(axes: Axes, one: xr.Dataset, label: str | None, style: dict[str, Any]) -> None:
    time, mean = one["time"].values, one["mean"].values
    half = 2 * one["mean_se"].values + np.nan_to_num(one["bias"].values)
    axes.fill_between(time, mean - half, mean + half, color=style["color"], alpha=0.25, linewidth=0)
    axes.plot(time, mean, label=label, markersize=3.5 * (len(time) <= _MARKED), **style)
    if len(time) == 1:
        axes.errorbar(time, mean, half, color=style["color"], capsize=2.5)


def _levels(panels: list[Axes], one: xr.Dataset, style: dict[str, Any], titled: bool) -> None:
    """Against the finer step of each pair. The base level is an open mark."""
    h = np.atleast_1d(one["pair_h"]) / 2
    for axes, (meaning, (base, pairs)) in zip(panels, _BY_LEVEL.items(), strict=False):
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
            axes.set_yscale("log")
        axes.xaxis.set_inverted(True)
        axes.set(xlabel="step $h$", ylabel=meaning)
        place = f"{literal(one['observable'].item())} at $t$ = {float(one['time']):g}; " * (
            titled and axes is panels[0]
        )
        axes.set_title(f"{place}open: base level, filled: differences", loc="right", color=GREY, fontsize=8)
