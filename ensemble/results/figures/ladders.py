"""Errors against the step size and against the cost."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...errors import InputError
from ...studies.convergence.families import KINDS, Family, families, t_end_of
from ...studies.convergence.orders import Fit
from ...studies.convergence.screening import Reason
from ..digits import with_error
from .canvas import Canvas
from .style import GREY, literal, series

_LABELS = {
    "strong": r"strong error $(\mathrm{E}\,\|X_h - X_\mathrm{ref}\|^2)^{1/2}$",
    "weak": r"weak error $|\mathrm{E}\,\varphi(X_h) - \mathrm{E}\,\varphi(X_\mathrm{ref})|$",
}


class _Curve(NamedTuple):
    label: str
    family: Family
    style: dict[str, Any]


def is_ladder(result: xr.Dataset) -> bool:
    return any(f"{kind}_error" in result for kind in KINDS)


def ladder(canvas: Canvas, results: dict[str, xr.Dataset], by_cost: bool = False) -> None:
    """Strong and weak errors side by side, or together in one given axes. Bounds are triangles."""
    curves, styles = [], series()
    for name, result in results.items():
        found = [family for family in families(result) if family.h.size]
        first = next((family.observable for family in found if family.kind == "weak"), "")
        chosen: dict[tuple[str, str], dict[str, Any]] = {}  # a point looks the same in both panels
        for family in found:
            key = (family.point, family.observable or first)
            if key not in chosen:
                chosen[key] = next(styles)
            parts = [name * (len(results) > 1), family.point, family.observable]
            curves.append(_Curve(", ".join(literal(part) for part in parts if part), family, chosen[key]))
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


def cost(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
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
        order = f"order {with_error(*Fit.of(family).order, digits=2)}".replace("order none", "no order")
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
    axes.set_xlabel("cost: steps per path" if by_cost else "step size $h$")
    axes.set_ylabel(_LABELS[next(iter(points))] if len(points) == 1 else "strong and weak errors")
    axes.set_title("bars: ±2 standard errors", loc="right", color=GREY, fontsize=8)
    axes.grid(True)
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
    way, (coarse, fine) = (-1, (x.min(), x.max())) if by_cost else (1, (x.max(), x.min()))
    order, name = (0.5, "½") if kind == "strong" else (1, "1")
    level = 0.6 * (y / (x / coarse) ** (way * order)).min()
    lines = [(order, name, "--", fine)] + [(2, "2", ":", coarse * (fine / coarse) ** 0.4)] * (kind == "weak")
    handles = []
    for slope, text, dashes, end in lines:
        heights = [level, level * (end / coarse) ** (way * slope)]
        handles += axes.plot([coarse, end], heights, dashes, color=GREY, linewidth=0.9, label=f"order {text}")
    return handles
