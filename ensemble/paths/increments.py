"""Brownian increments on a time grid, held a chunk at a time as dW[step, noise, lane]."""

import numpy as np

from ..mathematics.noise import brownian
from ..schemes.solver import Grid
from ..simd.flow import loop, when
from ..simd.lanes import Number, Value
from ..simd.memory import Rows, spans

_CHUNK_BYTES = 24 * 1024  # leaves room for the states in the first-level cache


def chunk_steps(noises: int, lanes: int) -> int:
    """How many steps to draw at a time: a power of two, and at least one pair."""
    fitting = _CHUNK_BYTES // (8 * max(noises, 1) * lanes)
    return max(2, 1 << fitting.bit_length() >> 1)


def draw(dW: np.ndarray, address: tuple[int, int, int], grid: Grid, first: int) -> None:
    """The increments over the steps of `grid` from `first` on."""
    full = len(dW) - 1 if first + len(dW) == grid.steps and grid.last < grid.h else len(dW)
    brownian(dW[:full], address, first, grid.h)
    brownian(dW[full:], address, first + full, grid.last)


def rescale(target: Rows, source: Rows, count: Number, factor: Number = 1.0) -> None:
    """A kernel for target = factor · source."""
    for k in spans(count):
        target[k] = factor * source[k]


def coarsen(coarse: Rows, fine: Rows, steps: Value, row: Number) -> Value:
    """A kernel that sums neighbouring steps, and returns how many that leaves. `coarse` may be `fine`."""
    pairs = steps >> 1
    for n in loop(pairs):
        target, first = coarse + n * row, fine + 2 * n * row
        for k in spans(row):
            target[k] = first[k] + (first + row)[k]
    with when(steps & 1 == 1):
        rescale(coarse + pairs * row, fine + 2 * pairs * row, row)
    return steps - pairs
