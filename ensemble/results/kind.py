"""What a kind of study provides so that its results are printed, drawn and exported, alone or in a sweep."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from ..studies.base import Description
from ..studies.sweep.results import final_means
from .table import Table

if TYPE_CHECKING:
    from .drawing.canvas import Canvas

FEW_POINTS = 12  # of a sweep: so many can each be shown in full

Results = dict[str, xr.Dataset]  # by their labels
Rows = Iterator[Sequence[object]]  # of CSV: the header, and then plain numbers and text
Estimates = dict[str, tuple[xr.DataArray, xr.DataArray]]  # by name: values and their standard errors


class FigureKind(NamedTuple):
    """`suits` goes by a result's variables, since users select from results and join them."""

    draw: Callable[["Canvas", Results], None]
    suits: Callable[[xr.Dataset], bool]
    caption: str
    most_points: float = FEW_POINTS  # a larger sweep gets it only when it is asked for
    on_request: Callable[[xr.Dataset], bool] = lambda result: False  # further results for which it can be asked
    replaces: str = ""  # the default figure in whose place it is written beside a store


class StudyKind(NamedTuple):
    headline: Callable[[xr.Dataset, Description], list[str]]  # from the study's own settings; follows the system
    tables: Callable[[xr.Dataset], list[Table]]
    csv_rows: Callable[[xr.Dataset], Rows]
    #: By name, the default first. A function, so that matplotlib is imported only to draw.
    figures: Callable[[], Mapping[str, FigureKind]]
    notes: Callable[[xr.Dataset, list[str]], list[str]] = lambda result, stored: stored
    #: A sweep's overview has a row for each point with these estimates. `sweep_tables` adds others to it.
    estimates: Callable[[xr.Dataset], Estimates] = final_means
    estimates_title: str = "Means at t_end"
    #: What must be said beside them, as text over the swept dimensions.
    caveats: Callable[[xr.Dataset], xr.DataArray | None] = lambda result: None
    sweep_tables: Callable[[xr.Dataset, Table], list[Table]] = lambda result, overview: [overview]
