"""Choosing a figure for some results, and drawing it."""

import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError
from ..studies.sweep.results import point_count
from ..validation import checks
from .description import system_label
from .drawing.canvas import AxesLike, Canvas, show_once
from .drawing.style import our_settings
from .kind import FigureKind, Results
from .registry import KINDS

Result = xr.Dataset | str | os.PathLike[str]


def _every_figure() -> list[tuple[str, FigureKind]]:
    return [entry for kind in KINDS.values() for entry in kind.figures().items()]


def figures_for(result: xr.Dataset, asked: str | None = None) -> dict[str, FigureKind]:
    """By name, the default first. Many points are better summed up than drawn one by one."""
    found = [
        (name, figure)
        for name, figure in _every_figure()
        if figure.suits(result) or (name == asked and figure.on_request(result))
    ]
    return dict(sorted(found, key=lambda entry: point_count(result) > entry[1].most_points))


def main_kind(result: xr.Dataset) -> str:
    """Of the figure beside a store."""
    found = figures_for(result)
    default = next(iter(found))
    return next((name for name, figure in found.items() if figure.replaces == default), default)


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
        "fields",
        "energies",
        "jets",
        "zonal-wind",
        "texture",
        "hysteresis",
        "magnetisation",
        "expectation",
        "equilibrium",
        "correlation",
        "arrays",
        "survival",
        "derivatives",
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
        an equilibrium        "correlation" if it has lags; "equilibrium": its means
        array observables     "arrays": curves, maps and matrices; for an expectation, this comes first
        first passages        "survival", likewise
        derivatives           "derivatives"
        paths of spins        "texture", "magnetisation", "hysteresis"
        paths of SphereFlow   "jets", "zonal-wind", "energies"; with a magnetic field or tracers, first "fields"
        any paths             "conservation", "observables"; "paths" for a few vectors
        paths of any flow     "vorticity", "spectrum"

    A sweep has its study's kinds, and "binder", "sweep" (the last means against the swept value) or "orders".
    A result may be a selection, or several joined along new dimensions; each point then gets its own curve.

    `ax` holds axes of your own, one for each panel. A single one takes strong and weak errors together; of other
    figures it takes the first panel, or the last map. Returns the figure that was drawn in.
    """
    import matplotlib.pyplot as plt

    named = _named(results)
    allowed = [figures_for(result, kind) for result in named.values()]
    fitting = [name for name in allowed[0] if all(name in kinds for kinds in allowed)]
    if not all(allowed):
        raise InputError("plot needs results of ensemble.run; this Dataset holds nothing that it can draw.")
    if not fitting:
        raise InputError("results of different kinds of study cannot share a figure; plot them apart.")
    if kind is not None and checks.choice("kind", kind, dict(_every_figure())) not in fitting:
        raise InputError(f"these results have no figure of the kind {kind!r}. They allow: {', '.join(fitting)}.")
    canvas = Canvas(plt.figure, ax)
    try:
        _draw(kind or fitting[0], named, canvas)
    except BaseException:
        if canvas.own:
            plt.close(canvas.figure)
        raise
    return show_once(canvas.figure)


def _named(arguments: Sequence[object]) -> Results:
    """From the results themselves, or from one list or mapping of them."""
    from ..storage.reading import open_result

    given: Iterable[tuple[object, object]] = [(None, item) for item in arguments]
    match arguments:
        case [xr.Dataset()]:  # which is a mapping too
            pass
        case [Mapping() as labelled]:
            given = labelled.items()
        case [list(items) | tuple(items)]:
            given = [(None, item) for item in items]
    named: Results = {}
    for label, item in given:
        if isinstance(item, str | os.PathLike):
            if Path(item).suffix.lower() in (".png", ".pdf", ".svg", ".jpg") and not os.path.isdir(item):
                raise InputError(f"plot takes only results. To save its figure, add .savefig({str(item)!r}).")
            label, item = label or Path(item).stem, open_result(item)
        if not isinstance(item, xr.Dataset):
            raise InputError(f"plot needs results of ensemble.run, or their stores, not {checks.shown(item)}.")
        named[unique(system_label(item) if label is None else str(label), named)] = item
    if not named:
        raise InputError("plot needs at least one result.")
    return named


def unique(label: str, taken: Collection[str]) -> str:
    return next(
        name for k in range(1, len(taken) + 2) if (name := label if k == 1 else f"{label} ({k})") not in taken
    )


def draw(kind: str, results: Results) -> Figure:
    """A figure that pyplot does not know of."""
    _draw(kind, results, canvas := Canvas(Figure))
    return canvas.figure


def _draw(kind: str, results: Results, canvas: Canvas) -> None:
    with our_settings(canvas.own):
        figures_for(next(iter(results.values())), kind)[kind].draw(canvas, results)


def save(figure: Figure, path: Path) -> None:
    with our_settings(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's label in a script that the font lacks
        figure.savefig(path, dpi=170)
