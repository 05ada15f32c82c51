"""Flow on a rotating sphere: a map beside its zonal wind, and that wind over time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...observables.fields import of_sphere_flow, to_grid, zonal_wind
from ..drawing.canvas import Canvas
from ..drawing.style import COLOURS, GREY, literal, spaced
from ..kind import Results
from .flow import colour_limit, draw_map, field_title, finished_states, has_vorticity, rings_for

_TIMES = 600


def rotates(result: xr.Dataset) -> bool:
    return has_vorticity(result) and of_sphere_flow(result["state"])


class MapAndWind:
    """Two panels for one state of a field after another. Their scales suit the `typical` ones, (time, N, N).

    Beside the vorticity stands its zonal wind, and beside another field that field's own zonal mean.
    """

    def __init__(self, left: Axes, right: Axes | None, label: str, typical: xr.DataArray) -> None:
        self._rings, self._label = rings_for(typical), label
        self._name = str(typical["field"].values) if "field" in typical.coords else "vorticity"
        fields, winds = to_grid(typical, self._rings), self._zonal(typical)
        self._image, self._left = draw_map(left, fields[0], colour_limit(*fields)), left
        left.figure.colorbar(
            self._image, cax=left.inset_axes((1.015, 0, 0.022, 1)), label=field_title(self._name), extend="both"
        )
        self._line = None
        if right is not None:
            limit = 1.15 * float(abs(winds).max()) or 1.0
            right.axvline(0, color=GREY, linewidth=0.6)
            (self._line,) = right.plot(winds[0], winds["latitude"], color=COLOURS[0])
            right.set(
                xlim=(-limit, limit),
                ylim=(-90, 90),
                yticks=range(-90, 91, 45),
                xlabel="zonal mean wind" if self._name == "vorticity" else "zonal mean",
            )
            right.locator_params(axis="x", nbins=4)
            right.grid(True)

    def _zonal(self, states: xr.DataArray) -> xr.DataArray:
        if self._name == "vorticity":
            return zonal_wind(states, self._rings)
        return to_grid(states, self._rings).mean("longitude")

    def show(self, state: xr.DataArray) -> None:
        self._image.set_data(to_grid(state, self._rings).values)
        self._left.set_title(f"{self._label}$t$ = {float(state['time']):.4g}")
        if self._line is not None:
            self._line.set_xdata(self._zonal(state).values)


def rows(canvas: Canvas, typical: list[tuple[str, xr.DataArray]]) -> list[MapAndWind]:
    """One for each label of a run, with the states of one of its fields."""
    several = len({label for label, _ in typical}) > 1
    canvas.resize(9, 3.4 * len(typical))
    panels: list[Axes | None] = [*canvas.panels(len(typical), 2, needed=2 * len(typical) - 1), None]
    made = []
    for (label, states), left, right in zip(typical, panels[::2], panels[1::2], strict=False):
        assert left is not None
        made.append(MapAndWind(left, right, f"{literal(label)}, " if several else "", states))
        if canvas.own and (grid := left.get_gridspec()):
            grid.set_width_ratios([3.6, 1])
            left.set_aspect("auto")  # so that the latitudes of both panels line up
    return made


def jets(canvas: Canvas, results: Results) -> None:
    """The last state of the first path."""
    last = {label: finished_states(result)[-1:].load() for label, result in results.items()}
    for row, states in zip(rows(canvas, list(last.items())), last.values(), strict=True):
        row.show(states[0])


def wind_over_time(canvas: Canvas, results: Results) -> None:
    """Of the first path."""
    panels = canvas.grid(len(results), 1, (8, 3.2), needed=len(results))
    for axes, (label, result) in zip(panels, results.items(), strict=True):
        states = finished_states(result)
        wind = zonal_wind(states.isel(time=spaced(len(states), _TIMES)), rings_for(states))
        time, limit = wind["time"].values, colour_limit(wind)
        edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:] + (len(time) == 1)])
        latitudes = np.linspace(-90, 90, wind.sizes["latitude"] + 1)
        mesh = axes.pcolormesh(
            edges, latitudes, wind.values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
        )
        axes.set(xlabel="time", ylabel="latitude (°N)", yticks=range(-90, 91, 45))
        axes.set_title(literal(label) if len(results) > 1 else "")
        canvas.figure.colorbar(mesh, ax=axes, label="zonal mean wind", extend="both", pad=0.02)
