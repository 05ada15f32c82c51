"""How the results of `Convergence` are shown."""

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
    notes=tables.notes,
    estimates=tables.orders,
    estimates_title="Orders",
    caveats=tables.caveats,
    sweep_tables=tables.sweep_tables,
)
