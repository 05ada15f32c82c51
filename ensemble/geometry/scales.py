"""Units for quantities so large or so small that their powers would be no doubles."""

import numpy as np

_ORDINARY = 120  # sizes between 2⁻¹²⁰ and 2¹²⁰ have the unit 1


def exponent_of(size: np.ndarray | float) -> np.ndarray:
    """log₂ of the unit for quantities of this size."""
    exponent = np.frexp(size)[1].astype(np.int64)
    return np.where(np.abs(exponent) > _ORDINARY, exponent, 0)
