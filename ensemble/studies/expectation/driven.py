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
    width = study.driving.narrowest(_FAINT)
    if study.t_end > width * checks.MAX_STEPS / 2 ** (JUDGES + 1):
        raise InputError(
            f"the system has a pulse of the width {width:.2g}, and steps that resolve it up to "
            f"t_end = {study.t_end:g} pass the limit of {checks.MAX_STEPS:.0e} a path. Give a wider pulse "
            "of the same area."
        )
    return width * (1 + 1e-6)


def missed_bias(study: Sampled, times: int, h: float) -> np.ndarray:
    """[quantity after time 0]: the bias from the jumps and steep edges in time that lie off the grid of step h."""
    at, effects = np.hstack([own.driving.missed(h) for own in (study, *study.neighbours)])
    if not len(at):
        return np.zeros(times * study.observed.count)
    so_far = np.cumsum(np.bincount((at / study.t_end * times).astype(int), effects, times))
    return np.outer(so_far, study.observed.response).ravel()
