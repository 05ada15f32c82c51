"""Means, orders and Binder's cumulants against a swept value."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...errors import InputError
from ...studies.sweep import binder
from ...studies.sweep.axes import label_text
from ...studies.sweep.joining import FAILED
from ...studies.sweep.results import final_means, named_places, separate_paths, swept_dims
from .. import sweep_tables
from ..digits import with_error
from .canvas import Canvas
from .style import GREY, literal, series

_PANELS, _LABELLED, _MARKED = 6, 14, 60  # at most; and the points of a curve that still gets caps and large marks
_BARS = "bars: ±2 standard errors"
_RING: dict[str, Any] = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "color": GREY, "ls": "none"}

Estimates = dict[str, tuple[xr.DataArray, xr.DataArray]]


def has_means(result: xr.Dataset) -> bool:
    names = {"mean", "observed", "energy", "enstrophy"}
    return bool(swept_dims(result) and names & result.data_vars.keys() and {"mean_se", "dropped"} & result.keys())


def has_orders(result: xr.Dataset) -> bool:
    return bool(swept_dims(result) and sweep_tables.orders(result))


def separate_points(results: dict[str, xr.Dataset], suits: Callable[[xr.Dataset], bool]) -> dict[str, xr.Dataset]:
    """For the figures of paths, in which each point of a sweep is a run, if it has what the figure needs."""
    runs = {}
    for name, result in results.items():
        for place, run in separate_paths(result) if FAILED in result else [("", result)]:
            if not place or suits(run):
                runs[", ".join(filter(None, [name * (len(results) > 1 or not place), place]))] = run
    return runs


def means(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    biased = any("bias" in result for result in results.values())
    bars = "bars: ±(2 standard errors + bias)" if biased else _BARS
    _against_values(canvas, results, _means_with_bias, "mean of {} at the last time", bars)


def _means_with_bias(result: xr.Dataset) -> Estimates:
    """Bars are twice the error. An expectation's bias can match its standard error, and belongs in them."""
    if "bias" in result and "mean_se" in result:
        result = result.assign(mean_se=result["mean_se"] + result["bias"].fillna(0) / 2)
    return final_means(result)


def orders(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    _against_values(canvas, results, sweep_tables.orders, "{}")


def _abscissa(results: dict[str, xr.Dataset]) -> Hashable:
    """Of the dimensions that all have, one of numbers if possible, and then the longest."""
    first = next(iter(results.values()))
    shared = [dim for dim in swept_dims(first) if all(dim in swept_dims(other) for other in results.values())]
    if not shared:
        raise InputError("these sweeps have no swept dimension in common; plot them apart.")
    return max(shared, key=lambda d: (first.sizes[d] > 1, first[d].dtype.kind in "iuf", first.sizes[d]))


def _against_values(
    canvas: Canvas,
    results: dict[str, xr.Dataset],
    estimates: Callable[[xr.Dataset], Estimates],
    meaning: str,
    bars: str = _BARS,
) -> None:
    dim, found = _abscissa(results), {name: estimates(result) for name, result in results.items()}
    known = [quantity for each in found.values() for quantity in each if each[quantity][0].notnull().any()]
    quantities = list(dict.fromkeys(known or [quantity for each in found.values() for quantity in each]))[:_PANELS]
    columns = min(3, len(quantities))
    rows = -(-len(quantities) // columns)
    panels, styles = canvas.panels(rows, columns), series()
    labels = list(dict.fromkeys(label for result in results.values() for label in result[dim].values.tolist()))
    numeric, count = all(result[dim].dtype.kind in "iuf" for result in results.values()), 0
    for name, result in results.items():
        x = result[dim].values if numeric else np.array(list(map(labels.index, result[dim].values.tolist())))
        order, others = np.argsort(x), tuple(other for other in swept_dims(result) if other != dim)
        look = {"markersize": 4.5, "capsize": 2.5} if len(x) <= _MARKED else {"markersize": 1.5}
        for point, place in named_places(result, others):
            style: dict[str, Any] = (
                next(styles) | look | {"linestyle": "-" if numeric else "none", "elinewidth": 0.9}
            )
            label = ", ".join(literal(part) for part in (name * (len(results) > 1), place) if part)
            count += bool(label)
            for axes, quantity in zip(panels, quantities, strict=False):
                value, error = (
                    [each.isel(point).values[order] for each in found[name][quantity]]
                    if quantity in found[name]
                    else np.full((2, len(x)), np.nan)
                )
                axes.errorbar(x[order], value, 2 * error, label=label if count <= _LABELLED else None, **style)
                if "converged" in result and (short := result["converged"].isel(point).values[order] == 0).any():
                    axes.plot(x[order][short], value[short], label="not converged", **_RING)
    for axes, quantity in zip(panels, quantities, strict=False):
        _dress(axes, literal(dim), meaning.format(literal(quantity)), bars)
        if not numeric:
            axes.set_xticks(range(len(labels)), [literal(label_text(label)) for label in labels])
            axes.set_xlim(-0.5, len(labels) - 0.5)
        elif min(labels) > 0 and max(labels) >= 16 * min(labels) > 0 and np.median(labels) < max(labels) / 3:
            axes.set_xscale("log")
    for spare in panels[len(quantities) :] if canvas.own else ():
        spare.remove()
    if panels[0].get_legend_handles_labels()[0]:
        more = f"the first {_LABELLED} of {count:,} curves" if count > _LABELLED else None
        canvas.legend(panels[0], ncols=2 * columns, title=more)
    canvas.resize(5.2 * columns, 3.9 * rows + 0.2 * math.ceil(min(count, _LABELLED) / (2 * columns)))


def _dress(axes: Axes, x: str, y: str, bars: str = _BARS) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(bars, loc="right", color=GREY, fontsize=8)
    axes.grid(True)


def cumulants(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    (axes,), styles = canvas.panels(1, 1), series()
    for name, result in results.items():
        curves = binder.curves(result)
        for curve in curves:
            label = ", ".join(literal(part) for part in (name * (len(results) > 1), curve.place) if part)
            look: dict[str, Any] = next(styles) | {"markersize": 4.5, "capsize": 2.5, "elinewidth": 0.9}
            axes.errorbar(curve.temperature, curve.value, 2 * curve.error, label=label, **look)
        crossings = list(binder.crossings(result, curves))
        for between, T, error, U in (found for found in crossings if not math.isnan(found.temperature)):
            label = f"crossing at $kT$ = {with_error(T, error)}" + f", {literal(between)}" * (len(crossings) > 1)
            axes.axvspan(T - 2 * error, T + 2 * error, color=GREY, alpha=0.15, linewidth=0)
            axes.plot(T, U, "o", color="black", markerfacecolor="none", markersize=9, zorder=4, label=label)
    moments = r"$1 - \langle m^4 \rangle \, / \, 3 \langle m^2 \rangle^2$"
    _dress(axes, "temperature $kT$", f"Binder cumulant {moments}")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower left")
    canvas.resize(6, 4.2)
