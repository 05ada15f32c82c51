"""Figures of results."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from ...errors import InputError
from ...validation import checks
from ..summary import study_of, system_label
from . import flow, ladders, paths
from .style import SETTINGS


class Kind(NamedTuple):
    draw: Callable[[Any, dict[str, xr.Dataset]], None]
    suits: Callable[[xr.Dataset], bool]
    caption: str


KINDS = {
    "ladder": Kind(ladders.ladder, lambda result: "weak_error" in result, "Errors against the step size"),
    "cost": Kind(ladders.cost, lambda result: "weak_error" in result, "Errors against the cost of a path"),
    "conservation": Kind(paths.conservation, lambda result: "spectrum_drift" in result, "Conservation over time"),
    "paths": Kind(paths.paths, paths.on_sphere, "Paths on the sphere"),
    "vorticity": Kind(flow.maps, flow.is_flow, "Vorticity on a latitude–longitude grid"),
    "spectrum": Kind(flow.spectra, flow.is_flow, "Energy spectra"),
}


def kinds_for(result: xr.Dataset) -> list[str]:
    return [name for name, kind in KINDS.items() if kind.suits(result)]


def plot(*results: Any, kind: str | None = None) -> Figure:
    """A figure of one result, or of several to compare: Datasets or stores, or a mapping from labels to them.

    `kind` is "ladder" (the default) or "cost" for convergence studies. For trajectories it is "conservation"
    (the default), "paths" for rigid bodies and vortices, or "vorticity" or "spectrum" for Zeitlin's model.
    """
    import matplotlib.pyplot as plt

    together = len(results) == 1 and isinstance(results[0], dict | list | tuple)
    named = _named(results[0] if together else results)
    fitting = [name for name in KINDS if all(name in kinds_for(result) for result in named.values())]
    if not fitting:
        raise InputError("ladders and trajectories cannot share a figure; plot them apart.")
    if kind is not None and checks.choice("kind", kind, KINDS) not in fitting:
        raise InputError(f"these results have no figure of the kind {kind!r}. They allow: {', '.join(fitting)}.")
    return draw(kind or fitting[0], named, plt.figure)


def _named(results: Any) -> dict[str, xr.Dataset]:
    from ...storage.reading import open_result

    named: dict[str, xr.Dataset] = {}
    for label, item in results.items() if isinstance(results, Mapping) else ((None, item) for item in results):
        if isinstance(item, str | os.PathLike):
            label, item = label or Path(item).stem, open_result(item)
        if not isinstance(item, xr.Dataset) or "study" not in item.attrs:
            raise InputError(f"plot needs results of ensemble.run, or their stores, not {checks.shown(item)}.")
        named[unique(str(label or system_label(study_of(item)["system"])), named)] = item
    if not named:
        raise InputError("plot needs at least one result.")
    return named


def unique(label: str, taken: Mapping[str, Any]) -> str:
    return next(
        name for k in range(1, len(taken) + 2) if (name := label if k == 1 else f"{label} ({k})") not in taken
    )


def draw(kind: str, results: dict[str, xr.Dataset], new: Callable[..., Figure] = Figure) -> Figure:
    with matplotlib.rc_context(SETTINGS):
        figure = new(layout="constrained")
        KINDS[kind].draw(figure, results)
    return figure


def save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's label in a script that the font lacks
        figure.savefig(path, dpi=170)
