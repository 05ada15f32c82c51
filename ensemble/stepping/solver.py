"""The settings of the implicit step, and the time grid that it is taken on."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..errors import InputError
from ..validation import checks

_EPS = 2.0**-52
#: A path has blown up once an entry is so many times the size of its state at the start.
BLOWN_UP = 1e6


class Grid(NamedTuple):
    """Steps of length h, of which the last has length `last` ≤ h. Increments are clipped at ±bound·√dt."""

    steps: int
    h: float
    last: float
    bound: float


@dataclass(frozen=True)
class Solver:
    """How each step is solved.

    Sweeps stop when none changes an entry by more than `tolerance` times the size of the state. A step that needs
    more than `max_sweeps` has failed, and so has an explicit step that blows up. Then `on_failure` either stops
    the run ("raise"), or leaves that sample out and counts it ("drop").

    `clipping` is the l in the bound √(2·l·|ln h|·dt) on increments. None turns clipping off.
    """

    tolerance: float = 1e-15
    max_sweeps: int = 100
    clipping: float | None = 2.0
    on_failure: Literal["raise", "drop"] = "raise"

    def __post_init__(self) -> None:
        off = (
            self.clipping is None
            or self.clipping is False
            or (isinstance(self.clipping, float) and self.clipping == math.inf)
        )
        checks.set_fields(
            self,
            tolerance=checks.positive("tolerance", self.tolerance),
            max_sweeps=checks.whole("max_sweeps", self.max_sweeps, 1, 10**6),
            clipping=None if off else checks.positive("clipping", self.clipping),
            on_failure=checks.choice("on_failure", self.on_failure, ("raise", "drop")),
        )
        if self.tolerance >= 1:
            raise InputError(f"tolerance is relative to the state and must be below 1, not {self.tolerance}.")

    def thresholds(self, size: float) -> tuple[float, float]:
        """For a state of this size: the change that ends the sweeps, and the one at which they may stall."""
        return self.tolerance * size, max(self.tolerance, 256 * _EPS) * size

    def bound(self, h: float, noisy: bool) -> float:
        """A, in standard deviations of an increment."""
        if noisy and h >= 1:
            raise InputError(
                f"a step h = {h:g} cannot be used with noise, since the clipping bound vanishes at h = 1. "
                "Use h < 1 (levels of 1 and above)."
            )
        return math.sqrt(2 * self.clipping * -math.log(h)) if noisy and self.clipping else math.inf

    def grid(self, t_end: float, h: float, noisy: bool) -> Grid:
        """The steps that end exactly at t_end. A remainder at rounding level is no step."""
        if t_end > h * checks.MAX_STEPS:
            raise InputError(
                f"t_end = {t_end:g} takes {t_end / h:.3g} steps of h = {h:g}, "
                f"above the limit of {checks.MAX_STEPS:.0e} steps a path."
            )
        steps = round(t_end / h)
        if abs(t_end - steps * h) <= 16 * _EPS * t_end:
            return Grid(steps, h, h, self.bound(h, noisy))
        full = math.floor(t_end / h)
        return Grid(full + 1, h, t_end - full * h, self.bound(h, noisy))


def solver_or_default(solver: Any) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(f"solver must be an ensemble.Solver, not {checks.shown(solver)}.")
    return solver or Solver()
