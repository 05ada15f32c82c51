"""The isospectral midpoint rule.

    Ψ    = Ψ(X̃)
    Xₙ   = (I − Ψ/2) X̃ (I + Ψ/2)      solved by  X̃ ← Xₙ + [Ψ/2, X̃] + (Ψ/2) X̃ (Ψ/2)
    Xₙ₊₁ = Xₙ + [Ψ, X̃]

Strong order ½, weak order 1, and order 2 without noise. It keeps the orbit, and is a Poisson map.
"""

import math
from collections.abc import Callable

import numpy as np

from ..geometry.algebras import adjoint, bracket, product
from ..geometry.packings import FULL, LAZY
from ..simd.flow import Cell, loop, scope, when
from ..simd.lanes import Number, Value, all_within, convert, every, minimum, where
from ..simd.memory import Rows, stack
from ..stepping.kernel import Step
from ..stepping.predictor import Predictor
from ..stepping.scheme import Extras, Psi, Scheme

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


def advance(step: Step, dt: Number, dW: Rows, predictor: Predictor | None = None) -> None:
    """On lanes, which sweep until all have converged."""
    arithmetic, x, y, p = step.arithmetic, step.x, step.state(), step.state()
    half_psi = step.half_psi(dt, dW)

    def sweep(mode: Number) -> Value:
        half_psi(y, p, mode)
        return arithmetic.sweep(x, y, p, mode)

    predicted, last_term = predictor.guess(y) if predictor else (convert(False), 0.0)
    with when(~predicted):
        step.space.copy(y, x, step.packing.size)
    if arithmetic.in_registers:
        for mode in () if step.guessed(dt, dW, y) else step.opening:
            sweep(mode)
        with scope() as leave:
            check = _Check(step, leave)
            for count in loop(len(step.opening) + 1, 2**62):
                check(sweep(FULL), count, count == check.patience)
    else:
        _sweep_in_one_loop(step, sweep, predicted, last_term)
    if predictor:
        predictor.learn()
    # Residuals follow the place in a stretch, so each stretch makes up for them at other places.
    arithmetic.finish(x, y, p, step.number + step.number // step.stretch if predictor else step.number)


def _sweep_in_one_loop(step: Step, sweep: Callable[[Number], Value], predicted: Value, last_term: Number) -> None:
    """A long sweep is written once, to stay in cache. One that cannot be the last need not renew P Y P."""
    opening = sum(mode << 3 * k for k, mode in enumerate(step.opening))  # three bits each; then 0, FULL
    modes, unchecked = Cell(where(predicted, 0, opening)), where(predicted, 0, len(step.opening))
    before, first_slow = Cell(last_term, step.x.lanes), Cell(True)
    with scope() as leave:
        check = _Check(step, leave)
        for count in loop(1, 2**62):
            mode, modes.value = modes.value & 7, modes.value >> 3
            change = sweep(mode)
            with when((mode == FULL) & (count > unchecked)):
                check(change, count, first_slow.value)
                first_slow.value &= count < check.patience
                near = every(change * (change / before.value) <= 2 * check.tolerance)
                quick = every(change < 0.1 * before.value) & (count + 1 < step.max_sweeps)
                modes.value = where(quick & ~near, LAZY, FULL)
            before.value = change


class _Check:
    """Leaves the sweeps once each sample has met the tolerance or stalled at rounding level, or none are left."""

    def __init__(self, step: Step, leave: Callable[..., None]) -> None:
        self._step, self._leave, self._slow = step, leave, stack(2, step.x.lanes)
        self.tolerance, self._stall = step.relative_tolerance * step.size, step.relative_stall * step.size
        self.patience = minimum(_SWEEPS_BEFORE_STALL, step.max_sweeps)

    def __call__(self, change: Value, count: Value, first_slow: Value) -> None:
        step = self._step
        self._leave(all_within(change, self.tolerance), likely=step.arithmetic.in_registers or None)
        with when(count >= self.patience):
            kept = self._slow.hidden()  # what only a slow step needs stays out of the registers
            limit, previous = where(first_slow, self.tolerance, kept[0]), where(first_slow, math.inf, kept[1])
            kept[0] = limit = where((change >= previous) & (change <= self._stall), self._stall, limit)
            kept[1], settled = change, (change <= limit) | step.failed
            with when(count == step.max_sweeps):
                step.require(settled)
            self._leave(every(settled) | (count == step.max_sweeps))


def kernel(step: Step) -> None:
    advance(step, step.dt, step.dW, Predictor(step) if step.stretch > 1 else None)


MIDPOINT = Scheme(
    "midpoint", step, kernel, weak_order=1, order_without_noise=2, keeps_orbit=True, implicit=True, predicts=True
)
