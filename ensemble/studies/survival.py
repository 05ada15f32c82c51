"""What a result says of the paths that have not passed a level by the end."""

import numpy as np
import xarray as xr

from ..observables.collection import Observables
from .variables import variable

#: The dimension over the observables that are a `FirstPassage`.
PASSAGE = "passage"
SURVIVAL = "share of the paths that have not yet passed"
_WORTH_A_NOTE = 1e-4


def passage_coords(observed: Observables) -> dict[str, xr.Variable]:
    names = list(observed.waiting)
    return {PASSAGE: variable(PASSAGE, names, "first passage")} if names else {}


def survival_notes(name: str, share: float, t_end: float, shortfall: float = 0.0) -> list[str]:
    """`shortfall` is roughly what the mean lacks for that, if it is more than the tolerance allows."""
    if not (shortfall or share >= _WORTH_A_NOTE):
        return []
    facts = f"{100 * share:.3g}% of the paths have not passed the level of {name} by t = {t_end:g}"
    if not shortfall:
        return [f"Not all passed: {facts}. They count with that time, so the mean is a lower bound."]
    size = f", and may be short by about {shortfall:.2g}" if np.isfinite(shortfall) else ""
    return [
        f"Lower bound: {facts}. They count with that time, so the mean is only a lower bound of the mean passage "
        f"time{size}. For that time itself, take a later t_end."
    ]
