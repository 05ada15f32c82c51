"""What all figures share."""

from contextlib import AbstractContextManager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
BARS = "bars: ±2 standard errors"
_SETTINGS = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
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


def our_settings(wanted: bool = True) -> AbstractContextManager[None]:
    return matplotlib.rc_context(_SETTINGS if wanted else {})  # type: ignore[arg-type]


def dress(axes: Axes, x: str, y: str, hint: str = "") -> None:
    """Labels, a grid, and in small print what the bars or bands are."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(hint, loc="right", color=GREY, fontsize=8)
    axes.grid(True)


def thin_labels(axes: Axes) -> None:
    """Decimal labels for a logarithmic x axis. On a short one matplotlib's own would collide."""
    low, high = sorted(axes.get_xlim())
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter(NullFormatter())
    if high < 100 * low:
        short = LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3))
        axes.xaxis.set_major_locator(short if high > 3 * low else MaxNLocator(3))
        axes.xaxis.set_major_formatter("{x:g}")


def literal(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    text = (text if len(text) <= 60 else text[:59] + "…").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def spaced(length: int, count: int) -> np.ndarray:
    """At most `count` indices, evenly spread, with both ends."""
    return np.unique(np.linspace(0, length - 1, min(length, count)).round().astype(int))
