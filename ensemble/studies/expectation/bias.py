"""The bias that is left beyond the finest level, judged from the last three differences between levels.

If differences shrink by the factor r from pair to pair, those still to come sum to r/(1 − r) times the last.
One of them may be small by chance, where it changes sign, so each of the three is carried forward on its own.
"""

import math
from typing import NamedTuple

import numpy as np

JUDGES = 3
# The slowest decay that is believed of the earlier two differences, and of the last two.
_SLOWEST = (2**-0.5, 0.9)


class Bias(NamedTuple):
    parts: np.ndarray  # [pair, quantity]: the bias by each of the last pairs
    least: np.ndarray  # [quantity]: what it is at least, whatever chance has done to the differences
    rate: np.ndarray  # [quantity]: r

    @property
    def size(self) -> np.ndarray:
        return self.parts.max(axis=0)


def weights(rate: np.ndarray | float, pairs: int, beyond: int) -> np.ndarray:
    """[pair, …]: from the last differences to the bias of a level that lies so many `beyond` the last pair."""
    return np.array([rate ** (pairs - k + beyond) / (1 - rate) for k in range(pairs)])


def judge(difference: np.ndarray, error: np.ndarray, rounding: np.ndarray, order: int, beyond: int) -> Bias:
    """From at least one difference[pair, quantity] with its standard error, for a scheme of this order."""
    size, error = np.abs(difference[-JUDGES:]), error[-JUDGES:]
    z = math.sqrt(2 * math.log(100 * size.shape[1]))  # chance seldom lifts any of the quantities so far
    doubt = np.hypot(error, rounding)
    resolved = size > z * doubt
    rate = np.full(size.shape[1], 2.0**-order)
    for k, slowest in zip(range(len(size) - 1, 0, -1), _SLOWEST[::-1], strict=False):
        measured = (size[k] - doubt[k]) / np.maximum(size[k - 1] + doubt[k - 1], 1e-300)
        rate = np.maximum(rate, np.where(resolved[k], np.minimum(measured, slowest), 0))

    carried = weights(rate, len(size), beyond)
    parts = carried * (size + error)
    if len(size) == JUDGES:
        # The last is the dearest to resolve. Two bounds are enough to rule out a change of sign.
        parts[-1] = np.where(size[-1] > z * error[-1], carried[-1] * size[-1], 0)
    return Bias(parts, (carried * (size - z * error)).max(axis=0), rate)
