"""Seven midpoint steps, of which step j takes aⱼ dt and aⱼ ΔW + bⱼ √dt η, with a fair sign η for each noise.

The substeps trace a path whose bridge has the moments of a Brownian one, and their cubic errors cancel. With
Bⱼ = b₁ + … + bⱼ, the coefficients solve Σ aⱼ = 1, Σ aⱼ³ = 0, Σ aⱼ bⱼ² = 0,

    Σ aⱼ (Bⱼ₋₁ + Bⱼ)/2 = 1/√8        Σ aⱼ (Bⱼ₋₁² + Bⱼ₋₁Bⱼ + Bⱼ²)/3 = 1/6.

Strong order ½, and order 4 without noise. Weak order 2, also for noises that do not commute; that is measured, and
not proved. It keeps the orbit, and is a Poisson map.
"""

import math

import numpy as np

from ..simd.flow import loop
from ..simd.lanes import intrinsic, sqrt
from ..simd.memory import stack
from ..stepping.iteration import solve_on_lanes
from ..stepping.kernel import Step
from ..stepping.scheme import Extras, Psi, Scheme
from . import midpoint

_A = (0.42, -0.59739521618684066, 0.43628817986511361)
_B = (0.06, 0.17822598509499107, 0.20007123725635741)
A, B = (*_A, 0.48221407264345411, *_A[::-1]), (*_B, 0.0, *(-b for b in _B[::-1]))
#: The middle of each substep, as a fraction of the step.
MIDDLES = tuple(sum(A[:j]) + A[j] / 2 for j in range(len(A)))


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
    for a, b, at in zip(A, B, MIDDLES, strict=True):
        X = midpoint.step(X, psi, a * dt, a * dW + b * math.sqrt(dt) * extras.signs, extras, at)
    return X


def kernel(step: Step) -> None:
    a, b, dW = stack(len(A)), stack(len(B)), step.space.reserve(step.noises)
    for j in range(len(A)):
        a[j], b[j] = A[j], B[j] * sqrt(step.dt)
    for j in loop(len(A)):
        for k in step.space.entries(step.noises):
            dW[k] = a[j] * step.dW[k] + b[j] * intrinsic("copysign", 1.0, step.signs[k])
        solve_on_lanes(step, step.context_among(MIDDLES, j)._replace(dt=a[j] * step.dt, dW=dW))


COMPOSED = Scheme(
    "composed-midpoint",
    step,
    kernel,
    weak_order=2,
    order_without_noise=4,
    keeps_orbit=True,
    cost=7.0,
    signed=True,
    implicit=True,
)
