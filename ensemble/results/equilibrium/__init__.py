"""How the results of `Equilibrium` are shown."""

from ..kind import FigureKind, StudyKind
from ..trajectories.tables import sweep_tables
from . import tables


def _figures() -> dict[str, FigureKind]:
    from .figures import FIGURES

    return FIGURES


KIND = StudyKind(
    tables.headline,
    tables.tables,
    tables.csv_rows,
    _figures,
    estimates=tables.estimates,
    estimates_title="Means in equilibrium",
    sweep_tables=sweep_tables,
)
