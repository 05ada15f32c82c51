"""The midpoint rule with Ψ taken at the mean X̄ of the two states, and not at X̃, which lies inside the orbit.

    P = Ψ(X̄)/2        X̃ = Xₙ + [P, X̃] + P X̃ P        X̄ = Xₙ + [P, X̃]        Xₙ₊₁ = Xₙ + 2[P, X̃]

Strong order ½, weak order 1, and order 2 without noise. It keeps the orbit and is symmetric, and without noise it
keeps a quadratic energy. It is no Poisson map.
"""

import numpy as np

from ..stepping.iteration import solve, solve_on_lanes
from ..stepping.kernel import Step
from ..stepping.scheme import Extras, Psi, Scheme


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
    return solve(X, lambda mean: psi(mean, dt, dW), extras, at_mean=True)


def kernel(step: Step) -> None:
    solve_on_lanes(step, step.context(), at_mean=True)


ENERGY_MIDPOINT = Scheme(
    "energy-midpoint", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=True, implicit=True
)
