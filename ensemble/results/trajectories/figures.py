"""The figures that trajectories have."""

import math
from collections.abc import Callable

import xarray as xr

from ...studies.sweep import binder
from ..drawing.canvas import Canvas
from ..kind import FigureKind, Results
from ..sweep.figures import MEANS
from . import flow, hysteresis, jets, paths, spins
from .selections import separate_points, separate_runs


def _of_runs(
    draw: Callable[[Canvas, Results], None], suits: Callable[[xr.Dataset], bool], caption: str
) -> FigureKind:
    """A figure whose `draw` is given each point of a sweep or of a join as a run of its own."""

    def draw_runs(canvas: Canvas, results: Results) -> None:
        draw(canvas, separate_runs(separate_points(results, suits)))

    return FigureKind(draw_runs, suits, caption)


FIGURES = {
    "binder": FigureKind(
        spins.cumulants, binder.has_cumulants, "Binder's cumulants, and where they cross", math.inf
    ),
    "hysteresis": _of_runs(hysteresis.loops, hysteresis.has_loop, "Magnetisation against the field"),
    "sweep": MEANS,
    "texture": _of_runs(spins.texture, spins.has_texture, "The last spin texture, and the magnetisation"),
    "magnetisation": _of_runs(spins.magnetisation, spins.has_magnetisation, "Magnetisation over time"),
    "fields": _of_runs(flow.fields, flow.carries_fields, "Each field, at the start, half way and at the end"),
    "jets": _of_runs(jets.jets, jets.rotates, "The last vorticity, and its zonal mean wind"),
    "zonal-wind": _of_runs(jets.wind_over_time, jets.rotates, "The zonal mean wind by latitude and time"),
    "conservation": _of_runs(paths.conservation, paths.has_conserved, "Conservation over time"),
    "energies": _of_runs(paths.energies, paths.has_energies, "The parts of the energy over time"),
    "paths": _of_runs(paths.paths, paths.has_few_vectors, "Paths on the sphere"),
    "vorticity": _of_runs(flow.maps, flow.has_vorticity, "Vorticity on a latitude–longitude grid")._replace(
        replaces="conservation"
    ),
    "spectrum": _of_runs(flow.spectra, flow.has_vorticity, "Energy spectra"),
    "observables": _of_runs(paths.observables, paths.has_observables, "Observables over time"),
}
