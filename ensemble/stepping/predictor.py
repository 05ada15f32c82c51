"""A first guess of the midpoint from the steps before, for large matrices without noise.

Along a smooth path δ = X̃ − X is smooth too. Newton's backward series continues it, δₙ₊₁ ≈ δₙ + ∇δₙ + ∇²δₙ + …, and
each term gains what an iteration would, without a product. The iterations that follow are checked as ever.

The guess decides last bits, and checkpoints hold the state alone. So the series starts afresh at each multiple of
`Packing.stretch` steps, and checkpoints lie on those.
"""

from ..simd.flow import Cell, when
from ..simd.lanes import Number, Value, peak, where
from ..simd.memory import Rows
from .kernel import Step

_TERMS = 6
_FALLING = 0.25  # the series ends before a term that is more than this part of the one before


class Predictor:
    """The differences stay in the workspace between calls, with the number and length of the next step."""

    def __init__(self, step: Step) -> None:
        self._step, reserve = step, step.space.lasting
        self._differences = [reserve(step.packing.size) for _ in range(_TERMS)]
        self._sizes, self._awaited = reserve(_TERMS), reserve(3)
        number, dt, held = (self._awaited[k] for k in range(3))
        goes_on = (number == step.number) & (dt == step.dt) & (step.number % step.stretch != 0)
        self._held = where(goes_on, held, 0.0)

    def guess(self, y: Rows) -> tuple[Value, Value]:
        """Write y if that gains more than the opening iterations would. Returns whether, and the last term."""
        step, sizes = self._step, self._sizes
        used, last = [self._held > 0.0], sizes[0]
        for j in range(1, _TERMS):
            used.append(used[-1] & (self._held > float(j)) & (sizes[j] <= _FALLING * sizes[j - 1]))
            last = where(used[j], sizes[j], last)
        with when(used[1]):
            for k in step.entries():
                total: Number = 0.0
                for wanted, difference in zip(used[::-1], self._differences[::-1], strict=True):
                    total = where(wanted, difference[k], 0.0) + total
                y[k] = step.x[k] + total
        return used[1], where(used[1], last, 0.0)

    def learn(self) -> None:
        """From the last iteration of this step."""
        step = self._step
        sizes = [Cell(0.0, step.space.width) for _ in range(_TERMS)]
        for k, new, weight in step.arithmetic.increments():
            for difference, size in zip(self._differences, sizes, strict=True):
                size.value, difference[k], new = peak(size.value, weight * new), new, new - difference[k]
        for j, size in enumerate(sizes):
            self._sizes[j] = step.space.by_sample(peak, size.value)
        self._awaited[0], self._awaited[1], self._awaited[2] = step.number + 1, step.dt, self._held + 1.0
