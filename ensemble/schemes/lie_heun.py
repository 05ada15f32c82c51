"""Heun's method on the group.

    Y = e^Ψ(X) X e^−Ψ(X)        X⁺ = e^Ω X e^−Ω,  Ω = ½ (Ψ(X) + Ψ(Y))

The second Ψ is that of the step's end. Strong order ½, weak order 1, and order 2 without noise. It is explicit and
keeps the orbit, but is no Poisson map.
"""

import numpy as np

from ..geometry.algebras import Algebra, product
from ..simd.flow import loop, scope
from ..simd.lanes import WORD, across, convert, every, maximum, where
from ..simd.memory import Rows
from ..stepping.kernel import Step
from ..stepping.scheme import Extras, Psi, Scheme

_MAX_ANGLE = 1e4  # of Ω, by a bound on its norm; a step that turns further has failed
_NEGLIGIBLE = 2.0**-60  # a term of the series, against the state: what is cut off must not add up over long runs


def _turned(X: np.ndarray, omega: np.ndarray, algebra: Algebra) -> np.ndarray:
    """With E = e^Ω − I, which keeps its digits when Ω is small, this is X + E X + X E* + E X E*."""
    sane = np.abs(algebra.turning_part(omega)).max(axis=(-1, -2), keepdims=True) * algebra.order < _MAX_ANGLE
    E = algebra.expm1(np.where(sane, omega, 0))
    EX = product(E, X)
    return np.where(sane, X + (EX - algebra.adjoint(EX) + product(EX, algebra.adjoint(E))), np.nan)


def step(X: np.ndarray, psi: Psi, dt: float, dW: np.ndarray, extras: Extras) -> np.ndarray:
    first, algebra = psi(X, dt, dW, at=0.0), extras.algebra
    return _turned(X, (first + psi(_turned(X, first, algebra), dt, dW, at=1.0)) / 2, algebra)


def _turn(step: Step, y: Rows, omega: Rows) -> None:
    """y ← y + [Ω, y] + ½ [Ω, [Ω, y]] + …, with Ω split into pieces of norm below 1."""
    term, total, arithmetic = step.state(), step.state(), step.arithmetic
    angle = step.packing.algebra.order * arithmetic.largest_turn(omega)
    step.require(angle < _MAX_ANGLE)
    pieces = convert(across(maximum, where(step.failed, 0.0, angle)), WORD) + 1
    for _ in loop(pieces):
        for i in step.entries():
            term[i], total[i] = y[i], 0.0
        with scope() as leave:
            for k in loop(1, 40):
                step.bracket(term, omega, term)
                factor = 1.0 / (k * pieces)
                for i in step.entries():
                    term[i] *= factor
                    total[i] += term[i]
                leave(every((arithmetic.largest(term) <= _NEGLIGIBLE * arithmetic.size) | step.failed))
        for i in step.entries():
            y[i] += total[i]


def kernel(step: Step) -> None:
    x, y, p, omega = step.x, step.state(), step.state(), step.state()
    at_both_ends = None if step.driven else step.half_psi(step.context())
    step.space.copy(y, x, step.packing.size)
    for stage in loop(2):
        half_psi = at_both_ends or step.half_psi(step.context_among((0.0, 1.0), stage))
        half_psi(y, p)
        for i in step.entries():
            omega[i], y[i] = p[i] + where(stage == 0, p[i], 0.5 * omega[i]), x[i]
        _turn(step, y, omega)
    step.space.copy(x, y, step.packing.size)


LIE_HEUN = Scheme("lie-heun", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=True, cost=2.0)
