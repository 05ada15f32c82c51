"""What an expectation must allow for in a driven system, where levels can all miss the same thing, and agree."""

import numpy as np

from ...errors import InputError
from ...validation import checks
from ..sampled import Sampled
from .bias import JUDGES

#: Pulses that together move a state by less than this share of its size are left to `missed_bias`.
_FAINT = 1e-4


def pulse_step(study: Sampled) -> float:
    """The longest step that meets every pulse."""
    width = min(driving.narrowest(_FAINT) for driving in study.drivings)
    if study.t_end > width * checks.MAX_STEPS / 2 ** (JUDGES + 1):
        raise InputError(
            f"a function of time has a pulse of the width {width:.2g}, and steps that resolve it up to "
            f"t_end = {study.t_end:g} pass the limit of {checks.MAX_STEPS:.0e} a path. Give a wider pulse "
            "of the same area."
        )
    return width * (1 + 1e-6)


def missed_bias(study: Sampled, times: int, h: float) -> np.ndarray:
    """[quantity after time 0]: the bias from the jumps and steep edges in time that lie off the grid of step h."""
    at, effects = np.hstack([own.driving.missed(h) for own in (study, *study.neighbours)])
    saved = study.t_end * (np.arange(1, times + 1) / times)
    of_averages = (study.observed.missed_integral(h, saved) / saved).T.ravel()
    if not len(at):
        return of_averages
    so_far = np.cumsum(np.bincount((at / study.t_end * times).astype(int), effects, times))
    return np.outer(so_far, study.observed.response).ravel() + of_averages
