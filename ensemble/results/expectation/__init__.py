"""How the results of `Expectation` are shown."""

from ...studies.sweep.results import final_means
from .. import arrays
from ..kind import FigureKind, StudyKind
from . import tables
from .derivatives import with_derivatives


def _figures() -> dict[str, FigureKind]:
    from .figures import FIGURES

    return FIGURES


KIND = StudyKind(
    tables.headline,
    tables.tables,
    tables.csv_rows,
    _figures,
    estimates=lambda result: final_means(with_derivatives(result)),
    caveats=tables.caveats,
    sweep_tables=arrays.sweep_tables,
)
