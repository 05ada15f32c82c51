"""Work against precision: a ladder's errors and its drift against what one path costs."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...studies.convergence.costs import seconds_of
from ...studies.convergence.families import KINDS, Family
from ..drawing.canvas import Canvas
from ..drawing.curves import Place, Style, label_of, split, styles
from ..drawing.style import BARS, GREY, dress, literal, thin_labels
from ..kind import Results
from .ladders import is_ladder, placed_families

_TITLES = {"strong": "strong error", "weak": "weak error", "drift": "drift of the eigenvalues"}


def has_costs(result: xr.Dataset) -> bool:
    return is_ladder(result) and "evaluations" in result and "casimir_drift" in result


def compares_schemes(result: xr.Dataset) -> bool:
    return has_costs(result) and "scheme" in result.dims


def work(canvas: Canvas, results: Results) -> None:
    """A row for evaluations of Ψ, and one for seconds if known. Weak errors are the first observable's."""
    places: dict[str, Place] = {}
    points: dict[str, dict[str, Family]] = {}
    for place, family in placed_families(results):
        places[label := label_of(place)] = place
        points.setdefault(label, {"drift": family}).setdefault(family.kind, family)
    kinds = [kind for kind in (*KINDS, "drift") if any(kind in found for found in points.values())] or ["drift"]
    timed = any(np.isfinite(seconds_of(found["drift"].data)).any() for found in points.values())
    costs = ["evaluations of Ψ in a path", "measured seconds for a path"][: 1 + timed]
    panels = canvas.grid(len(costs) * len(kinds), len(kinds), (3.9, 3.45))
    looks = styles(list(places.values()))
    # Schemes of the same cost and error would hide each other, so each colour has smaller marks than the last.
    colours = list(dict.fromkeys(style["color"] for style in looks))
    sizes = dict(zip(colours, np.linspace(7.5, 3, len(colours)) if len(colours) > 1 else [4.5], strict=False))
    observable = next((found["weak"].observable for found in points.values() if "weak" in found), "")
    for k, axes in enumerate(panels):
        row, kind = k // len(kinds), kinds[k % len(kinds)]
        for found, style in zip(points.values(), looks, strict=True):
            if kind in found:
                family = found[kind]
                cost = seconds_of(family.data) if row else family.values("evaluations")
                _curve(axes, cost, family, kind, style, sizes[style["color"]])
        axes.set(xscale="log", yscale="log")
        thin_labels(axes)
        name = f"weak error of {literal(observable)}" if kind == "weak" and observable else _TITLES[kind]
        dress(axes, costs[row], name, "" if kind == "drift" else f"{BARS}; ▽: upper bound")
    _name_styles(panels[0], split(list(places.values())), looks)
    canvas.legend(panels[0], 5)


def _name_styles(axes: Axes, labels: list[tuple[str, str]], looks: list[Style]) -> None:
    """Empty curves for the legend: one for each colour, and one in grey for each marker and its dashes."""
    colours = {first: style for (first, _), style in zip(labels, looks, strict=True) if first}
    markers = {rest: style for (_, rest), style in zip(labels, looks, strict=True)}
    for label, style in colours.items():
        marker = style["marker"] if len(markers) == 1 else None
        axes.plot([], [], color=style["color"], marker=marker, linewidth=2, label=literal(label))
    for label, style in markers.items():
        axes.plot([], [], color=GREY, marker=style["marker"], linestyle=style["linestyle"], ms=4.5, label=label)


def _curve(axes: Axes, cost: np.ndarray, family: Family, kind: str, style: Style, mark: float) -> None:
    if kind == "drift":
        axes.plot(cost, np.maximum(family.values("casimir_drift"), 1e-17), markersize=mark, **style)
        return
    size = np.where(family.resolved, np.abs(family.column("error")), np.nan)
    axes.errorbar(cost, size, 2 * family.column("error_se"), markersize=mark, capsize=2.5, elinewidth=0.9, **style)
    bounds = np.where(family.resolved, np.nan, family.column("error_bound"))
    axes.plot(cost, bounds, "v", color=style["color"], ls=style["linestyle"], lw=0.5, ms=mark + 1, mfc="none")
