"""The isospectral midpoint rule.

    Ψ    = Ψ(X̃)
    Xₙ   = (I − Ψ/2) X̃ (I + Ψ/2)      solved by  X̃ ← Xₙ + [Ψ/2, X̃] + (Ψ/2) X̃ (Ψ/2)
    Xₙ₊₁ = Xₙ + [Ψ, X̃]

Strong order ½, weak order 1, and order 2 without noise. It keeps the orbit, and is a Poisson map.
"""

import math

import numpy as np

from ..mathematics.algebras import adjoint, bracket, product
from ..packings import FULL
from ..simd.flow import Cell, loop, scope, when
from ..simd.lanes import Number, every, minimum, where
from ..simd.memory import Rows, stack
from .base import Extras, Psi, Scheme
from .kernel import Step

_DIVERGED = 1e20  # times the change at which sweeps may stall: millions of times the state itself
_SWEEPS_BEFORE_STALL = 6


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
    """A sample stops sweeping when it has converged, so its result does not depend on its neighbours."""
    per_sample = (len(X),) + (1,) * (X.ndim - 1)
    sweeping, converged = np.ones(len(X), bool), np.zeros(len(X), bool)
    Y, previous = X, np.inf
    for _ in range(extras.max_sweeps):
        P = psi(Y, dt, dW) / 2
        PY = product(P, Y)
        Z = X + (PY - adjoint(PY) + product(PY, P))

        change = np.abs(Z - Y).reshape(len(X), -1).max(axis=1)
        converged |= (change <= extras.tolerance) | ((change >= previous) & (change <= extras.stall))
        sweeping &= ~converged & (change < _DIVERGED * extras.stall)
        if not sweeping.any():
            break
        Y, previous = np.where(sweeping.reshape(per_sample), Z, Y), change
    return np.where(converged.reshape(per_sample), X + 2 * bracket(P, Z), np.nan)


def advance(step: Step, dt: Number, dW: Rows) -> None:
    """On lanes, which sweep until all have converged. A short sweep is written out for each of its first uses."""
    arithmetic, x, y, p = step.arithmetic, step.x, step.state(), step.state()
    half_psi, opening = step.half_psi(dt, dW), step.opening
    tolerance, stall = step.relative_tolerance * step.size, step.relative_stall * step.size
    slow = stack(2, x.lanes)  # each sample's limit, and its change in the sweep before
    patience = minimum(_SWEEPS_BEFORE_STALL, step.max_sweeps)

    step.space.copy(y, x, step.packing.size)
    for mode in opening if arithmetic.in_registers and not step.guessed(dt, dW, y) else ():
        half_psi(y, p, mode)
        arithmetic.sweep(x, y, p, mode)
    modes = Cell(sum(mode << 2 * k for k, mode in enumerate(opening)))
    with scope() as leave:
        for count in loop(len(opening) * arithmetic.in_registers + 1, 2**62):
            mode, modes.value = FULL if arithmetic.in_registers else modes.value & 3, modes.value >> 2
            half_psi(y, p, mode)
            change = arithmetic.sweep(x, y, p, mode)
            leave(every(change <= tolerance) & (count > len(opening)), likely=arithmetic.in_registers or None)
            with when(count >= patience):
                kept = slow.hidden()  # what only a slow step needs stays out of the registers
                limit, previous = where(count == patience, tolerance, kept[0]), kept[1]
                previous = where(count == patience, math.inf, previous)
                kept[0] = limit = where((change >= previous) & (change <= stall), stall, limit)
                kept[1], settled = change, (change <= limit) | step.failed
                with when(count == step.max_sweeps):
                    step.require(settled)
                leave(every(settled) | (count == step.max_sweeps))
    arithmetic.finish(x, y, p, step.number)


def kernel(step: Step) -> None:
    advance(step, step.dt, step.dW)


MIDPOINT = Scheme("midpoint", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=True, implicit=True)
