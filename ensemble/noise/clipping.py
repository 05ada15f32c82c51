"""The clipping of increments at ±A·√dt, with A = √(2·l·|ln h|). A depends on the unit of time."""

import math
from collections.abc import Iterable

#: The share of the noise's variance that clipping may take without a warning.
TOLERATED = 0.01


def bound(h: float, l: float) -> float:
    """A, for a step h < 1."""
    return math.sqrt(2 * l * -math.log(h))


def chance(A: float) -> float:
    """That an increment is clipped."""
    return math.erfc(A / math.sqrt(2))


def _edge(A: float) -> float:
    """2A times the normal density at A."""
    return A * math.sqrt(2 / math.pi) * math.exp(-A * A / 2)


def mean_square_cut(A: float) -> float:
    """E (|z| − A)₊²"""
    return (1 + A * A) * chance(A) - _edge(A) if math.inf > A else 0.0


def lost_variance(A: float) -> float:
    """E (z² − A²)₊, the share of the noise's variance that clipping takes."""
    return (1 - A * A) * chance(A) + _edge(A) if math.inf > A else 0.0


def notes(steps: Iterable[tuple[float, float]]) -> list[str]:
    """A warning, if clipping weakens the noise at one of these (h, A)."""
    losses = [f"{lost:.1%} at h = {h:g}" for h, A in steps if (lost := lost_variance(A)) > TOLERATED]
    if not losses:
        return []
    return [
        f"Clipping: it takes part of the noise's variance ({', '.join(losses)}), so these paths feel a weaker "
        "noise than the system has. Its bound depends on the unit of time, and vanishes at h = 1. Turn it off "
        "with solver=Solver(clipping=None), or in a study file with clipping = false; or take a smaller step."
    ]
