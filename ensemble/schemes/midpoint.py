"""The isospectral midpoint rule.

    Ψ    = Ψ(X̃)
    Xₙ   = (I − Ψ/2) X̃ (I + Ψ/2)      solved by  X̃ ← Xₙ + [Ψ/2, X̃] + (Ψ/2) X̃ (Ψ/2)
    Xₙ₊₁ = Xₙ + [Ψ, X̃]

Strong order ½, weak order 1, and order 2 without noise. It keeps the orbit, and is a Poisson map.
"""

import numpy as np

from ..stepping.iteration import solve, solve_on_lanes
from ..stepping.kernel import Step
from ..stepping.predictor import Predictor
from ..stepping.scheme import Extras, Psi, Scheme


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras, at: float = 0.5) -> np.ndarray:
    return solve(X, lambda Y: psi(Y, dt, dW, at), extras)


def kernel(step: Step) -> None:
    solve_on_lanes(step, step.context(), Predictor(step) if step.stretch > 1 else None)


MIDPOINT = Scheme(
    "midpoint", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=True, implicit=True, predicts=True
)
