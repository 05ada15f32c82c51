"""What trajectories keep over time, and where they go on the sphere."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..description import is_driven
from ..drawing.canvas import Canvas
from ..drawing.curves import colours
from ..drawing.style import GREY, dress, literal, spaced
from ..kind import Results

_POINTS, _PATHS, _OBSERVABLES, _VECTORS = 4000, 8, 12, 24  # the most that are drawn
_OF_A_TOP = ("direction of Π", "direction of Γ")
_ENERGIES = {
    "energy": "total",
    "kinetic_energy": "kinetic",
    "magnetic_energy": "magnetic",
    "potential_energy": "potential",
}
_CONSERVED = ("spectrum_drift", "enstrophy", "energy")


def has_conserved(result: xr.Dataset) -> bool:
    return "time" in result.coords and any(name in result for name in _CONSERVED)


def conservation(canvas: Canvas, results: Results) -> None:
    """The first path of each result; for an ensemble, the mean and one standard deviation."""
    names = [name for name in _CONSERVED if any(name in result for result in results.values())]
    panels, ensembles = canvas.grid(len(names), 3, (3.9, 3.3)), False
    for axes, name in zip(panels, names, strict=False):
        drift = name == "spectrum_drift"
        driven = not drift and any(map(is_driven, results.values()))  # so nothing should keep it
        relative = not (drift or driven) and all(
            float(r[name][:, 0].mean()) for r in results.values() if name in r
        )
        for k, (label, result) in enumerate(results.items()):
            if name not in result:
                continue
            start = 0.0 if drift or driven else float(result[name][:, 0].mean())
            ensembles |= _curve(axes, k, len(results), label, result, name, start, abs(start) if relative else 1.0)
        quantity = "largest departure of an eigenvalue" if drift else f"departure of the {name}"
        if driven:
            quantity = f"{name} of the driven system"
        if drift and any("mixed_casimir" in result for result in results.values()):
            quantity = "largest departure of a Casimir"
        dress(axes, "time", f"relative {quantity}" if relative else quantity)
    if len(results) > 1 or ensembles:
        canvas.legend(panels[0], 3, "bands: mean ± standard deviation" if ensembles else None)


def _curve(
    axes: Axes,
    k: int,
    count: int,
    label: str,
    result: xr.Dataset,
    name: str,
    start: float = 0.0,
    unit: float = 1.0,
) -> bool:
    """Draws the variable of the k-th of `count` results over time, and says whether it has a band."""
    shown = result.isel(time=spaced(result.sizes["time"], _POINTS))
    time, colour = shown["time"].values, colours(count)[k]
    y, spread = _mean_and_spread(shown, name, start, unit)
    if spread is not None:
        axes.fill_between(time, y - spread, y + spread, color=colour, alpha=min(0.2, 0.6 / count), linewidth=0)
    dashes, marker = ("-", "--", "-.", ":")[k % 4], "o" if len(time) == 1 else None
    axes.plot(time, y, color=colour, linewidth=0.9, label=literal(label), linestyle=dashes, marker=marker)
    return spread is not None


def _mean_and_spread(
    result: xr.Dataset, name: str, start: float, unit: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Of (value − start) / unit. The stored statistics are those of all paths, not of a selection."""
    if result.sizes["sample"] == 1 or not result.attrs.get("complete", True):
        return (result[name][0].values - start) / unit, None
    if f"{name}_mean" in result and result.sizes["sample"] == result.attrs.get("samples_done"):
        return (result[f"{name}_mean"].values - start) / unit, result[f"{name}_std"].values / unit
    values = (result[name] - start) / unit
    if "failed_at" in result:
        values = values.isel(sample=~np.isfinite(result["failed_at"].values))
    return values.mean("sample").values, values.std("sample", ddof=1).values


def has_energies(result: xr.Dataset) -> bool:
    return "time" in result.coords and "kinetic_energy" in result


def energies(canvas: Canvas, results: Results) -> None:
    """A panel for each result, with the parts of its energy, and one for the cross-helicity."""
    magnetic = {label: result for label, result in results.items() if "cross_helicity" in result}
    count = len(results) + bool(magnetic)
    panels = canvas.grid(count, 3, (4.6, 3.4), needed=len(results))
    for axes, (label, result) in zip(panels, results.items(), strict=False):
        for k, (name, part) in enumerate(_ENERGIES.items()):
            if name in result:
                _curve(axes, k, len(_ENERGIES), part, result, name)
        dress(axes, "time", "energy")
        axes.set_title(literal(label) if len(results) > 1 else "")
        axes.legend()
    for axes in panels[len(results) :]:
        for k, (label, result) in enumerate(magnetic.items()):
            _curve(axes, k, len(magnetic), label, result, "cross_helicity")
        dress(axes, "time", "cross-helicity")
        if len(magnetic) > 1:
            axes.legend()


def has_observables(result: xr.Dataset) -> bool:
    return "observed" in result and "time" in result.coords and result["observed"].size > 0


def observables(canvas: Canvas, results: Results) -> None:
    """A panel for each of the first few observables; for an ensemble, the mean and one standard deviation."""
    found = (str(name) for result in results.values() for name in np.atleast_1d(result["observable"]))
    names = list(dict.fromkeys(found))[:_OBSERVABLES]
    panels, ensembles = canvas.grid(len(names), 3, (3.9, 3.3), needed=len(names)), False
    for axes, name in zip(panels, names, strict=False):
        for k, (label, result) in enumerate(results.items()):
            if name in np.atleast_1d(result["observable"]):
                one = result.sel(observable=name) if "observable" in result.dims else result
                ensembles |= _curve(axes, k, len(results), label, one, "observed")
        dress(axes, "time", literal(name))
    if len(results) > 1 or ensembles:
        canvas.legend(panels[0], 3, "bands: mean ± standard deviation" if ensembles else None)


def has_few_vectors(result: xr.Dataset) -> bool:
    """Whether each one's own path on the sphere can be told from the others."""
    return "state" in result and "component" in result.dims and result.sizes.get("spin", 0) <= _VECTORS


def paths(canvas: Canvas, results: Results) -> None:
    """Vector states seen from two opposite sides. What lies behind the sphere is faint."""
    canvas.resize(8.4, 4.5 * len(results))
    panels = canvas.panels(len(results), 2, needed=2 * len(results) - 1)
    for place, (label, result) in enumerate(results.items()):
        row = panels[2 * place : 2 * place + 2]
        state = result["state"]
        first = 0 if "spin" in state.dims else 1  # sites count from 0
        x = state.isel({"sample": slice(_PATHS), state.dims[1]: spaced(state.shape[1], 5 * _POINTS)}).values
        x = x.reshape(*x.shape[:2], -1, 3)[:, :, :_VECTORS]
        x = x / np.maximum(np.hypot.reduce(x, axis=-1, keepdims=True), 1e-300)
        palette = colours(x.shape[2] if x.shape[2] > 1 else x.shape[0])
        for axes, (azimuth, elevation) in zip(row, ((30, 20), (210, -20)), strict=False):
            view = _view(azimuth, elevation)
            _globe(axes, view)
            for sample, body in np.ndindex(x.shape[0], x.shape[2]):
                k = body if x.shape[2] > 1 else sample
                name = f"{state.dims[-2]} {k + first}" if x.shape[2] > 1 else f"sample {state['sample'].values[k]}"
                name = _OF_A_TOP[k] if "field" in state.dims else name
                _track(axes, x[sample, :, body] @ view.T, palette[k], name)
            side = "front" if elevation > 0 else "back"
            axes.set_title(f"{literal(label)}: {side}" if len(results) > 1 else side)
    canvas.legend(panels[0], 8, title="★ marks the start", markerscale=4)


def _view(azimuth: float, elevation: float) -> np.ndarray:
    """Rows: right, up, and toward the viewer."""
    a, e = np.radians([azimuth, elevation])
    toward, right = (
        np.array([np.cos(e) * np.cos(a), np.cos(e) * np.sin(a), np.sin(e)]),
        np.array([-np.sin(a), np.cos(a), 0]),
    )
    return np.array([right, np.cross(toward, right), toward])


def _globe(axes: Axes, view: np.ndarray) -> None:
    t = np.linspace(0, 2 * np.pi, 241)
    axes.fill(np.cos(t), np.sin(t), facecolor="#f7f7f7", edgecolor=GREY, linewidth=0.8)
    for angle in np.radians(np.arange(-90, 90, 30)):
        c, s = np.cos(angle), np.sin(angle)
        for circle in ([c * np.cos(t), c * np.sin(t), s + 0 * t], [c * np.cos(t), s * np.cos(t), np.sin(t)]):
            u, v, depth = view @ np.array(circle)
            axes.plot(np.where(depth > 0, u, np.nan), v, color="#d4d4d4", linewidth=0.5)
    for k, (u, v, depth) in enumerate(np.vstack([view.T, -view.T])):
        if depth > 0:
            axes.annotate(
                f"${'-' * (k > 2)}x_{k % 3 + 1}$",
                (u, v),
                ha="center",
                va="center",
                zorder=6,
                bbox={"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.7},
            )
    axes.set(aspect="equal", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
    axes.set_axis_off()


def _track(axes: Axes, points: np.ndarray, colour: str, label: str) -> None:
    u, v, depth = points.T
    # Saves that lie far apart are not joined: a chord is not the path.
    joined = np.nanmedian(np.append(np.linalg.norm(np.diff(points, axis=0), axis=1), 0)) < 0.2
    line = "-" if joined else "."
    axes.plot(np.where(depth < 0, u, np.nan), v, line, color=colour, linewidth=0.6, markersize=2, alpha=0.1)
    axes.plot(np.where(depth >= 0, u, np.nan), v, line, color=colour, linewidth=0.6, markersize=2, label=label)
    if depth[0] >= 0:
        axes.plot(u[0], v[0], "*", color=colour, markeredgecolor="black", markersize=11, zorder=5)
