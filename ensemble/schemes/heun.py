"""Heun's explicit method.

    K = [Ψ(X), X]        X⁺ = X + ½ (K + [Ψ(X + K), X + K])

The second Ψ is that of the step's end. Strong order ½, weak order 1, and order 2 without noise. It keeps linear
invariants only, and leaves the orbit.
"""

import numpy as np

from ..stepping.kernel import Step
from ..stepping.scheme import Extras, Psi, Scheme


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
    bracket = extras.algebra.bracket
    K = bracket(psi(X, dt, dW, at=0.0), X)
    return X + (K + bracket(psi(X + K, dt, dW, at=1.0), X + K)) / 2


def kernel(step: Step) -> None:
    x, half_way, y, move = step.x, step.state(), step.state(), step.half_move(step.context(at=0.0))
    move(half_way, x, x)  # X + K/2
    for i in step.entries():
        y[i] = 2.0 * half_way[i] - x[i]
    if step.driven:
        move = step.half_move(step.context(at=1.0))
    move(x, half_way, y)
    step.require_bounded()


HEUN = Scheme("heun", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=False, cost=0.4)
