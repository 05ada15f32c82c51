"""What a step reads: its time, its length, its increments and signs, and the system's inputs at that time."""

from typing import NamedTuple

import numpy as np

from ..simd.lanes import Number, Value, known, where
from ..simd.memory import Rows, record_type

#: One call of a step function takes `steps` steps of length dt, from the step number `first` of a grid of
#: spacing h. dW[step, noise, lane] is clipped, and `signs` is like it. `timetable` is the grid's `Timetable`.
STEPS = record_type(first=int, steps=int, h=float, dt=float, dW=np.ndarray, signs=np.ndarray, timetable=np.ndarray)
#: A step function takes (its constants, its workspace, STEPS, the carry), and advances the carry.
SIGNATURE = (np.ndarray, np.ndarray, STEPS, np.ndarray)

_INWARD = 2.0**-50


class Context(NamedTuple):
    """What Ψ is evaluated with, while a kernel is written. A scheme may change dt and dW for a substep."""

    t: Value
    dt: Number
    dW: Rows
    inputs: Rows  # the system's `Inputs` at t, the same for all lanes


def time_in_step(start: Number, dt: Number, at: Number) -> Number:
    """The time start + at·dt, in NumPy or in a kernel.

    The step's two ends are moved inward by a few last bits. A jump in time that lies on the grid then belongs to
    neither of the steps beside it, however the times were rounded.
    """
    if known(at):
        return (start + at * dt) * (1 + _INWARD * ((at == 0) * 1.0 - (at == 1)))
    return (start + at * dt) * where(at == 0.0, 1 + _INWARD, where(at == 1.0, 1 - _INWARD, 1.0))
