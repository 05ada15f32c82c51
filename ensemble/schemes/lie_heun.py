"""Heun's method on the group.

    Y = e^Ψ(X) X e^−Ψ(X)        X⁺ = e^Ω X e^−Ω,  Ω = ½ (Ψ(X) + Ψ(Y))

The second Ψ is that of the step's end. Strong order ½, weak order 1, and order 2 without noise. It is explicit and
keeps the orbit, but is no Poisson map.
"""

import numpy as np

from ..geometry.algebras import Algebra, product
from ..simd.flow import loop
from ..simd.lanes import where
from ..stepping.kernel import Step
from ..stepping.scheme import Extras, Psi, Scheme

_MAX_ANGLE = 1e4  # of Ω, by a bound on its norm; a step that turns further has failed


def _turned(X: np.ndarray, omega: np.ndarray, algebra: Algebra) -> np.ndarray:
    """With E = e^Ω − I, which keeps its digits when Ω is small, this is X + E X + X E* + E X E*."""
    sane = np.abs(algebra.turning_part(omega)).max(axis=(-1, -2), keepdims=True) * algebra.order < _MAX_ANGLE
    E = algebra.expm1(np.where(sane, omega, 0))
    EX = product(E, X)
    return np.where(sane, X + (EX - algebra.adjoint(EX) + product(EX, algebra.adjoint(E))), np.nan)


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
    first, algebra = psi(X, dt, dW, at=0.0), extras.algebra
    return _turned(X, (first + psi(_turned(X, first, algebra), dt, dW, at=1.0)) / 2, algebra)


def kernel(step: Step) -> None:
    arithmetic, x, y, p, omega = step.arithmetic, step.x, step.state(), step.state(), step.state()
    at_both_ends = None if step.driven else step.half_psi(step.context())
    for stage in loop(2):  # written once: the first goes from X to Y, and the second from X to X⁺
        half_psi = at_both_ends or step.half_psi(step.context_among((0.0, 1.0), stage))
        half_psi(y.otherwise(stage == 0, x), p)
        for i in step.entries():
            omega[i] = p[i] + where(stage == 0, p[i], 0.5 * omega[i])
        step.require(step.packing.algebra.order * arithmetic.largest_turn(omega) < _MAX_ANGLE)
        arithmetic.turning(omega, step.number, step.failed)(x.otherwise(stage == 0, y), x)


LIE_HEUN = Scheme("lie-heun", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=True, cost=2.0)
