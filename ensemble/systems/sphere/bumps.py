"""A round bump on the sphere, such as a mountain or a cloud of a tracer."""

import numpy as np
import scipy.special

from ...errors import InputError
from ...validation import checks
from . import grids


def bump(n: int, place: object) -> np.ndarray:
    """exp(−(distance/radius)²) less its mean, for a `place` (latitude, longitude, radius) in degrees.

    The distance is the chord, which keeps the field smooth at the antipode.
    """
    n = checks.whole("n", n, 2, checks.MAX_MATRIX)
    latitude, longitude, radius = checks.vector("bump", place, 3, "latitude, longitude and radius")
    if abs(latitude) > 90:
        raise InputError(f"a bump's latitude comes first, and must lie from −90 to 90, not at {latitude:g}.")
    if radius < 180 / n:
        raise InputError(
            f"a bump's radius must be at least {180 / n:.3g}° to be resolved at n = {n}, not {radius:g}°."
        )
    rings = 2 * n + 8
    z, east = scipy.special.roots_legendre(rings)[0][:, None], np.arange(2 * rings) * 180 / rings
    centre = np.radians(latitude)
    cosine = z * np.sin(centre) + np.sqrt(1 - z * z) * np.cos(centre) * np.cos(np.radians(east - longitude))
    values = np.exp(-2 * (1 - cosine) / np.radians(radius) ** 2)
    return grids.matrices(n, values[None], np.degrees(np.arcsin(z[:, 0])), east)[0][0]
