"""Who draws from which stream of the noise counter. These numbers are part of what a seed gives."""

import math

#: Ladders and single paths share theirs, so a trajectory at the reference step is the ladder's reference.
PATHS = 0
VORTICITY, CLIP_EFFECTS, STEP_CHECK, PASSAGES = 1, 2, 3, 4


def _level(h: float) -> int:
    """A number from 2 to 255 that rises by one when h is halved."""
    mantissa, exponent = math.frexp(h)
    return min(255, max(2, 64 - exponent + (mantissa**2 <= 0.5)))


def of_pair(fine_h: float, forced: bool) -> int:
    """For the paths of a pair of levels."""
    return 3 * _level(fine_h) + forced


def of_jumps(fine_h: float) -> int:
    """For the choice of the increments that forced paths draw from beyond their bound."""
    return 3 * _level(fine_h) + 2


def of_signs(h: float) -> int:
    """For the signs η on one level of a ladder, or on a single path."""
    return 1024 + _level(h)


def of_base(h: float) -> int:
    """For the paths of an expectation's base level."""
    return 1280 + _level(h)


def of_base_signs(h: float) -> int:
    return 1536 + _level(h)


def of_shifts(h: float) -> int:
    """For the shifts of the lattices on a base level."""
    return 1792 + _level(h)


def of_pair_signs(fine_h: float, forced: bool, on_fine: bool) -> int:
    return 2048 + 2 * of_pair(fine_h, forced) + on_fine


def of_starts(stream: int) -> int:
    """For the starts on the orbit of the paths that draw from `stream`."""
    return 4096 + stream


def of_equilibrium(halvings: int) -> int:
    """For an equilibrium's paths, once their steps have been halved so often. The next three are for signs."""
    return 2**15 + 4 * halvings
