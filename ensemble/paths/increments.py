"""Brownian increments on a time grid, held a chunk at a time as dW[step, noise, lane]."""

import numpy as np

from ..mathematics.noise import brownian
from ..schemes.solver import Grid
from ..simd.jit import entry
from ..simd.lanes import WIDTH, lanes_of, opaque, view

_CHUNK_BYTES = 24 * 1024  # leaves room for the states in the first-level cache


def chunk_steps(noises: int, lanes: int) -> int:
    """How many steps to draw at a time: a power of two, and at least one pair."""
    fitting = _CHUNK_BYTES // (8 * max(noises, 1) * lanes)
    return max(2, 1 << fitting.bit_length() >> 1)


@entry
def draw(dW: np.ndarray, address: tuple[int, int, int], grid: Grid, first: int) -> None:
    """The increments over the steps of `grid` from `first` on."""
    full = len(dW) - 1 if first + len(dW) == grid.steps and grid.last < grid.h else len(dW)
    brownian(dW[:full], address, first, grid.h)
    if full < len(dW):
        brownian(dW[full:], address, first + full, grid.last)


_as_numbers, _as_vectors = view(lanes_of(1)), view(lanes_of(WIDTH))


@entry
def add(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """total = a + b, for single steps [noise, lane]. `total` may be a or b."""
    vectors = total.size // WIDTH
    for i in range(vectors):
        _as_vectors(total)[i] = _as_vectors(a)[i] + _as_vectors(b)[i]
    for i in range(vectors * WIDTH, total.size):
        _as_numbers(total)[i] = _as_numbers(a)[i] + _as_numbers(b)[i]


@entry
def rescale(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """target = factor · source. `target` may be `source`."""
    for i in range(target.size):
        _as_numbers(target)[i] = factor * _as_numbers(source)[i]


@entry
def coarsen(coarse: np.ndarray, fine: np.ndarray) -> int:
    """Sum neighbouring steps, and return how many that leaves. `coarse` may be the start of `fine`."""
    pairs, row = len(fine) // 2, fine.shape[1] * fine.shape[2]
    if row % WIDTH:
        for n in range(pairs):
            add(coarse[n], fine[2 * n], fine[2 * n + 1])
    else:
        target, source, vectors = _as_vectors(coarse), _as_vectors(fine), row // WIDTH
        for _ in range(pairs):
            i = 0
            while i < vectors:  # not to be unrolled: a row is too short to pay for the set-up
                target[i] = source[i] + (source + vectors)[i]
                i = opaque(i + 1)
            target, source = target + vectors, source + 2 * vectors
    if len(fine) % 2:
        rescale(coarse[pairs], fine[2 * pairs], 1.0)
    return len(fine) - pairs
