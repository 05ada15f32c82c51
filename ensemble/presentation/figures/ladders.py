"""Errors against the step size and against the cost."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D

from ...studies.convergence.orders import families
from ..summary import study_of, with_error
from .style import GREY, literal, series


def ladder(figure: Any, results: dict[str, xr.Dataset], by_cost: bool = False) -> None:
    """Strong and weak errors side by side. Bars are two standard errors; bounds are triangles."""
    curves: dict[str, list[tuple[str, xr.Dataset, dict[str, Any]]]] = {"strong": [], "weak": []}
    styles = series()
    for name, result in results.items():
        own = next(styles)
        for _, kind, rungs in families(result):
            parts = [name] * (len(results) > 1) + ([str(rungs["observable"].values)] if kind == "weak" else [])
            further = kind == "weak" and rungs["observable"] != np.atleast_1d(result["observable"])[0]
            curves[kind].append((literal(", ".join(parts)), rungs, next(styles) if further else own))
    kinds = [kind for kind, found in curves.items() if found]
    panels = zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True)
    legend_rows = [_panel(axes, kind, curves[kind], by_cost) for axes, kind in panels]
    figure.set_size_inches(5.2 * len(kinds), 4.2 + 0.19 * max(legend_rows))


def cost(figure: Any, results: dict[str, xr.Dataset]) -> None:
    ladder(figure, results, by_cost=True)


def _panel(axes: Any, kind: str, curves: list[tuple[str, xr.Dataset, dict[str, Any]]], by_cost: bool) -> int:
    """Returns the rows of its legend."""
    handles: list[Any] = []
    points, marks = [], set()
    for label, rungs, style in curves:
        h = rungs["h"].values
        x = np.ceil(study_of(rungs)["convergence"]["t_end"] / h) if by_cost else h
        value, error, bound, resolved, doubtful = (
            rungs[f"{kind}_{name}"].values for name in ("error", "error_se", "error_bound", "resolved", "doubtful")
        )
        size = np.where(resolved, np.abs(value), np.nan)
        axes.errorbar(x, size, 2 * error, **style, markersize=4.5, capsize=2.5, elinewidth=0.9)
        extras: dict[str, Any] = {
            "negative": (
                resolved & (value < 0),
                size,
                {**style, "markersize": 4.5, "markerfacecolor": "white"},
            ),
            "upper bound": (
                ~resolved & (bound > 0),
                bound,
                {**style, "marker": "v", "markerfacecolor": "none"},
            ),
            "doubtful bar": (
                resolved & doubtful,
                size,
                {**style, "marker": "o", "markersize": 11, "markerfacecolor": "none", "markeredgewidth": 0.6},
            ),
        }
        for name, (chosen, y, look) in extras.items():
            if chosen.any():
                axes.plot(x[chosen], y[chosen], linestyle="none", zorder=3, **look)
                if name not in marks:
                    marks.add(name)
                    handles.append(Line2D([], [], linestyle="none", label=name, **{**look, "color": GREY}))
        order = f"order {with_error(rungs[f'{kind}_order'], rungs[f'{kind}_order_se'], 2)}".replace(
            "order none", "no order"
        )
        handles.insert(
            len(handles) - len(marks),
            Line2D([], [], **style, markersize=4.5, label=f"{label}: {order}" if label else order),
        )
        points += list(zip(x[resolved], size[resolved], strict=True))

    if len({x for x, _ in points}) > 1:
        x, y = np.array(points).T
        handles += _guides(axes, x, y, kind, by_cost)
    if points or "upper bound" in marks:
        axes.set_yscale("log")
    axes.set_xscale("log", base=2)
    axes.set_xlabel("cost: steps per path" if by_cost else "step size $h$")
    axes.set_ylabel(
        r"strong error $(\mathrm{E}\,\|X_h - X_\mathrm{ref}\|^2)^{1/2}$"
        if kind == "strong"
        else r"weak error $|\mathrm{E}\,\varphi(X_h) - \mathrm{E}\,\varphi(X_\mathrm{ref})|$"
    )
    axes.set_title("bars: ±2 standard errors", loc="right", color=GREY, fontsize=8)
    axes.grid(True)
    columns = 1 if max(len(handle.get_label()) for handle in handles) > 30 else 2
    axes.legend(handles=handles[:24], loc="upper center", bbox_to_anchor=(0.45, -0.17), ncols=columns)
    return -(-len(handles[:24]) // columns)


def _guides(axes: Any, x: np.ndarray, y: np.ndarray, kind: str, by_cost: bool) -> list[Any]:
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
