"""Work against precision: a ladder's errors and its drift against what one path costs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...studies.convergence.costs import seconds_of
from ...studies.convergence.families import Family, families
from .canvas import Canvas
from .ladders import is_ladder
from .style import GREY, literal, series

_TITLES = {"strong": "strong error", "weak": "weak error", "drift": "drift of the eigenvalues"}


def has_costs(result: xr.Dataset) -> bool:
    return is_ladder(result) and "evaluations" in result and "casimir_drift" in result


def compares_schemes(result: xr.Dataset) -> bool:
    return has_costs(result) and "scheme" in result.dims


def work(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    """A row for evaluations of Ψ, and one for seconds if known. Weak errors are the first observable's."""
    points: dict[str, dict[str, Family]] = {}
    for name, result in results.items():
        for family in families(result):
            label = ", ".join(literal(part) for part in (name * (len(results) > 1), family.point) if part)
            if family.h.size:
                points.setdefault(label, {}).setdefault(family.kind, family)
    kinds = [kind for kind in ("strong", "weak") if any(kind in found for found in points.values())] + ["drift"]
    timed = any(np.isfinite(seconds_of(f.data)).any() for found in points.values() for f in found.values())
    costs = ["evaluations of Ψ in a path", "measured seconds for a path"][: 1 + timed]
    canvas.resize(3.9 * len(kinds), 3.1 * len(costs) + 0.7 + 0.2 * (len(points) // 4))
    panels = canvas.panels(len(costs), len(kinds))
    for place, axes in enumerate(panels):
        row, kind = place // len(kinds), kinds[place % len(kinds)]
        for (label, found), style in zip(points.items(), series(), strict=False):
            if shown := found.get(kind) or (next(iter(found.values())) if kind == "drift" else None):
                cost = seconds_of(shown.data) if row else shown.values("evaluations")
                _curve(axes, cost, shown, kind, {**style, "markersize": 4.5}, label or None)
        observable = next((found["weak"].observable for found in points.values() if "weak" in found), "")
        name = _TITLES[kind] + (f" of {literal(observable)}" if kind == "weak" and observable else "")
        axes.set(xscale="log", yscale="log", xlabel=costs[row], ylabel=name)
        _thin_labels(axes)
        if kind != "drift":
            axes.set_title("bars: ±2 standard errors; ▽: upper bound", loc="right", color=GREY, fontsize=8)
        axes.grid(True)
    if any(points):
        canvas.legend(panels[0], ncols=4)


def _thin_labels(axes: Axes) -> None:
    """On a short logarithmic axis matplotlib labels the minor ticks too, and in a narrow panel they collide."""
    low, high = axes.get_xlim()
    axes.xaxis.set_minor_formatter(NullFormatter())
    if high < 100 * low:
        short = LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3))
        axes.xaxis.set_major_locator(short if high > 3 * low else MaxNLocator(3))
        axes.xaxis.set_major_formatter("{x:g}")


def _curve(
    axes: Axes, cost: np.ndarray, family: Family, kind: str, style: dict[str, Any], label: str | None
) -> None:
    if kind == "drift":
        axes.plot(cost, np.maximum(family.values("casimir_drift"), 1e-17), **style)
        return
    size = np.where(family.resolved, np.abs(family.column("error")), np.nan)
    axes.errorbar(cost, size, 2 * family.column("error_se"), **style, capsize=2.5, elinewidth=0.9, label=label)
    bounds = np.where(family.resolved, np.nan, family.column("error_bound"))
    axes.plot(cost, bounds, **{**style, "marker": "v"}, markerfacecolor="none", linestyle="none")
