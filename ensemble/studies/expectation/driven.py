"""What an expectation must allow for in a driven system, where levels can all miss the same thing, and agree."""

import numpy as np

from ..sampled import Sampled

#: Pulses that together move a state by less than this share of its size are left to `missed_bias`.
_FAINT = 1e-4


def pulse_step(study: Sampled) -> float:
    """The longest step that meets every pulse."""
    return study.driving.narrowest(_FAINT) * (1 + 1e-6)


def missed_bias(study: Sampled, times: int, h: float) -> np.ndarray:
    """[quantity after time 0]: the bias from the jumps and steep edges in time that lie off the grid of step h."""
    at, effects = study.driving.missed(h)
    if not len(at):
        return np.zeros(times * study.observed.count)
    so_far = np.cumsum(np.bincount((at / study.t_end * times).astype(int), effects, times))
    return np.outer(so_far, np.fmax(study.observed.sensitivity, study.observed.survey.reach / 2)).ravel()
