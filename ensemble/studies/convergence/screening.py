"""Which rungs say something about the order of convergence, and why the others do not."""

import enum

import numpy as np

RESOLVED = 3  # standard errors between a rung and zero
CERTAIN = 5  # and those that it takes behind an unresolved rung
SATURATED = 0.5  # of the states' norm; unrelated states lie √2 norms apart


class Reason(enum.IntEnum):
    """The values of `weak_left_out` and `strong_left_out`."""

    FITTED = 0
    UNRESOLVED = 1
    CHANCE = 2
    ONE_STEP = 3
    SATURATED = 4
    WRONG_EQUATION = 5


EXPLANATIONS = {
    Reason.CHANCE: f"it follows an unresolved rung and is within {CERTAIN} standard errors of zero, so chance "
    "may have lifted it, and it counts as unresolved",
    Reason.ONE_STEP: "h is longer than t_end, so every such level takes one and the same step, of length t_end",
    Reason.SATURATED: "the error has saturated near the size of the orbit, where it no longer follows the step; "
    "use finer levels or a shorter t_end",
    Reason.WRONG_EQUATION: "the scheme converges to another equation, so its error does not vanish with h",
}


def lifted_by_chance(error: np.ndarray, standard_error: np.ndarray, resolved: np.ndarray) -> np.ndarray:
    """Of rungs from coarse to fine, the runs behind an unresolved rung in which none is certain.

    Errors fall faster than their bars. So among rungs lost in noise, those that stand out are those that came
    out too large, and a fit through them is too shallow.
    """
    run = np.cumsum(~resolved)
    certain = resolved & (np.abs(error) > CERTAIN * standard_error)
    return resolved & (run > 0) & ~np.isin(run, run[certain])


def reasons(
    resolved: np.ndarray, chance: np.ndarray, one_step: np.ndarray, saturated: np.ndarray, wrong: np.ndarray | bool
) -> np.ndarray:
    cases = {
        Reason.CHANCE: chance,
        Reason.ONE_STEP: one_step,
        Reason.UNRESOLVED: ~resolved,
        Reason.WRONG_EQUATION: wrong,
        Reason.SATURATED: saturated,
    }
    return np.select(np.broadcast_arrays(*cases.values()), list(cases), Reason.FITTED).astype(np.int8)


def weak_saturated(error: np.ndarray, apart: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """Paths that have come `apart` can still agree in law, unless the error rivals the observable's spread."""
    return apart & (np.abs(error) > spread / 4)
