"""What all figures share."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
SETTINGS: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


def series() -> Iterator[dict[str, str]]:
    """Markers differ as well as colours, so that a figure also reads in grey."""
    return (
        {"color": c, "marker": m}
        for c, m in zip(itertools.cycle(COLOURS), itertools.cycle("osD^PX*h"), strict=False)
    )


def literal(text: Any) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    text = (text if len(text) <= 60 else text[:59] + "…").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def spaced(length: int, count: int) -> np.ndarray:
    """At most `count` indices, evenly spread, with both ends."""
    return np.unique(np.linspace(0, length - 1, min(length, count)).round().astype(int))
