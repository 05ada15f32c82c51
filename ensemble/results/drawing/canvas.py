"""Where a figure is drawn: in a new one of ours, or in axes that the user gave."""

import functools
import math
from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError
from ...validation import checks

AxesLike = Axes | Sequence[Axes] | np.ndarray


class Canvas:
    def __init__(self, new: Callable[..., Figure], given: AxesLike | None = None) -> None:
        self._new, self.own = new, given is None
        self._given: list[Axes] = [] if given is None else list(np.array(given, object).flat)
        if not self.own and not (self._given and all(isinstance(axes, Axes) for axes in self._given)):
            raise InputError(f"ax must be matplotlib axes, or a list of them, not {checks.shown(given)}.")
        self.single = len(self._given) == 1

    @functools.cached_property
    def figure(self) -> Figure:
        return self._new(layout="constrained") if self.own else self._given[0].figure.figure

    def panels(self, rows: int, columns: int, needed: int = 1, shared: bool = False) -> list[Axes]:
        """Row by row. The user's axes may be fewer than rows × columns, but no fewer than `needed`."""
        if self.own:
            return list(self.figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared).flat)
        if len(self._given) < needed:
            raise InputError(f"this figure needs {needed} axes, and ax holds {len(self._given)}.")
        return self._given[: rows * columns]

    def grid(
        self, count: int, columns: int, size: tuple[float, float], needed: int = 1, shared: bool = False
    ) -> list[Axes]:
        """So many panels, each of this size in inches, in rows of at most `columns`."""
        columns = min(columns, count)
        rows = -(-count // columns)
        self.resize(max(4.5, size[0] * columns), size[1] * rows)
        panels = self.panels(rows, columns, needed, shared)
        for spare in panels[count:] if self.own else ():
            spare.remove()
        return panels[:count]

    def resize(self, width: float, height: float) -> None:
        if self.own:
            self.figure.set_size_inches(width, height)

    def legend(self, axes: Axes, columns: int, title: str | None = None, markerscale: float = 1) -> None:
        """Of what these axes hold, each label once: under our own figure, which grows, or in the user's axes."""
        handles = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        entries = handles.values(), handles.keys()
        if not handles:
            return
        if not self.own:
            axes.legend(*entries, title=title, markerscale=markerscale)
            return
        width, height = self.figure.get_size_inches()
        columns = max(1, min(columns, int(width / (0.7 + 0.068 * max(map(len, handles))))))  # as many as fit
        self.figure.legend(
            *entries, loc="outside lower center", ncols=columns, title=title, markerscale=markerscale
        )
        self.resize(width, height + 0.2 * (math.ceil(len(handles) / columns) - (0 if title else 1)))


def show_once(figure: Figure) -> Figure:
    """A notebook shows a cell's value, and then every open figure. So being shown closes this one."""
    if "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close, figure)  # type: ignore[attr-defined]
    return figure


def _close(figure: Figure, **_: object) -> None:
    import matplotlib.pyplot as plt

    plt.close(figure)
