"""Errors against the step size and against the cost."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...errors import InputError
from ...studies.convergence.families import KINDS, Family, families, kinds_of, outer_dims, t_end_of
from ...studies.convergence.screening import Reason
from ...studies.sweep.results import named_places
from ..drawing.canvas import Canvas
from ..drawing.curves import Place, Style, label_of, place_of, styles
from ..drawing.style import BARS, GREY, dress
from ..kind import Results
from ..table import plain
from .tables import order_text

_LABELS = {
    "strong": r"strong error $(\mathrm{E}\,\|X_h - X_\mathrm{ref}\|^2)^{1/2}$",
    "weak": r"weak error $|\mathrm{E}\,\varphi(X_h) - \mathrm{E}\,\varphi(X_\mathrm{ref})|$",
}


class _Curve(NamedTuple):
    label: str
    family: Family
    style: Style


def is_ladder(result: xr.Dataset) -> bool:
    return any(f"{kind}_error" in result for kind in KINDS)


def placed_families(results: Results) -> Iterator[tuple[Place, Family]]:
    """Those that have rungs, each with its result and its point. The observable is no part of the place."""
    for name, result in results.items():
        for kind in kinds_of(result):
            points = named_places(result, outer_dims(result, kind))
            for (point, _), family in zip(points, families(result, kind), strict=True):
                point.pop("observable", None)
                if family.h.size:
                    yield place_of(results, name, point), family


def ladder(canvas: Canvas, results: Results, by_cost: bool = False) -> None:
    """Strong and weak errors side by side, or together in one given axes. Bounds are triangles."""
    found = list(placed_families(results))
    # A point's strong error looks like the weak error of its first observable.
    first = {label_of(place): family.observable for place, family in reversed(found) if family.kind == "weak"}
    places = [
        place | {"observable": family.observable or first.get(label_of(place), "")} for place, family in found
    ]
    curves = [
        _Curve(label_of(place | {"observable": family.observable}), family, style)
        for (place, family), style in zip(found, styles(places), strict=True)
    ]
    groups = [group for kind in KINDS if (group := [curve for curve in curves if curve.family.kind == kind])]
    if not groups:
        raise InputError("this selection holds no rungs to plot.")
    if canvas.single and len(groups) > 1:
        strong = [
            _Curve(", ".join(filter(None, [label, "strong"])), family, {**style, "linestyle": "-."})
            for label, family, style in groups[0]
        ]
        groups = [strong + groups[1]]
    panels = zip(canvas.panels(1, len(groups)), groups, strict=True)
    legend_rows = [_panel(axes, group, by_cost, canvas.own) for axes, group in panels]
    canvas.resize(5.2 * len(groups), 4.2 + 0.19 * max(legend_rows))


def cost(canvas: Canvas, results: Results) -> None:
    ladder(canvas, results, by_cost=True)


def _panel(axes: Axes, curves: list[_Curve], by_cost: bool, legend_below: bool) -> int:
    """Returns the rows of its legend."""
    handles: list[Line2D] = []
    marks: dict[str, Line2D] = {}
    legend = axes.get_legend()
    earlier = [*axes.get_legend_handles_labels()[0], *filter(None, legend.legend_handles if legend else [])]
    points: dict[str, list[tuple[float, float]]] = {curve.family.kind: [] for curve in curves}
    for label, family, style in curves:
        x = np.ceil(t_end_of(family.data) / family.h) if by_cost else family.h
        value, error, bound = (family.column(name) for name in ("error", "error_se", "error_bound"))
        resolved, fitted = family.resolved, family.reasons == Reason.FITTED
        size = np.where(resolved, np.abs(value), np.nan)
        axes.errorbar(x, size, 2 * error, **style, markersize=4.5, capsize=2.5, elinewidth=0.9)
        ring = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "markeredgewidth": 0.6}
        extras: dict[str, tuple[np.ndarray, np.ndarray, dict[str, Any]]] = {
            "negative": (resolved & (value < 0), size, {"markersize": 4.5, "markerfacecolor": "white"}),
            "upper bound": (~resolved & (bound > 0), bound, {"marker": "v", "markerfacecolor": "none"}),
            "doubtful bar": (family.column("doubtful") == 1, np.where(resolved, size, bound), ring),
            "not fitted": (resolved & ~fitted, size, {"marker": "x", "markersize": 10, "markeredgewidth": 0.7}),
        }
        for name, (chosen, y, look) in extras.items():
            if chosen.any():
                look = {**style, **look, "linestyle": "none"}
                axes.plot(x[chosen], y[chosen], zorder=3, **look)
                marks.setdefault(name, Line2D([], [], label=name, **{**look, "color": GREY}))
        order = plain(order_text(family))
        handles.append(Line2D([], [], **style, markersize=4.5, label=f"{label}: {order}" if label else order))
        points[family.kind] += list(zip(x[fitted], size[fitted], strict=True))

    handles += marks.values()
    for kind, found in points.items():
        if len({x for x, _ in found}) > 1:
            x, y = np.array(found).T
            handles += _guides(axes, x, y, kind, by_cost)
    if any(points.values()) or marks.keys() & {"upper bound", "not fitted"}:
        axes.set_yscale("log")
    axes.set_xscale("log", base=2)
    meaning = _LABELS[next(iter(points))] if len(points) == 1 else "strong and weak errors"
    dress(axes, "cost: steps per path" if by_cost else "step size $h$", meaning, BARS)
    if not legend_below:
        # What the axes held before keeps its entry.
        named = {handle.get_label(): handle for handle in [*earlier, *handles]}
        axes.legend(handles=list(named.values()))
        return 0
    columns = 1 if max(len(str(handle.get_label())) for handle in handles) > 30 else 2
    axes.legend(handles=handles[:60], loc="upper center", bbox_to_anchor=(0.45, -0.17), ncols=columns)
    return -(-len(handles[:60]) // columns)


def _guides(axes: Axes, x: np.ndarray, y: np.ndarray, kind: str, by_cost: bool) -> list[Line2D]:
    """The expected order, just under the data. Weak errors often start steeper, so they get a short order 2."""
    direction, (coarse, fine) = (-1, (x.min(), x.max())) if by_cost else (1, (x.max(), x.min()))
    order, name = (0.5, "½") if kind == "strong" else (1, "1")
    level = 0.6 * (y / (x / coarse) ** (direction * order)).min()
    lines = [(order, name, "--", fine)]
    if kind == "weak":
        lines.append((2, "2", ":", coarse * (fine / coarse) ** 0.4))
    handles = []
    for slope, text, dashes, end in lines:
        heights = [level, level * (end / coarse) ** (direction * slope)]
        handles += axes.plot([coarse, end], heights, dashes, color=GREY, linewidth=0.9, label=f"order {text}")
    return handles
