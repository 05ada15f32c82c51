"""The figures of array observables and of survival, for results of any kind."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from ..studies.survival import PASSAGE
from . import arrays
from .arrays import Estimate
from .drawing.canvas import Canvas
from .drawing.curves import Place, Style, label_of, place_of, styles
from .drawing.style import GREY, dress, literal, spaced
from .kind import FigureKind, Results

_PANELS, _CURVES, _POINTS = 12, 14, 2000  # the most that are drawn
_MARKED = 25  # the points of a curve that still gets marks
_WRITTEN = 6  # the side of a matrix whose entries are written out

Runs: TypeAlias = list[tuple[Place, Estimate]]
Panel: TypeAlias = Callable[[Axes], None]


def _by_name(results: Results, estimates: Callable[[xr.Dataset], list[Estimate]]) -> dict[str, Runs]:
    found: dict[str, Runs] = {}
    for label, result in results.items():
        dims = arrays.run_dims(result)
        for whole in estimates(result):
            for index in np.ndindex(*(result.sizes[dim] for dim in dims)):
                point = dict(zip(dims, index, strict=True))
                found.setdefault(whole.name, []).append((place_of(results, label, point), whole.isel(point)))
    return found


def _half_width(one: Estimate) -> np.ndarray:
    return np.asarray(2 * one.error.values + np.nan_to_num(one.bias.values))


def _hint(runs: Runs) -> str:
    if not any(one.error.notnull().any() for _, one in runs):
        return ""
    return "±(2 standard errors + bias)" if any(one.bias.values.any() for _, one in runs) else "±2 standard errors"


def _when(runs: Runs) -> str:
    times = {float(one.mean["time"]) for _, one in runs if "time" in one.mean.coords}
    return f" at $t$ = {min(times):g}" if len(times) == 1 else " at the last time" if times else ""


def _band(axes: Axes, x: np.ndarray, y: np.ndarray, half: np.ndarray, label: str, style: Style) -> None:
    known = np.flatnonzero(np.isfinite(y))
    known = known[np.argsort(x[known], kind="stable")][spaced(len(known), _POINTS)]
    x, y, half = x[known], y[known], half[known]
    axes.fill_between(x, y - half, y + half, color=style["color"], alpha=0.25, linewidth=0)
    axes.plot(x, y, label=label or None, markersize=3.5 if len(x) <= _MARKED else 0, **style)
    if len(x) == 1 or style["linestyle"] == "none":
        axes.errorbar(x, y, half, color=style["color"], capsize=2.5, linestyle="none")


def _curves(axes: Axes, curves: Sequence[tuple[Place, np.ndarray, np.ndarray, np.ndarray]], joined: bool) -> None:
    """Each has its x, its y and the half width of its band."""
    shown = curves[:_CURVES]
    for (place, x, y, half), style in zip(shown, styles([curve[0] for curve in shown]), strict=True):
        if not joined:
            style["linestyle"] = "none"
        _band(axes, x, y, half, label_of(place), style)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(title=f"the first {_CURVES} of {len(curves):,}" if len(curves) > _CURVES else None)


def _over_time(axes: Axes, runs: Runs, meaning: str) -> None:
    curves = []
    for place, whole in runs:
        for index in np.ndindex(*(whole.mean.sizes[dim] for dim in whole.dims)):
            one = whole.isel(dict(zip(whole.dims, index, strict=True)))
            entry = arrays.entry_name(whole.mean, whole.dims, index)[1:-1]
            time, half = np.atleast_1d(one.mean["time"]), np.atleast_1d(_half_width(one))
            for part, y in arrays.parts_of(np.atleast_1d(one.mean.values)).items():
                curves.append((place | {"entry": entry, "part": part}, time, y, half))
    _curves(axes, curves, joined=True)
    dress(axes, "time", meaning, _hint(runs))


def _axis_name(values: xr.DataArray, dim: object) -> str:
    units = {"degrees_north": " (°N)", "degrees_east": " (°E)"}.get(values[dim].attrs.get("units", ""), "")
    return literal(values[dim].attrs.get("long_name", dim)) + units


def _along_its_axis(axes: Axes, runs: Runs) -> None:
    first = runs[0][1]
    dim = first.dims[0] if first.dims else None
    numeric = dim is not None and all(one.mean[one.dims[0]].dtype.kind in "iuf" for _, one in runs)
    labels = [arrays.labels_of(one.mean, one.dims[0]) if one.dims else [""] for _, one in runs]
    words = list(dict.fromkeys(label for own in labels for label in own))
    curves = [
        (place | {"part": part}, np.array(own if numeric else list(map(words.index, own))), y, half)
        for (place, one), own in zip(runs, labels, strict=True)
        for half in [np.atleast_1d(_half_width(one))]
        for part, y in arrays.parts_of(np.atleast_1d(one.mean.values)).items()
    ]
    _curves(axes, curves, joined=numeric)
    dress(axes, _axis_name(first.mean, dim) if dim else "", literal(first.name) + _when(runs), _hint(runs))
    x, y = (np.concatenate([curve[k] for curve in curves]) for k in (1, 2))
    if not numeric:
        ticks = spaced(len(words), _CURVES)
        axes.set_xticks(ticks, [literal(words[k]) for k in ticks])
    elif x.dtype.kind in "iu":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    y = y[np.isfinite(y)]
    clear = y[y > 1e-12 * y.max(initial=0)]  # a spectrum may have a degree or two with nothing
    if len(clear) > 0.75 * len(y) and y.min() > -clear.min() and y.max() > 100 * clear.min():
        axes.set_yscale("log")
        axes.set_ylim(clear.min() / 2, 2 * y.max())
        if numeric and x.min() > 0 and x.max() > 10 * x.min():
            axes.set_xscale("log")


def _image(axes: Axes, one: Estimate, values: np.ndarray, title: str, limits: tuple[float, float]) -> None:
    """A map if the last two dimensions have numbers as labels, and otherwise a matrix, with any others as rows."""
    *down, across = one.dims
    norm, cmap = Normalize(*limits), colormaps["RdBu_r" if limits[0] < 0 else "viridis"]
    is_map = len(down) == 1 and all(d in one.mean.coords and one.mean[d].dtype.kind in "iuf" for d in one.dims)
    if is_map and max(values.shape) > _WRITTEN:
        y, x = (one.mean[dim].values for dim in one.dims)
        ordered = values[np.ix_(np.argsort(y), np.argsort(x))]
        axes.pcolormesh(np.sort(x), np.sort(y), ordered, shading="nearest", rasterized=True, norm=norm, cmap=cmap)
    else:
        matrix = values.reshape(-1, values.shape[-1])
        square = max(matrix.shape) <= 3 * min(matrix.shape)
        axes.imshow(matrix, aspect="equal" if square else "auto", interpolation="nearest", norm=norm, cmap=cmap)
        for axis, dims in ((axes.yaxis, tuple(down)), (axes.xaxis, (across,))):
            shape = [one.mean.sizes[dim] for dim in dims]
            ticks = spaced(int(np.prod(shape)), 8)
            names = (arrays.entry_name(one.mean, dims, tuple(map(int, np.unravel_index(k, shape)))) for k in ticks)
            axis.set_ticks(ticks, [literal(name[1:-1]) for name in names])
        for (row, column), value in np.ndenumerate(matrix) if max(matrix.shape) <= _WRITTEN else ():
            ink = "black" if sum(cmap(norm(value))[:3]) > 1.4 else "white"
            shown = value if abs(value) > 1e-12 * max(map(abs, limits)) else 0
            axes.text(column, row, f"{shown:.3g}", ha="center", va="center", color=ink, fontsize=8)
    axes.set(xlabel=_axis_name(one.mean, across), ylabel=", ".join(_axis_name(one.mean, dim) for dim in down))
    axes.set_title(title)
    axes.spines[:].set_visible(True)
    axes.figure.colorbar(ScalarMappable(norm, cmap), ax=axes)


def _limits(parts: Sequence[np.ndarray]) -> tuple[float, float]:
    """One scale for all, which is symmetric if they have both signs."""
    finite = np.concatenate([part[np.isfinite(part)] for part in parts])
    if not finite.any():
        return -1.0, 1.0
    largest = float(np.abs(finite).max())
    return (-largest, largest) if finite.min() < 0 else (float(finite.min()), largest)


def _images(runs: Runs) -> Iterator[Panel]:
    limits = _limits([part for _, one in runs for part in arrays.parts_of(one.mean.values).values()])
    for place, one in runs:
        for part, values in arrays.parts_of(one.mean.values).items():
            title = "\n".join(filter(None, [literal(one.name) + _when(runs), label_of(place | {"part": part})]))
            yield functools.partial(_image, one=one, values=values, title=title, limits=limits)
        if len(runs) == 1 and (errors := one.error.values)[np.isfinite(errors)].any():
            title, largest = f"standard error of {literal(one.name)}", float(np.nanmax(errors))
            yield functools.partial(_image, one=one, values=errors, title=title, limits=(0, largest))


def _panels(name: str, runs: Runs) -> Iterator[Panel]:
    for rank in sorted({min(2, len(one.dims)) for _, one in runs}):  # the points of a sweep may differ in it
        own = [(place, one) for place, one in runs if min(2, len(one.dims)) == rank]
        first = own[0][1]
        few = rank < 2 and all(first.mean.sizes[dim] <= arrays.FEW_ENTRIES for dim in first.dims)
        if few and all("time" in one.mean.dims for _, one in own):
            yield functools.partial(_over_time, runs=own, meaning=literal(name))
            continue
        last = [(place, one.at_the_end()) for place, one in own[: _CURVES + 1]]
        yield from _images(last) if rank == 2 else [functools.partial(_along_its_axis, runs=last)]


def _draw(canvas: Canvas, groups: list[list[Panel]]) -> None:
    """The panels of each observable. If there are too many, the longest groups are cut."""
    longest = max(k for k in range(1, _PANELS + 1) if k == 1 or sum(len(own[:k]) for own in groups) <= _PANELS)
    panels = [panel for own in groups for panel in own[:longest]]
    count = min(len(panels), _PANELS)
    for axes, panel in zip(canvas.grid(count, 2 if count == 4 else 3, (4.8, 3.5)), panels, strict=False):
        panel(axes)
    if sum(map(len, groups)) > count and canvas.own:
        canvas.figure.supxlabel(
            f"only {count} panels are drawn; select from the result for others", color=GREY, size=9
        )


def draw_arrays(canvas: Canvas, results: Results) -> None:
    found = _by_name(results, arrays.estimates)
    _draw(canvas, [list(_panels(name, runs)) for name, runs in found.items()])


def _finest_survival(result: xr.Dataset) -> list[Estimate]:
    """The curve at the most times."""
    if (
        "survival_curve" not in result
        or result["survival_curve"].isel(survival_time=slice(1, None)).isnull().all()
    ):
        return arrays.survival(result)
    names = {"survival_curve": "survival", "survival_curve_se": "survival_se", "survival_time": "time"}
    curve = result[[*names, "steps"]].drop_vars("time", errors="ignore").rename(names)
    return arrays.survival(curve)


def draw_survival(canvas: Canvas, results: Results) -> None:
    def panel(axes: Axes, name: str, runs: Runs) -> None:
        _over_time(axes, runs, f"share that has not passed: {literal(name)}")
        axes.set_ylim(-0.02, 1.02)

    found = _by_name(results, _finest_survival)
    _draw(canvas, [[functools.partial(panel, name=name, runs=runs)] for name, runs in found.items()])


def _has_survival(result: xr.Dataset) -> bool:
    return {"survival", "time", PASSAGE} <= result.variables.keys()


FIGURES = {
    "arrays": FigureKind(
        draw_arrays,
        lambda result: arrays.has_arrays(result) and "burn_in" not in result,  # an equilibrium draws its own
        "The means of the array observables",
        on_request=arrays.has_arrays,
    ),
    "survival": FigureKind(draw_survival, _has_survival, "The share of paths that have not passed"),
}
