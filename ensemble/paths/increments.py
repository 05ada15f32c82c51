"""Brownian increments on a time grid, held a chunk at a time as dW[step, noise, lane]."""

import numpy as np

from ..noise.draws import brownian
from ..simd.flow import loop, when
from ..simd.lanes import Number, Value
from ..simd.memory import Rows, Span, spans
from ..simd.target import WIDTH
from ..stepping.solver import Grid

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


def _sum(first: Rows, count: int, row: Number, k: Span) -> Value:
    """Pairs, then pairs of pairs, so that a sum does not depend on the levels that lie between."""
    if count == 1:
        return first[k]
    return _sum(first, count // 2, row, k) + _sum(first + count // 2 * row, count // 2, row, k)


def coarsen(coarse: Rows, fine: Rows, steps: Value, row: Number, by: int = 2) -> Value:
    """A kernel that sums neighbouring steps, and returns how many that leaves. `coarse` may be `fine`.

    Only with `by` = 2 may a step be left over.
    """
    whole = steps // by
    for n in loop(whole):
        for k in spans(row, 2 * WIDTH, WIDTH):
            (coarse + n * row)[k] = _sum(fine + by * n * row, by, row, k)
    if by > 2:
        return whole
    with when(steps & 1 == 1):
        rescale(coarse + whole * row, fine + 2 * whole * row, row)
    return steps - whole
