"""Spins: their texture, the magnetisation over time, and Binder's cumulants."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...studies.sweep import binder
from ...systems.spins.states import magnetisation as magnetisation_of
from ..description import study_of
from ..digits import with_error
from ..drawing.canvas import Canvas
from ..drawing.curves import colours, label_of, place_of, styles
from ..drawing.style import BARS, COLOURS, GREY, dress, literal, spaced
from ..kind import Results

_POINTS, _ARROWS = 2000, 32  # along an axis
_READ = 2**24  # numbers that a figure may read from a store


def count(result: xr.Dataset) -> int:
    """The spins whose states are saved."""
    return result.sizes.get("spin", 0) if "state" in result and "component" in result.dims else 0


def has_texture(result: xr.Dataset) -> bool:
    return count(result) > 1


def _is_observed(result: xr.Dataset) -> bool:
    """A user's own function of that name may mean something else."""
    if "observed" not in result:
        return False
    built_in = study_of(result).get("observable_functions", {}).get("magnetisation") == "magnetisation"
    return built_in and "magnetisation" in np.atleast_1d(result["observable"])


def has_magnetisation(result: xr.Dataset) -> bool:
    return count(result) > 0 or _is_observed(result)


def texture(canvas: Canvas, results: Results) -> None:
    """The last state of each result's first path, and beside them the magnetisation."""
    panels = canvas.grid(len(results) + 1, 3, (5.2, 4.4), needed=len(results))
    for axes, (label, result) in zip(panels, results.items(), strict=False):
        time, spins = _last_state(result["state"].isel(sample=0))
        title = f"{literal(label)}, $t$ = {time:.4g}" if len(results) > 1 else f"$t$ = {time:.4g}"
        sides = _sides(result)
        if len(shown := [axis for axis, side in enumerate(sides) if side > 1][:2]) == 2:
            cut = tuple(slice(None) if axis in shown else side // 2 for axis, side in enumerate(sides))
            title += f", the layer {sides[2] // 2} of axis 2" if min(sides) > 1 and len(sides) == 3 else ""
            _sheet(axes, spins.reshape(*sides, 3)[cut], shown)
        else:
            _components(axes, spins, joined=bool(sides))
        axes.set_title(title)
    for axes in panels[len(results) :]:
        _curves(axes, results)


def magnetisation(canvas: Canvas, results: Results) -> None:
    canvas.resize(5.2, 3.6)
    _curves(canvas.panels(1, 1)[0], results)


def _sides(result: xr.Dataset) -> list[int]:
    """Of the lattice, if there is one and all its sites are here."""
    sides = study_of(result).get("system", {}).get("lattice")
    return sides if sides and math.prod(sides) == count(result) else []


def _last_state(path: xr.DataArray) -> tuple[float, np.ndarray]:
    """What is not yet computed, or follows a failure, is NaN."""
    good, bad = 0, len(path)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if np.isfinite(path[middle, 0, 0].values) else (good, middle)
    return float(path[path.dims[0]][good]), path[good].values


def _sheet(axes: Axes, spins: np.ndarray, shown: list[int]) -> None:
    """Colour gives Sz, and arrows (Sx, Sy) at every site, or at every few."""
    longest = float(np.nan_to_num(np.linalg.norm(spins, axis=2)).max()) or 1.0
    width, height, _ = spins.shape
    slim = max(width, height) > 8 * min(width, height)
    image = axes.imshow(
        spins[..., 2].T, origin="lower", cmap="coolwarm", vmin=-longest, vmax=longest, aspect="auto" if slim else 1
    )
    every = [-(-side // _ARROWS) for side in ((width, height) if slim else (max(width, height),) * 2)]
    i, j = (np.arange(min(gap, side) // 2, side, gap) for gap, side in zip(every, (width, height), strict=True))
    u, v, _ = spins[np.ix_(i, j)].T
    scale = 1.05 * longest * max(len(i), width / max(every))
    axes.quiver(i, j, u, v, pivot="middle", scale_units="width", scale=scale, minlength=0)
    axes.set(xlabel=f"site along axis {shown[0]}", ylabel=f"site along axis {shown[1]}")
    axes.locator_params(integer=True)
    axes.spines[:].set_visible(True)
    axes.figure.colorbar(image, ax=axes, label="$S_z$; arrows show $S_x$ and $S_y$", shrink=0.85)


def _components(axes: Axes, spins: np.ndarray, joined: bool) -> None:
    """Against the site. Only a chain's neighbours are joined by lines."""
    sites = spaced(len(spins), _POINTS)
    joined &= len(sites) == len(spins)
    for k, (name, marker, dashes) in enumerate(zip("xyz", "os^", (":", "--", "-"), strict=True)):
        axes.plot(
            sites,
            spins[sites, k],
            color=COLOURS[k],
            linestyle=dashes if joined else "none",
            marker="none" if joined and len(sites) > 64 else marker,
            markersize=4 if len(sites) <= 200 else 1.5,
            linewidth=0.9,
            label=f"$S_{name}$",
        )
    thinned = f" ({len(sites):,} of {len(spins):,} are shown)" if len(sites) < len(spins) else ""
    axes.set(xlabel=f"site{thinned}", ylabel="component")
    axes.locator_params("x", integer=True)
    axes.margins(y=0.15)
    axes.grid(True)
    axes.legend(ncols=3, loc="upper right")


def _over_time(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The times and the magnetisation [path, time], of as many of both as can be read quickly."""
    observed = _is_observed(result)
    source = result["observed"] if observed else result["state"]
    if "observable" in source.dims:
        source = source.sel(observable="magnetisation")
    dim, each = source.dims[1], math.prod(source.shape[2:])
    paths = int(np.clip(_READ // (each * min(source.shape[1], 100)), 1, min(len(source), _POINTS)))
    times = spaced(source.shape[1], int(np.clip(_READ // (each * paths), 12, _POINTS)))
    source = source.isel({"sample": slice(paths), dim: times})
    values = source.values
    if not observed:
        values = magnetisation_of(values.reshape(-1, *values.shape[2:])).reshape(values.shape[:2])
    return source[dim].values, values


def _curves(axes: Axes, results: Results) -> None:
    labelled = len(results) > 1
    for k, (label, result) in enumerate(results.items()):
        time, values = _over_time(result)
        masked, colour = np.ma.masked_invalid(values), colours(len(results))[k]
        mean, text = masked.mean(axis=0).filled(np.nan), [literal(label)] if len(results) > 1 else []
        if (paths := masked.count(axis=0).max()) > 1:
            spread, labelled = masked.std(axis=0, ddof=1).filled(np.nan), True
            axes.fill_between(time, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
            text.append(f"mean ± standard deviation of {paths:,} paths")
        dashes, marker = ("-", "--", "-.", ":")[k % 4], "." if len(time) < 30 else None
        axes.plot(time, mean, color=colour, linewidth=0.9, linestyle=dashes, marker=marker, label=": ".join(text))
    axes.set(xlabel="time", ylabel=r"magnetisation $|\Sigma\, S_i|$ / spins")
    axes.update_datalim([(0, 0)], updatex=False)
    axes.autoscale_view()
    axes.set_ylim(bottom=0)
    axes.grid(True)
    if labelled:
        axes.legend()


def cumulants(canvas: Canvas, results: Results) -> None:
    (axes,) = canvas.grid(1, 1, (6, 4.2))
    found = {name: binder.curves(result) for name, result in results.items()}
    curves = [curve for each in found.values() for curve in each]
    places = [place_of(results, name, curve.point) for name, each in found.items() for curve in each]
    for curve, place, style in zip(curves, places, styles(places), strict=True):
        x, y, bar = curve.temperature, curve.value, 2 * curve.error
        axes.errorbar(x, y, bar, label=label_of(place), markersize=4.5, capsize=2.5, elinewidth=0.9, **style)
    for name, result in results.items():
        crossings = list(binder.crossings(result, found[name]))
        for between, T, error, U in (each for each in crossings if not math.isnan(each.temperature)):
            label = f"crossing at $kT$ = {with_error(T, error)}"
            if len(crossings) > 1:
                label += f", {literal(between)}"
            axes.axvspan(T - 2 * error, T + 2 * error, color=GREY, alpha=0.15, linewidth=0)
            axes.plot(T, U, "o", color="black", markerfacecolor="none", markersize=9, zorder=4, label=label)
    moments = r"$1 - \langle m^4 \rangle \, / \, 3 \langle m^2 \rangle^2$"
    barred = any(np.isfinite(curve.error).any() for curve in curves)
    dress(axes, "temperature $kT$", f"Binder cumulant {moments}", BARS if barred else "")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower left")
