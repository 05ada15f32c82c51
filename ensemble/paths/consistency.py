"""Trying a user's scheme before any work: what it gives, and whether it solves the Stratonovich equation.

A consistent step agrees with Heun's in its mean up to o(dt), and in its noise up to o(√dt). A scheme that does not
converges all the same, at the usual rates, to another equation: Euler–Maruyama to Itô's. So a ladder against its
own fine steps cannot tell.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.packings import Packing
from ..schemes import HEUN
from ..simd.blas import blas_threads
from ..stepping.interpreter import Interpreter
from ..validation.functions import generic
from .steppers import Stepper

_ENTRIES = 2**20  # in a batch
_ROUNDING = 1e-13
_SHRINK = 16  # from one dt to the next


class _StandIn(NamedTuple):
    """A made-up Ψ for a driven system, whose own may vanish or fail at a fixed time. It changes within a step."""

    packing: Packing
    noises: int
    noisy: bool
    direction: np.ndarray  # a matrix of the size 1
    size: float  # of the states
    unit: float  # of time

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float) -> np.ndarray:
        amounts = dt / self.unit + dW @ generic(dW.shape[1]) / math.sqrt(self.unit * max(dW.shape[1], 1))
        turn = (
            self.direction + self.packing.algebra.bracket(np.broadcast_to(self.direction, Y.shape), Y) / self.size
        )
        return (1 + t / self.unit) / 16 * amounts.reshape(-1, *[1] * (Y.ndim - 1)) * turn

    def split(
        self, X: np.ndarray, dt: float, dW: np.ndarray, step: Callable[[np.ndarray], np.ndarray], t: float
    ) -> np.ndarray:
        return step(X)


def _step(by: Interpreter, size: float, X: np.ndarray, t: float, dt: float, signs: np.ndarray) -> np.ndarray:
    sizes = np.full(len(X), max(size, np.abs(X).max()))
    with blas_threads(1), np.errstate(all="ignore"):
        return by.step(X.copy(), t, dt, math.sqrt(dt) * signs, np.ones_like(signs), sizes)[0]


def _probes(stepper: Stepper, count: int) -> np.ndarray:
    return stepper.system.matrices((stepper.starts or stepper.system).probes[:count])


def _signs(count: int, noises: int) -> np.ndarray:
    """Rows of ±1. With a power of two above the noises, columns are orthogonal and means of squares exact."""
    if count <= noises:
        return np.random.default_rng(0).choice([-1.0, 1.0], (count, noises))
    return (-1.0) ** np.bitwise_count(np.arange(count)[:, None] & np.arange(1, noises + 1))


def _strengths(stepper: Stepper, X: np.ndarray, t: float) -> tuple[float, float]:
    """The largest entries of Ψ's drift and of its noise."""
    with blas_threads(1), np.errstate(all="ignore"):
        kicks = _signs(len(X), stepper.noises)
        drift, noise = (
            np.abs(np.nan_to_num(stepper.system.psi(X, dt, dW, t))).max()
            for dt, dW in ((1.0, 0 * kicks), (0.0, kicks))
        )
    return drift, noise


def _small_step(stepper: Stepper, X: np.ndarray, t: float = 0.0, longest: float = 1e200) -> float:
    """A power of two for which Ψ is about 1/100 at most."""
    drift, noise = _strengths(stepper, X, t)
    rate = max(100 * X.shape[-1] * drift, (100 * X.shape[-1] * noise) ** 2, 1 / longest)
    return 2.0 ** -math.ceil(math.log2(rate))


def trial_steps(stepper: Stepper, name: str) -> np.ndarray:
    """What the scheme adds to some fixed states in one step, by which a store knows it."""
    system, X, by = stepper.system, _probes(stepper, 4), stepper.in_numpy
    if system.driven:
        dt, size = 2.0**-4, float(np.linalg.norm(X[-1], axis=(-2, -1)).max()) or 1.0
        with contextlib.suppress(InputError):  # it need not be defined at the time 0
            dt = 64 * _small_step(stepper, X, longest=dt / 64)
        by = by._replace(system=_StandIn(system.packing, system.noises, system.noisy, X[-1] / size, size, dt))
    else:
        dt = 64 * _small_step(stepper, X)
    signs = _signs(len(X), stepper.noises)
    whole, part = (_step(by, system.size, X[some], 0.0, dt, signs[some]) for some in (slice(4), slice(1, 3)))
    if not np.isfinite(whole[0]).all():
        raise InputError(f"{name} blows up or gives NaN in a single short step from the initial state.")
    if np.abs(np.nan_to_num(part - whole[1:3])).max() > 1e-11 * np.abs(X).max():
        raise InputError(
            f"{name} gives a state another step in another batch. It must not be random, and must treat each "
            "state along the first axis on its own."
        )
    return np.nan_to_num(whole)


def wrong_terms(stepper: Stepper, span: tuple[float, float]) -> str:
    """The part of the equation that the scheme gets wrong, "drift" or "noise", or "" if neither.

    A driven system is tried where in the span its drift is strongest, and where its noise is.
    """
    if not stepper.system.driven:
        return _wrong_terms_at(stepper, 0.0, 1e200)
    driving, probes = stepper.system.driving(*span), _probes(stepper, 3)
    times = driving.telling_times
    strongest = np.argmax([_strengths(stepper, probes, t) for t in times], axis=0)
    longest = min(span[1] - span[0], driving.narrowest()) / 64
    return next(filter(None, (_wrong_terms_at(stepper, times[k], longest) for k in np.unique(strongest))), "")


def _wrong_terms_at(stepper: Stepper, t: float, longest: float) -> str:
    system, noises = stepper.system, stepper.noises
    heun, probes = Stepper(system, stepper.solver, HEUN, compiled=False), _probes(stepper, 3)
    count = max(1, min(1 << noises.bit_length(), _ENTRIES // (2 * probes.size)))
    signs = np.tile(np.concatenate([_signs(count, noises), -_signs(count, noises)]), (len(probes), 1))
    X, dt = np.repeat(probes, 2 * count, axis=0), _small_step(stepper, probes, t, longest)
    defects: dict[str, list[float]] = {"noise": [], "drift": []}
    before = 0.0
    for _ in range(12):
        own, known = (_step(by.in_numpy, system.size, X, t, dt, signs) for by in (stepper, heun))
        gap = np.nan_to_num(own - known)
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
