"""The fixed-point iteration of the implicit schemes, in NumPy and on lanes.

    X̃ ← Xₙ + [P, X̃] + P X̃ P        and at its end        Xₙ₊₁ = Xₙ + 2[P, X̃]

P is Ψ/2 at X̃, or `at_mean` at the mean of the two states, X̄ = Xₙ + [P, X̃].
"""

import math
from collections.abc import Callable

import numpy as np

from ..geometry.algebras import product
from ..geometry.packings import FULL, LAZY, Limits
from ..simd.flow import Cell, loop, scope, when
from ..simd.lanes import Number, Value, all_within, convert, every, minimum, where
from ..simd.memory import stack
from .context import Context
from .kernel import Step
from .predictor import Predictor
from .scheme import Extras

_DIVERGED = 1e20  # times the change at which iterations may stall: millions of times the state itself
_ITERATIONS_BEFORE_STALL = 6


def solve(
    X: np.ndarray, psi: Callable[[np.ndarray], np.ndarray], extras: Extras, at_mean: bool = False
) -> np.ndarray:
    """Xₙ₊₁, or NaN. A sample stops iterating when it has converged, so it does not depend on its neighbours."""
    per_sample = (len(X),) + (1,) * (X.ndim - 1)
    iterating, converged = np.ones(len(X), bool), np.zeros(len(X), bool)
    Y, mean, previous, algebra = X, X, np.full(len(X), np.inf), extras.algebra
    for _ in range(extras.max_iterations):
        P = psi(mean if at_mean else Y) / 2
        PY = product(P, Y)
        commutator = PY - algebra.adjoint(PY)
        Z = X + (commutator + product(PY, P))

        change = algebra.relative_change(Y, Z, P, extras.sizes)
        converged |= (change <= extras.tolerance) | ((change >= previous) & (change <= extras.stall))
        iterating &= ~converged & (change < _DIVERGED * extras.stall)
        if not iterating.any():
            break
        Y, previous = np.where(iterating.reshape(per_sample), Z, Y), change
        if at_mean:
            mean = np.where(iterating.reshape(per_sample), X + commutator, mean)
    return np.where(converged.reshape(per_sample), X + 2 * algebra.bracket(P, Z), np.nan)


def solve_on_lanes(
    step: Step, context: Context, predictor: Predictor | None = None, at_mean: bool = False
) -> None:
    """Takes `step.x` to Xₙ₊₁. The lanes iterate until all have converged."""
    arithmetic, x, y, p = step.arithmetic, step.x, step.state(), step.state()
    half_psi, mean = step.half_psi(context), step.state() if at_mean else None

    def iterate(mode: Number) -> Value:
        half_psi(mean or y, p, mode)
        return arithmetic.iterate_at_mean(x, y, p, mode, mean) if mean else arithmetic.iterate(x, y, p, mode)

    predicted, last_term = predictor.guess(y) if predictor else (convert(False), 0.0)
    with when(~predicted):
        arithmetic.guess(y, x)
    if mean:
        arithmetic.guess(mean, x)
    if arithmetic.in_registers:
        for mode in () if not at_mean and step.guessed(context, y) else step.opening:
            iterate(mode)
        with scope() as leave:
            check = _Check(step, leave)
            for count in loop(len(step.opening) + 1, 2**62):
                check(iterate(FULL), count, count == check.patience)
    else:
        _iterate_in_one_loop(step, iterate, predicted, last_term)
    # Residuals follow the place in a stretch, so each stretch makes up for them at other places.
    number = step.number + step.number // step.stretch if predictor else step.number
    limits = Limits(step.relative_tolerance, step.relative_stall, step.max_iterations, step.failed)
    if (solved := arithmetic.step_passive(x, y, p, predicted, limits, number)) is not None:
        step.require(solved)
    if predictor:
        predictor.learn()
    arithmetic.finish(x, y, p, number)


def _iterate_in_one_loop(
    step: Step, iterate: Callable[[Number], Value], predicted: Value, last_term: Number
) -> None:
    """A long iteration is written once, to stay in cache. One that cannot be the last need not renew P Y P."""
    opening = sum(mode << 3 * k for k, mode in enumerate(step.opening))  # three bits each; then 0, FULL
    modes, unchecked = Cell(where(predicted, 0, opening)), where(predicted, 0, len(step.opening))
    before, first_slow = Cell(last_term, step.x.lanes), Cell(True)
    with scope() as leave:
        check = _Check(step, leave)
        for count in loop(1, 2**62):
            mode, modes.value = modes.value & 7, modes.value >> 3
            change = iterate(mode)
            with when((mode == FULL) & (count > unchecked)):
                check(change, count, first_slow.value)
                first_slow.value &= count < check.patience
                near = every(change * (change / before.value) <= 2 * check.tolerance)
                quick = every(change < 0.1 * before.value) & (count + 1 < step.max_iterations)
                modes.value = where(quick & ~near, LAZY, FULL)
            before.value = change


class _Check:
    """Ends the iteration once each sample has met the tolerance or stalled at rounding level, or at the limit."""

    def __init__(self, step: Step, leave: Callable[..., None]) -> None:
        self._step, self._leave, self._slow = step, leave, stack(2, step.x.lanes)
        size = step.arithmetic.size
        self.tolerance, self._stall = step.relative_tolerance * size, step.relative_stall * size
        self.patience = minimum(_ITERATIONS_BEFORE_STALL, step.max_iterations)

    def __call__(self, change: Value, count: Value, first_slow: Value) -> None:
        step = self._step
        self._leave(all_within(change, self.tolerance), likely=step.arithmetic.in_registers or None)
        with when(count >= self.patience):
            kept = self._slow.hidden()  # what only a slow step needs stays out of the registers
            limit, previous = where(first_slow, self.tolerance, kept[0]), where(first_slow, math.inf, kept[1])
            kept[0] = limit = where((change >= previous) & (change <= self._stall), self._stall, limit)
            kept[1], settled = change, (change <= limit) | step.failed
            with when(count == step.max_iterations):
                step.require(settled)
            self._leave(every(settled) | (count == step.max_iterations))
