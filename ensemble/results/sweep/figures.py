"""Estimates against a swept value."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from ...errors import InputError
from ...studies.sweep.axes import label_text
from ...studies.sweep.results import final_means, named_places, swept_dims
from .. import arrays
from ..drawing.canvas import Canvas
from ..drawing.curves import label_of, place_of, styles
from ..drawing.style import BARS, GREY, dress, literal
from ..kind import Estimates, FigureKind, Results

_MAX_PANELS = 6
_MAX_LABELLED = 20  # curves
_MAX_MARKED = 60  # the points of a curve that still gets caps and large marks


def _has_means(result: xr.Dataset) -> bool:
    names = {"mean", "observed", "energy", "enstrophy"}
    if "burn_in" in result:  # an equilibrium has no last time, and a figure of its own
        return False
    if arrays.only_arrays(result) and not arrays.last_entries(result):
        return False
    return bool(swept_dims(result) and names & result.data_vars.keys() and {"mean_se", "dropped"} & result.keys())


def _means(canvas: Canvas, results: Results) -> None:
    biased = any("bias" in result for result in results.values())
    bars = "bars: ±(2 standard errors + bias)" if biased else BARS
    against_values(canvas, results, _means_with_bias, "mean of {} at the last time", bars)


def _means_with_bias(result: xr.Dataset) -> Estimates:
    """Bars are twice the error. An expectation's bias can match its standard error, and belongs in them."""
    if "bias" in result and "mean_se" in result:
        result = result.assign(mean_se=result["mean_se"] + result["bias"].fillna(0) / 2)
    return final_means(result) | arrays.last_entries(result)


MEANS = FigureKind(_means, _has_means, "Means at the last time against the swept value", most_points=math.inf)


def _abscissa(results: Results) -> Hashable:
    """Of the dimensions that all have, one of numbers if possible, and then the longest."""
    first = next(iter(results.values()))
    shared = [dim for dim in swept_dims(first) if all(dim in swept_dims(other) for other in results.values())]
    if not shared:
        raise InputError("these sweeps have no swept dimension in common; plot them apart.")
    return max(shared, key=lambda d: (first.sizes[d] > 1, first[d].dtype.kind in "iuf", first.sizes[d]))


def against_values(
    canvas: Canvas,
    results: Results,
    estimates: Callable[[xr.Dataset], Estimates],
    meaning: str = "{}",
    bars: str = BARS,
) -> None:
    """A panel for each of the estimates, and a curve for each point along the other swept dimensions."""
    dim, found = _abscissa(results), {name: estimates(result) for name, result in results.items()}
    known = [quantity for each in found.values() for quantity in each if each[quantity][0].notnull().any()]
    quantities = list(dict.fromkeys(known or [quantity for each in found.values() for quantity in each]))
    panels = canvas.grid(min(len(quantities), _MAX_PANELS), 3, (5.2, 3.9))
    labels = list(dict.fromkeys(label for result in results.values() for label in result[dim].values.tolist()))
    numeric = all(result[dim].dtype.kind in "iuf" for result in results.values())
    curves = [
        (name, point)
        for name, result in results.items()
        for point, _ in named_places(result, tuple(other for other in swept_dims(result) if other != dim))
    ]
    places = [place_of(results, name, point) for name, point in curves]
    for k, ((name, point), style) in enumerate(zip(curves, styles(places), strict=True)):
        result, label = results[name], label_of(places[k]) if k < _MAX_LABELLED else None
        x = result[dim].values
        if not numeric:  # side by side, so that no bar hides another
            x = np.array(list(map(labels.index, x.tolist()))) + 0.4 * ((k + 0.5) / len(curves) - 0.5)
            style["linestyle"] = "none"
        order, (mark, cap) = np.argsort(x), (4.5, 2.5) if len(x) <= _MAX_MARKED else (1.5, 0)
        x = x[order]
        for axes, quantity in zip(panels, quantities, strict=False):
            value, error = np.full((2, len(x)), np.nan)
            if quantity in found[name]:
                value, error = (each.isel(point).values[order] for each in found[name][quantity])
            axes.errorbar(x, value, 2 * error, label=label, markersize=mark, capsize=cap, elinewidth=0.9, **style)
            if "converged" in result and (short := result["converged"].isel(point).values[order] == 0).any():
                axes.plot(x[short], value[short], "o", ms=11, mfc="none", color=GREY, label="not converged")
    for axes, quantity in zip(panels, quantities, strict=False):
        barred = any(each[quantity][1].notnull().any() for each in found.values() if quantity in each)
        dress(axes, literal(dim), meaning.format(literal(quantity)), bars if barred else "")
        if not numeric:
            words = [literal(label_text(label)) for label in labels]
            axes.set_xticks(range(len(labels)), words)
            axes.set_xlim(-0.5, len(labels) - 0.5)
            if max(map(len, words)) * len(words) > 55:
                axes.set_xticklabels(words, rotation=25, ha="right")
        elif min(labels) > 0 and max(labels) >= 16 * min(labels) and np.median(labels) < max(labels) / 3:
            axes.set_xscale("log")
    more = f"the first {_MAX_LABELLED} of {len(curves):,} curves" if len(curves) > _MAX_LABELLED else None
    canvas.legend(panels[0], 2 * min(3, len(panels)), more)
