"""How the results of `Expectation` are shown."""

from .. import arrays
from ..kind import FigureKind, StudyKind
from . import tables


def _figures() -> dict[str, FigureKind]:
    from .figures import FIGURES

    return FIGURES


KIND = StudyKind(
    tables.headline,
    tables.tables,
    tables.csv_rows,
    _figures,
    caveats=tables.caveats,
    sweep_tables=arrays.sweep_tables,
)
