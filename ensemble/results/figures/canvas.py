"""Where a figure is drawn: in a new one of ours, or in axes that the user gave."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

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

    def resize(self, width: float, height: float) -> None:
        if self.own:
            self.figure.set_size_inches(width, height)

    def legend(self, axes: Axes, **options: Any) -> None:
        """Of what these axes hold, each label once: under our own figure, or inside the user's axes."""
        handles = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        if self.own:
            self.figure.legend(handles.values(), handles.keys(), loc="outside lower center", **options)
        else:
            axes.legend(handles.values(), handles.keys(), **{**options, "ncols": 1})


def show_once(figure: Figure) -> Figure:
    """A notebook shows a cell's value, and then every open figure. So being shown closes this one."""
    if "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close, figure)  # type: ignore[attr-defined]
    return figure


def _close(figure: Figure, **_: object) -> None:
    import matplotlib.pyplot as plt

    plt.close(figure)
