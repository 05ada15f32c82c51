"""How often increments are clipped, and roughly what that does to a path."""

import math
from collections.abc import Sequence

import numpy as np

from ..noise import clipping, streams
from ..noise.draws import normals
from ..simd.blas import blas_threads
from ..stepping.solver import Grid
from ..systems.base import System
from .starts import Starts


def clips_per_path(grid: Grid, noises: int) -> float:
    """The expected number of clipped increments."""
    return grid.steps * noises * clipping.chance(grid.bound)


def noise_moves(system: System, X: np.ndarray, dW: np.ndarray, t: float) -> np.ndarray:
    """What the increments dW[batch, noise] do to matrices X[batch, …] at the time t, to first order."""

    def kicked(Y: np.ndarray) -> np.ndarray:
        psi = system.psi(Y, 0.0, dW, t)
        return Y + (psi @ Y - Y @ psi)

    return system.split(X, 0.0, dW, kicked, t) - X  # a split step has noises of its own


def mean_square_effect(
    system: System, grids: Sequence[Grid], t_end: float, starts: Starts | None = None
) -> np.ndarray:
    """The part of each grid's squared strong error that clips cause, were the state to stay near its start.

    A clip cuts (|z| − A)·√dt off an increment, and so moves the state by that times [∇Hᵢ*, X].
    """
    if not system.noisy or math.isinf(grids[0].bound):
        return np.zeros(len(grids))
    count = min(64, max(1, 2**16 // system.initial.size))
    X = system.matrices(starts(range(count)) if starts else np.repeat(system.initial[None], count, axis=0))
    with blas_threads(1):
        moved = noise_moves(system, X, normals(0, streams.CLIP_EFFECTS, range(count), system.noises).T, t_end / 2)
        rate = system.metric * (system.packing.pack(moved) ** 2).sum() / count
    return t_end * rate * np.array([clipping.mean_square_cut(grid.bound) for grid in grids])
