"""Two words that a running block shares with its worker."""

from typing import TypeAlias

import numpy as np

#: Compiled loops end early once control[HALT] is set, and add the steps that they take to control[STEPS].
Control: TypeAlias = np.ndarray
HALT, STEPS = 0, 1


def new_control() -> Control:
    return np.zeros(2, np.int64)
