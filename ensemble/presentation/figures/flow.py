"""Zeitlin's flow: vorticity maps and energy spectra."""

import matplotlib
import numpy as np
import xarray as xr

from ...studies.trajectories.fields import energy_spectrum, vorticity
from .canvas import Canvas
from .style import literal


def is_flow(result: xr.Dataset) -> bool:
    return "state" in result and "enstrophy" in result


def _snapshots(result: xr.Dataset) -> xr.DataArray:
    """Up to four states of the first path, closer together early on, when the flow changes fastest."""
    state = result["state"].isel(sample=0)
    dim = state.dims[0]
    last = state.shape[0] - 1
    while last and not np.isfinite(state[last, 0, 0].values):  # not yet computed, or dropped
        last -= 1
    chosen = (
        np.arange(last + 1) if last < 4 else np.unique(np.ceil(last * np.array([0, 0.03, 0.12, 1])).astype(int))
    )
    return state.isel({dim: chosen}).rename({dim: "time"}).load()


def maps(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    fields = [
        (label, field)
        for label, result in results.items()
        for field in vorticity(_snapshots(result), max(180, result.sizes["row"]))
    ]
    if canvas.single and len(results) == 1:
        fields = fields[-1:]
    columns = min(2, len(fields))
    rows = -(-len(fields) // columns)
    canvas.resize(4.7 * columns + 0.9, 2.65 * rows + 0.2)
    limit = max(float(np.quantile(np.abs(np.nan_to_num(field.values)), 0.999)) for _, field in fields) or 1.0
    panels = canvas.panels(rows, columns, needed=len(fields), shared=True)
    for axes, (label, field) in zip(panels, fields, strict=False):
        half = 180 / field.sizes["longitude"]
        image = axes.imshow(
            field.values,
            origin="lower",
            extent=(-half, 360 - half, -90, 90),
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
        )
        prefix = f"{literal(label)}, " if len(results) > 1 else ""
        axes.set(
            title=f"{prefix}$t$ = {float(field['time']):.4g}",
            xticks=range(0, 360, 90),
            yticks=range(-90, 91, 45),
        )
        axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
        axes.spines[:].set_visible(True)
        if canvas.own:
            axes.label_outer()
    for axes in panels[len(fields) :] if canvas.own else ():
        axes.set_visible(False)
    canvas.figure.colorbar(image, ax=panels, label="vorticity", shrink=0.85, extend="both", aspect=30)


def spectra(canvas: Canvas, results: dict[str, xr.Dataset]) -> None:
    canvas.resize(5.2 * len(results), 3.9)
    panels = canvas.panels(1, len(results), needed=len(results))
    for axes, (label, result) in zip(panels, results.items(), strict=True):
        found = energy_spectrum(_snapshots(result))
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
        axes.set(
            xscale="log",
            yscale="log" if (found > 0).any() else "linear",
            xlabel="degree $l$",
            ylabel="energy in degree $l$",
        )
        axes.set_title(literal(label) if len(results) > 1 else "")
        axes.grid(True)
        axes.legend()
