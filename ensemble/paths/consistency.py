"""Trying a user's scheme before any work: what it gives, and whether it solves the Stratonovich equation.

A consistent step agrees with Heun's in its mean up to o(dt), and in its noise up to o(√dt). A scheme that does not
converges all the same, at the usual rates, to another equation: Euler–Maruyama to Itô's. So a ladder against its
own fine steps cannot tell.
"""

import math

import numpy as np

from ..errors import InputError
from ..schemes import HEUN
from ..simd.blas import blas_threads
from .steppers import Stepper

_ENTRIES = 2**20  # in a batch
_ROUNDING = 1e-13
_SHRINK = 16  # from one dt to the next


def _step(stepper: Stepper, X: np.ndarray, dt: float, signs: np.ndarray) -> np.ndarray:
    sizes = np.full(len(X), max(stepper.system.size, np.abs(X).max()))
    with blas_threads(1), np.errstate(all="ignore"):
        return stepper.in_numpy.step(X.copy(), 0.0, dt, math.sqrt(dt) * signs, np.ones_like(signs), sizes)[0]


def _probes(stepper: Stepper, count: int) -> np.ndarray:
    return stepper.system.matrices((stepper.starts or stepper.system).probes[:count])


def _signs(count: int, noises: int) -> np.ndarray:
    """Rows of ±1. With a power of two above the noises, columns are orthogonal and means of squares exact."""
    if count <= noises:
        return np.random.default_rng(0).choice([-1.0, 1.0], (count, noises))
    return (-1.0) ** np.bitwise_count(np.arange(count)[:, None] & np.arange(1, noises + 1))


def _small_step(stepper: Stepper, X: np.ndarray) -> float:
    """A power of two for which Ψ is about 1/100 at most."""
    system = stepper.system
    with blas_threads(1), np.errstate(all="ignore"):
        kicks = _signs(len(X), stepper.noises)
        drift, noise = (
            np.abs(np.nan_to_num(system.psi(X, *each))).max() for each in ((1.0, 0 * kicks), (0.0, kicks))
        )
    rate = max(100 * X.shape[-1] * drift, (100 * X.shape[-1] * noise) ** 2, 1e-200)
    return 2.0 ** -math.ceil(math.log2(rate))


def trial_steps(stepper: Stepper, name: str) -> np.ndarray:
    """What the scheme adds to some fixed states in one step, by which a store knows it."""
    X = _probes(stepper, 4)
    dt, signs = 64 * _small_step(stepper, X), _signs(len(X), stepper.noises)
    whole, part = _step(stepper, X, dt, signs), _step(stepper, X[1:3], dt, signs[1:3])
    if not np.isfinite(whole[0]).all():
        raise InputError(f"{name} blows up or gives NaN in a single short step from the initial state.")
    if np.abs(np.nan_to_num(part - whole[1:3])).max() > 1e-11 * np.abs(X).max():
        raise InputError(
            f"{name} gives a state another step in another batch. It must not be random, and must treat each "
            "state along the first axis on its own."
        )
    return np.nan_to_num(whole)


def wrong_terms(stepper: Stepper) -> str:
    """The part of the equation that the scheme gets wrong, "drift" or "noise", or "" if neither."""
    system, noises = stepper.system, stepper.noises
    heun, probes = Stepper(system, stepper.solver, HEUN, compiled=False), _probes(stepper, 3)
    count = max(1, min(1 << noises.bit_length(), _ENTRIES // (2 * probes.size)))
    signs = np.tile(np.concatenate([_signs(count, noises), -_signs(count, noises)]), (len(probes), 1))
    X, dt = np.repeat(probes, 2 * count, axis=0), _small_step(stepper, probes)
    defects: dict[str, list[float]] = {"noise": [], "drift": []}
    before = 0.0
    for _ in range(12):
        gap = np.nan_to_num(_step(stepper, X, dt, signs) - _step(heun, X, dt, signs))
        plus, minus = np.moveaxis(gap.reshape(len(probes), 2, count, -1), 1, 0)
        # Less its term in dt², in which any two schemes may differ. It would hide Itô's term of a weak noise.
        even, before = (plus + minus - before / _SHRINK**2) / 2, plus + minus
        # With too few rows for exact means, their scatter hides a defect of its own size.
        scatter = 0 if count > noises else 4 * even.std(axis=1).max() / math.sqrt(max(count - 1, 1))
        found = {"noise": np.abs(plus - minus).max(), "drift": np.abs(even.mean(axis=1)).max() - scatter}
        visible = {term: size for term, size in found.items() if size > _ROUNDING * np.abs(probes).max()}
        if not visible:
            break
        for term, size in visible.items():
            defects[term].append(size / (dt if term == "drift" else math.sqrt(dt)))
        dt /= _SHRINK
    return next((term for term, rates in defects.items() if len(rates) > 1 and rates[-1] > rates[-2] / 2), "")
