"""Flow on the sphere: vorticity maps and energy spectra."""

import bisect

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from ...observables.fields import energy_spectrum, to_grid, vorticity
from ..description import study_of
from ..drawing.canvas import Canvas
from ..drawing.style import COLOURS, literal
from ..kind import Results


def is_flow(result: xr.Dataset) -> bool:
    return "state" in result and "enstrophy" in result


def field_names(result: xr.Dataset) -> list[str]:
    """Those that the states hold, in their order."""
    state = result["state"]
    return [str(name) for name in np.atleast_1d(state["field"])] if "field" in state.coords else ["vorticity"]


def carries_fields(result: xr.Dataset) -> bool:
    """In a sweep, at some of its points."""
    return is_flow(result) and "field" in result.coords and np.any(result["field"].values != "vorticity").item()


def has_vorticity(result: xr.Dataset) -> bool:
    return is_flow(result) and "vorticity" in field_names(result)


def field_title(name: str) -> str:
    return "magnetic potential" if name == "magnetic" else name.replace("-", " ")


def finished_states(result: xr.Dataset, field: str = "vorticity") -> xr.DataArray:
    """A field (time, N, N) of the first path, unloaded, up to where it is not yet computed or was dropped."""
    state = result["state"].isel(sample=0)
    if "field" in state.dims:
        state = state.isel(field=field_names(result).index(field))
    known = bisect.bisect(range(len(state)), False, lo=1, key=lambda k: not np.isfinite(state[k, 0, 0].values))
    return state[:known].rename({state.dims[0]: "time"})


def _snapshots(result: xr.Dataset, field: str = "vorticity") -> xr.DataArray:
    """Up to four states of the first path, closer together early on, when the flow changes fastest."""
    states = finished_states(result, field)
    last = len(states) - 1
    chosen = (
        np.arange(last + 1) if last < 4 else np.unique(np.ceil(last * np.array([0, 0.03, 0.12, 1])).astype(int))
    )
    return states.isel(time=chosen).load()


def rings_for(states: xr.DataArray) -> int:
    return max(180, states.shape[-1])


def colour_limit(*fields: xr.DataArray) -> float:
    return max(float(np.quantile(np.abs(np.nan_to_num(field.values)), 0.999)) for field in fields) or 1.0


def draw_map(axes: Axes, field: xr.DataArray, limit: float) -> AxesImage:
    half = 180 / field.sizes["longitude"]
    extent = (-half, 360 - half, -90, 90)
    image = axes.imshow(field.values, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.set(xticks=range(0, 360, 90), yticks=range(-90, 91, 45), xlabel="longitude (°E)", ylabel="latitude (°N)")
    axes.spines[:].set_visible(True)
    return image


def maps(canvas: Canvas, results: Results) -> None:
    fields = [
        (label, field)
        for label, result in results.items()
        for field in vorticity(_snapshots(result), rings_for(result["state"]))
    ]
    if canvas.single and len(results) == 1:
        fields = fields[-1:]
    limit = colour_limit(*(field for _, field in fields))
    panels = canvas.grid(len(fields), 2, (5.15, 2.75), needed=len(fields), shared=True)
    for axes, (label, field) in zip(panels, fields, strict=False):
        image = draw_map(axes, field, limit)
        prefix = f"{literal(label)}, " if len(results) > 1 else ""
        axes.set_title(f"{prefix}$t$ = {float(field['time']):.4g}")
        if canvas.own:
            axes.label_outer()
    canvas.figure.colorbar(image, ax=panels, label="vorticity", shrink=0.85, extend="both", aspect=30)


def fields(canvas: Canvas, results: Results) -> None:
    """A row for each field of each result: its first, its middle and its last state, on one scale."""
    rows = []
    for label, result in results.items():
        for name in field_names(result):
            states = finished_states(result, name)
            chosen = states.isel(time=[-1] if canvas.single else [0, len(states) // 2, -1]).load()
            rows.append(
                (f"{literal(label)}, " if len(results) > 1 else "", name, to_grid(chosen, rings_for(states)))
            )
    columns = len(rows[0][2])
    canvas.resize(12, 2.2 * len(rows) + 0.4)
    panels = canvas.panels(len(rows), columns, needed=1 if canvas.single else columns * len(rows), shared=True)
    for k, (prefix, name, maps) in enumerate(rows[: len(panels) // columns]):
        limit, row = colour_limit(*maps), panels[k * columns :][:columns]
        for axes, field in zip(row, maps, strict=True):
            image = draw_map(axes, field, limit)
            axes.set_title(f"{prefix}$t$ = {float(field['time']):.4g}")
            if canvas.own:
                axes.label_outer()
        canvas.figure.colorbar(image, ax=row, label=field_title(name), shrink=0.85, extend="both", pad=0.015)


def spectra(canvas: Canvas, results: Results) -> None:
    panels = canvas.grid(len(results), 3, (5.2, 3.9), needed=len(results))
    for axes, (label, result) in zip(panels, results.items(), strict=True):
        found = energy_spectrum(_snapshots(result))
        found = found[1:] if len(found) > 1 and not found[0].any() else found  # from rest
        colours = matplotlib.colormaps["viridis"](np.linspace(0.8, 0, len(found)))
        for spectrum, colour, dashes in zip(found, colours, (":", "-.", "--", "-")[-len(found) :], strict=True):
            energy = spectrum.where(spectrum > 1e-20 * spectrum.max())  # the rest is rounding
            axes.plot(
                spectrum["degree"],
                energy,
                dashes,
                color=colour,
                marker="." if energy.count() < 16 else None,
                label=f"$t$ = {float(spectrum['time']):.4g}",
            )
        if "magnetic" in field_names(result):
            magnetic = energy_spectrum(finished_states(result, "magnetic")[-1])
            label_text = f"magnetic, $t$ = {float(magnetic['time']):.4g}"
            axes.plot(
                magnetic["degree"],
                magnetic.where(magnetic > 1e-20 * magnetic.max()),
                color="#cc2f8f",
                label=label_text,
            )
        _draw_slopes(axes, found[-1], _forced_band(result))
        axes.set(
            xscale="log",
            yscale="log" if (found > 0).any() else "linear",
            xlabel="degree $l$",
            ylabel="energy in degree $l$",
        )
        axes.set_title(literal(label) if len(results) > 1 else "")
        axes.grid(True)
        axes.legend()


def _forced_band(result: xr.Dataset) -> list[int] | None:
    system = study_of(result).get("system", {})
    return system["forcing_degrees"] if system.get("forcing") else None


def _draw_slopes(axes: Axes, spectrum: xr.DataArray, band: list[int] | None) -> None:
    """Least squares from the peak up to 2N/3, where the cut-off begins to show, on either side of the forcing."""
    l, energy = spectrum["degree"].values, np.nan_to_num(spectrum.values)
    peak, top = l[energy.argmax()], 2 * (len(l) + 1) // 3
    ranges = [(peak, min(band[0] - 1, top)), (max(band[1] + 1, peak), top)] if band else [(peak, top)]
    if band:
        axes.axvspan(band[0] - 0.5, band[1] + 0.5, color="#ececec", zorder=0, label="forced")
    for (low, high), colour in zip(ranges, (COLOURS[1], COLOURS[3]), strict=False):
        used = (l >= low) & (l <= high) & (energy > 1e-20 * energy.max())
        if used.sum() >= 5:
            slope, level = np.polyfit(np.log(l[used]), np.log(energy[used]), 1)
            ends = l[used][[0, -1]]
            text = f"slope ${slope:.1f}$ over $l$ = {ends[0]} to {ends[1]}"
            axes.plot(ends, 3 * np.exp(level + slope * np.log(ends)), color=colour, linewidth=1, label=text)
