"""The kinds of study whose results can be shown. A new one is a folder beside this file, named here."""

import xarray as xr

from ..studies.base import SWEEP
from . import convergence, equilibrium, expectation, trajectories
from .description import study_of
from .kind import StudyKind

KINDS: dict[str, StudyKind] = {
    "convergence": convergence.KIND,
    "trajectories": trajectories.KIND,
    "expectation": expectation.KIND,
    "equilibrium": equilibrium.KIND,
}


def is_sweep(result: xr.Dataset) -> bool:
    return result.attrs["kind"] == SWEEP


def kind_of(result: xr.Dataset) -> StudyKind:
    """For a sweep, that of the study at its points."""
    return next(KINDS[name] for name in study_of(result) if name in KINDS)
