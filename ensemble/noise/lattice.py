"""Brownian increments from a randomly shifted lattice rule: many paths that together cover the law evenly.

Point i is i·z/POINTS + shift, modulo 1. With a uniform shift each point is uniform, so each path has the law of
any other, and the mean over a lattice is unbiased. Lattices with shifts of their own are independent samples.

Box–Muller turns pairs of coordinates into normals. The first of these, which the rule spreads best, drive the
slowest modes of the Brownian motions.
"""

import functools

import numpy as np

from ..simd import elementary
from ..simd.compiler import Compiled, once
from ..simd.flow import loop
from ..simd.lanes import Value, intrinsic, maximum, sqrt
from ..simd.memory import Rows, spans
from .draws import normals

POINTS = 1024
# z, chosen component by component among the odd numbers not yet taken, to minimise the sum over the points of
# Πⱼ (1 + 2π² wⱼ B₂(xⱼ)), with Bernoulli's polynomial and the weights wⱼ = ½ (1 + ⌊j/2⌋)^−1.5 for j from 0.
_GENERATOR = (
    1, 275, 167, 403, 317, 301, 495, 381, 481, 451, 37, 245, 507, 371, 293, 395, 143, 471, 65, 223, 413, 117, 257,
    417, 463, 113, 425, 213, 411, 155, 349, 483, 87, 45, 97, 67, 163, 251, 259, 465, 49, 289, 427, 89, 193, 457,
    331, 229, 263, 509, 85, 139, 145, 343, 133, 51, 81, 365, 211, 47, 111, 435, 359, 15, 175, 63, 135, 247, 231,
    323, 363, 487, 357, 215, 153, 477, 191, 419, 11, 407, 479, 99, 379, 283, 159, 17, 7, 181, 355, 183, 61, 161,
    373, 225, 195, 387, 203, 29, 393, 103, 337, 313, 93, 385, 503, 295, 53, 35, 267, 261, 171, 141, 505, 9, 485,
    467, 31, 19, 459, 157, 279, 399, 287, 209, 23, 239, 469, 391,
)  # fmt: skip
MAX_DRAWS = len(_GENERATOR)  # steps × noises


@functools.cache
def _points() -> np.ndarray:
    return np.outer(_GENERATOR, np.arange(POINTS)) % POINTS / POINTS


@functools.cache
def _modes(steps: int) -> np.ndarray:
    """An orthogonal matrix [step, mode]: the increments of a random walk's principal components."""
    odd = 2 * np.arange(steps) + 1
    return 2 / np.sqrt(2 * steps + 1) * np.cos(np.outer(odd, odd) * np.pi / (4 * steps + 2))


def increments(seed: int, stream: int, lattices: range, steps: int, noises: int, h: float) -> np.ndarray:
    """dW[step, noise, path], with POINTS paths for each of the lattices."""
    from scipy.special import ndtr

    draws = steps * noises + steps * noises % 2
    shifts, z = ndtr(normals(seed, stream, lattices, draws)), np.empty((draws, len(lattices) * POINTS))
    _box_muller()(z, _points(), shifts, draws, len(lattices))
    return (np.sqrt(h) * _modes(steps) @ z[: steps * noises].reshape(steps, -1)).reshape(steps, noises, -1)


@once
def _box_muller() -> Compiled:
    def kernel(z: Rows, points: Rows, shifts: Rows, draws: Value, lattices: Value) -> None:
        for draw in loop(0, draws, 2):
            for lattice in loop(lattices):
                first, second = (draw + j for j in range(2))
                for k in spans(POINTS):
                    u, v = ((points + j * POINTS)[k] + shifts[j * lattices + lattice] for j in (first, second))
                    folded = 2.0 * abs(u - intrinsic("rint", u))  # periodic in u, as a lattice rule needs
                    radius = sqrt(-2.0 * elementary.log(maximum(folded, 2.0**-53)))
                    for j, wave in ((first, elementary.cos), (second, elementary.sin)):
                        (z + (j * lattices + lattice) * POINTS)[k] = radius * wave(2 * np.pi * v)

    return Compiled("the lattice rule", (np.ndarray, np.ndarray, np.ndarray, int, int), kernel)
