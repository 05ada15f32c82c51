"""Telling curves apart: their labels, and styles in which each colour has one meaning."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, TypedDict

import matplotlib
import numpy as np
import xarray as xr

from ...studies.convergence.families import point_label
from .style import COLOURS, literal

_MARKERS = "osD^PX*h"
Dashes = Literal["-", "--", ":", "-.", "none"] | tuple[int, tuple[int, ...]]
_DASHES: tuple[Dashes, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_RESULT = ""  # the key of a result's own label in a place

#: What sets a curve apart, in words for its label: {"scheme": "scheme = heun", "observable": "energy"}.
Place = dict[Hashable, str]


class Style(TypedDict):
    color: str
    marker: str
    linestyle: Dashes


def place_of(results: Mapping[str, xr.Dataset], name: str, point: Mapping[Hashable, int]) -> Place:
    """Of an index along some dimensions of one of the results. Its name counts if there are several."""
    place: Place = {_RESULT: name} if len(results) > 1 else {}
    return place | {dim: _words(results[name], dim, k) for dim, k in point.items()}


def _words(result: xr.Dataset, dim: Hashable, k: int) -> str:
    return str(result[dim].values[k]) if dim == "observable" else point_label(result, {dim: k})


def label_of(place: Place) -> str:
    return ", ".join(literal(words) for words in place.values() if words)


def colours(count: int) -> Sequence[str]:
    """All different. More than our own come in order from a colour map."""
    if count <= len(COLOURS):
        return COLOURS[:count]
    rainbow = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, count))[:, :3]
    return [matplotlib.colors.to_hex(rgb) for rgb in 0.85 * rainbow]  # darkened, to show on white


def split(places: Sequence[Place]) -> list[tuple[str, str]]:
    """Each label in two parts: that for the colour, which is the scheme or what varies most, and the rest."""
    keys = dict.fromkeys(key for place in places for key in place)
    variety = {key: len({place.get(key) for place in places}) for key in keys}
    coloured = "scheme" if variety.get("scheme", 0) > 1 else max(variety, key=variety.__getitem__, default=None)
    return [
        (place.get(coloured, ""), label_of({key: words for key, words in place.items() if key != coloured}))
        for place in places
    ]


def styles(places: Sequence[Place]) -> list[Style]:
    """Markers and dashes stand for the rest of the label. With none, markers follow the colours, for print."""
    parts = split(places)
    firsts, rests = (list(dict.fromkeys(part[k] for part in parts)) for k in (0, 1))
    palette, found = colours(len(firsts)), []
    for first, rest in parts:
        colour, dashes = firsts.index(first), rests.index(rest)
        marker = _MARKERS[(dashes if len(rests) > 1 else colour) % len(_MARKERS)]
        found.append(Style(color=palette[colour], marker=marker, linestyle=_DASHES[dashes % len(_DASHES)]))
    return found
