"""Figures of results."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from ...errors import InputError
from ...studies.sweep import binder
from ...studies.sweep.results import point_count
from ...validation import checks
from ..summary import study_of, system_label
from ..sweep_tables import FEW_POINTS
from . import expectations, flow, jets, ladders, paths, spins, sweeps, work
from .canvas import AxesLike, Canvas, show_once
from .selections import separate_runs
from .style import SETTINGS

Result = xr.Dataset | str | os.PathLike[str]


class Kind(NamedTuple):
    draw: Callable[[Canvas, dict[str, xr.Dataset]], None]
    suits: Callable[[xr.Dataset], bool]
    caption: str


KINDS = {
    "binder": Kind(sweeps.cumulants, binder.has_cumulants, "Binder's cumulants, and where they cross"),
    "sweep": Kind(sweeps.means, sweeps.has_means, "Means at the last time against the swept value"),
    "expectation": Kind(expectations.expectation, expectations.is_expectation, "Expectations, and their levels"),
    "work": Kind(work.work, work.compares_schemes, "Errors and drift against the work of a path"),
    "ladder": Kind(ladders.ladder, ladders.is_ladder, "Errors against the step size"),
    "cost": Kind(ladders.cost, ladders.is_ladder, "Errors against the cost of a path"),
    "orders": Kind(sweeps.orders, sweeps.has_orders, "Orders against the swept value"),
    "texture": Kind(spins.texture, spins.has_texture, "The last spin texture, and the magnetisation"),
    "magnetisation": Kind(spins.magnetisation, spins.has_magnetisation, "Magnetisation over time"),
    "jets": Kind(jets.jets, jets.rotates, "The last vorticity, and its zonal mean wind"),
    "zonal-wind": Kind(jets.wind_over_time, jets.rotates, "The zonal mean wind by latitude and time"),
    "conservation": Kind(
        paths.conservation, lambda result: bool(paths.conserved(result)), "Conservation over time"
    ),
    "paths": Kind(
        paths.paths, lambda result: paths.on_sphere(result) and spins.few(result), "Paths on the sphere"
    ),
    "vorticity": Kind(flow.maps, flow.is_flow, "Vorticity on a latitude–longitude grid"),
    "spectrum": Kind(flow.spectra, flow.is_flow, "Energy spectra"),
    "observables": Kind(paths.observables, paths.has_observables, "Observables over time"),
}
OF_SWEEPS = ("binder", "sweep", "orders")


def kinds_for(result: xr.Dataset) -> list[str]:
    """The default first. Many points are better summed up than drawn one by one."""
    found = [name for name, kind in KINDS.items() if kind.suits(result)]
    return sorted(found, key=lambda name: point_count(result) > FEW_POINTS and name not in OF_SWEEPS)


def main_kind(result: xr.Dataset) -> str:
    """Of the figure beside a store. A flow is best known by its maps."""
    kinds = kinds_for(result)
    return "vorticity" if kinds[0] == "conservation" and "vorticity" in kinds else kinds[0]


def plot(
    *results: Result | Sequence[Result] | Mapping[str, Result],
    kind: Literal[
        "ladder",
        "cost",
        "work",
        "conservation",
        "paths",
        "observables",
        "vorticity",
        "spectrum",
        "jets",
        "zonal-wind",
        "texture",
        "magnetisation",
        "expectation",
        "sweep",
        "orders",
        "binder",
    ]
    | None = None,
    ax: AxesLike | None = None,
) -> Figure:
    """A figure of one result, or of several to compare: Datasets or stores, or a mapping from labels to them.

    `kind` is by default the first of these that suits the result:

        a ladder              "ladder", "cost"; for a sweep over schemes, first "work"
        an expectation        "expectation": its means over time, and then its levels
        paths of spins        "texture", "magnetisation"
        paths of SphereFlow   "jets", "zonal-wind"
        any paths             "conservation", "observables"; "paths" for a few vectors
        paths of any flow     "vorticity", "spectrum"

    A sweep has its study's kinds, and "binder", "sweep" (the last means against the swept value) or "orders".
    A result may be a selection, or several joined along new dimensions; each point then gets its own curve.

    `ax` holds axes of your own, one for each panel. A single one takes strong and weak errors together; of other
    figures it takes the first panel, or the last map. Returns the figure that was drawn in.
    """
    import matplotlib.pyplot as plt

    together = len(results) == 1 and isinstance(results[0], Mapping | list | tuple)
    together = together and not isinstance(results[0], xr.Dataset)  # which is a mapping too
    named = _named(results[0] if together else results)
    allowed = [kinds_for(result) for result in named.values()]
    fitting = [name for name in allowed[0] if all(name in kinds for kinds in allowed)]
    if not all(allowed):
        raise InputError("plot needs results of ensemble.run; this Dataset holds nothing that it can draw.")
    if not fitting:
        raise InputError("ladders, trajectories and expectations cannot share a figure; plot them apart.")
    if kind == "work" and all(map(work.has_costs, named.values())):  # any ladders can be compared so
        fitting.append(kind)
    if kind is not None and checks.choice("kind", kind, KINDS) not in fitting:
        raise InputError(f"these results have no figure of the kind {kind!r}. They allow: {', '.join(fitting)}.")
    canvas = Canvas(plt.figure, ax)
    try:
        _draw(kind or fitting[0], named, canvas)
    except BaseException:
        if canvas.own:
            plt.close(canvas.figure)
        raise
    return show_once(canvas.figure)


def _named(results: Any) -> dict[str, xr.Dataset]:
    from ...storage.reading import open_result

    named: dict[str, xr.Dataset] = {}
    for label, item in results.items() if isinstance(results, Mapping) else ((None, item) for item in results):
        if isinstance(item, str | os.PathLike):
            label, item = label or Path(item).stem, open_result(item)
        if not isinstance(item, xr.Dataset):
            raise InputError(f"plot needs results of ensemble.run, or their stores, not {checks.shown(item)}.")
        if label is None:
            label = system_label(study_of(item)["system"]) if "study" in item.attrs else "result"
        named[unique(str(label), named)] = item
    if not named:
        raise InputError("plot needs at least one result.")
    return named


def unique(label: str, taken: Mapping[str, Any]) -> str:
    return next(
        name for k in range(1, len(taken) + 2) if (name := label if k == 1 else f"{label} ({k})") not in taken
    )


def draw(kind: str, results: dict[str, xr.Dataset]) -> Figure:
    """A figure that pyplot does not know of."""
    _draw(kind, results, canvas := Canvas(Figure))
    return canvas.figure


def _draw(kind: str, results: dict[str, xr.Dataset], canvas: Canvas) -> None:
    if kind not in ("ladder", "cost", "work", "expectation", *OF_SWEEPS):
        results = separate_runs(sweeps.separate_points(results, KINDS[kind].suits))
    with matplotlib.rc_context(SETTINGS if canvas.own else {}):
        KINDS[kind].draw(canvas, results)


def save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's label in a script that the font lacks
        figure.savefig(path, dpi=170)
