"""The settings of the implicit step, and the time grid that it is taken on."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..errors import InputError
from ..noise import clipping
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

    The iteration of an implicit step ends when a sweep of it changes no entry by more than `tolerance` times the
    size of the state. A step that needs more than `max_sweeps` has failed, and so has an explicit step that blows
    up. Then `on_failure` either stops the run ("raise"), or leaves that sample out and counts it ("drop").

    `clipping` is the l in the bound √(2·l·|ln h|·dt) on increments. It depends on the unit of time, and needs
    h < 1. None turns clipping off, and any h will then do.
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
        """For a state of this size: the change that ends the iterations, and the one at which they may stall."""
        return self.tolerance * size, max(self.tolerance, 256 * _EPS) * size

    def bound(self, h: float, noisy: bool) -> float:
        """A, in standard deviations of an increment."""
        if not (noisy and self.clipping):
            return math.inf
        if h >= 1:
            raise InputError(
                f"a step h = {h:g} cannot be used with clipped noise, since the clipping bound vanishes at h = 1. "
                "Turn clipping off, with solver=Solver(clipping=None) or in a study file with clipping = false; "
                "or use h < 1 (levels of 1 and above)."
            )
        return clipping.bound(h, self.clipping)

    def grid(self, t_end: float, h: float, noises: int) -> Grid:
        """The steps from 0 to exactly t_end, with so many noises. A remainder at rounding level is no step."""
        if t_end > h * checks.MAX_STEPS:
            raise InputError(
                f"t_end = {t_end:g} takes {t_end / h:.3g} steps of h = {h:g}, "
                f"above the limit of {checks.MAX_STEPS:.0e} steps a path."
            )
        if math.ceil(t_end / h) * noises > checks.MAX_DRAWS:
            raise InputError(f"steps × noises is above the limit of {checks.MAX_DRAWS:.2e} draws a path.")
        noisy = noises > 0
        steps = round(t_end / h)
        if abs(t_end - steps * h) <= 16 * _EPS * t_end:
            return Grid(steps, h, h, self.bound(h, noisy))
        full = math.floor(t_end / h)
        return Grid(full + 1, h, t_end - full * h, self.bound(h, noisy))


def on_grid(t: float, h: float) -> int | None:
    """The number of the step that starts at t, if one does, to what a sum of many times may have rounded off."""
    number = round(min(t / h, 2.0**62))
    return number if abs(t - number * h) <= max(1e-7 * h, 64 * _EPS * t) else None


def step_number(t_start: object, h: float) -> int:
    if (t := checks.real("t_start", t_start)) < 0:
        raise InputError(f"t_start cannot be negative, but is {t:g}. Steps are numbered from the time 0.")
    if (number := on_grid(t, h)) is None:
        raise InputError(
            f"t_start = {t:.12g} must be a multiple of h = {h:.12g}, since a step's noise follows from its number "
            f"since the time 0. The nearest are {t // h * h:.12g} and {(t // h + 1) * h:.12g}."
        )
    return checks.whole("t_start / h", number, 0, checks.MAX_STEPS)


_DEFAULT = Solver()


def solver_or_default(solver: object) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(f"solver must be an ensemble.Solver, not {checks.shown(solver)}.")
    return solver or _DEFAULT
