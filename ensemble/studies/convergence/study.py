"""The convergence study: a ladder of step sizes against a fine reference."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...observables.collection import ObservablesLike
from ...paths.control import Control
from ...paths.starts import InitialLike
from ...schemes import SchemeLike
from ...stepping.solver import Grid, Solver
from ...systems.base import System
from ...validation import checks
from ..base import Block, Forecast, LargeArray, Outcome, Plan
from ..sampled import Sampled
from . import costs
from .ladder import Ladder
from .multilevel import Multilevel
from .plain import Plain

_ESTIMATORS: dict[str, type[Plain] | type[Multilevel]] = {"plain": Plain, "multilevel": Multilevel}


@dataclass(frozen=True, eq=False)
class Convergence(Sampled):
    """Errors at t_end of the steps h = 2⁻ᵏ, for k in `levels`, against the step of level `reference`.

    `observables` holds names ("sine", "energy"), or maps names to functions of states (batch, …) → (batch,).
    The "plain" estimator runs every level on each of `samples` paths, and gives strong and weak errors.
    The "multilevel" one gives weak errors alone, far more cheaply: each pair of neighbouring levels gets
    `samples`, or with `accuracy` only as many as bring every rung to that relative standard error.

    `scheme` is "midpoint", "energy-midpoint", "composed-midpoint", "heun", "lie-heun", or a function
    step(X, psi, dt, dW). `initial` has samples start elsewhere than at the system's state: at an array's states in
    turn, at those of a function (rng, count), or with "orbit" uniformly on its orbit.
    The plain estimator can run the reference level with another `reference_scheme`.
    """

    kind = "convergence"
    growth = {"samples": 1, "accuracy": -1}  # noqa: RUF012

    system: System
    t_end: float = 0.1
    levels: Sequence[int] | NDArray[np.integer] = range(7, 14)
    reference: int = 16
    samples: int | float = 1000  # type: ignore[assignment]  # 1e6 is taken, and kept as an int
    seed: int = 0
    observables: ObservablesLike = ("sine",)
    estimator: Literal["plain", "multilevel"] = "plain"
    accuracy: float | None = None
    solver: Solver | None = None
    _: KW_ONLY
    scheme: SchemeLike = "midpoint"
    reference_scheme: SchemeLike | None = None
    initial: InitialLike | None = None

    def __post_init__(self) -> None:
        self._check_common()
        if arrays := self.observed.layout.arrays:
            raise InputError(
                f"the observable {arrays[0]!r} is complex or an array, but for a ladder it must be real, of the "
                "shape (batch,). Take one real entry of it, or use Trajectories or Expectation."
            )
        checks.set_fields(
            self,
            levels=_checked_levels(self.levels),
            reference=checks.whole("reference", self.reference, -checks.MAX_LEVEL, checks.MAX_LEVEL),
            estimator=checks.choice("estimator", self.estimator, _ESTIMATORS),
            accuracy=None if self.accuracy is None else checks.positive("accuracy", self.accuracy),
        )
        if self.reference <= self.levels[-1]:
            raise InputError(
                f"reference = {self.reference} must be finer than all levels, so above {self.levels[-1]}."
            )
        if self.accuracy is not None and self.accuracy >= 1:
            raise InputError(
                f"accuracy is a relative error, 0.01 for 1%, and must be below 1, not {self.accuracy:g}."
            )
        if self.estimator == "plain" and self.accuracy is not None:
            raise InputError('accuracy needs estimator = "multilevel"; the plain estimator runs all its samples.')
        if self.estimator == "multilevel" and not self.observed.names:
            raise InputError("the multilevel estimator gives weak errors only, so it needs observables.")
        if self.estimator == "multilevel" and self.samples < 4 and self.random:
            raise InputError(f"the multilevel estimator needs at least 4 samples, not {self.samples}.")
        if self.estimator == "multilevel" and self.reference_scheme not in (None, self.scheme):
            raise InputError(
                "the multilevel estimator takes only one scheme, since it sums the differences between levels. "
                'Leave out reference_scheme, or use estimator = "plain".'
            )
        for level in (self.levels[0], self.reference):
            self.grid(level)

    def grid(self, level: int) -> Grid:
        return self.ladder.grid(level)

    @property
    def ladder(self) -> Ladder:
        return Ladder(self, tuple(self.levels), self.reference, self.accuracy)

    def plan(self, large_arrays: Mapping[str, LargeArray]) -> Plan:
        return costs.WithCosts(_ESTIMATORS[self.estimator](self.ladder), self.ladder)

    def compute(self, block: Block, control: Control) -> Outcome:
        if block.task[0] == costs.KEY:
            return Outcome(costs.measure(self.ladder, control, block.task[1]))
        return Outcome(_ESTIMATORS[self.estimator].compute(self.ladder, control, *block.task).record())

    def forecast(self) -> Forecast:
        steps, journal = _ESTIMATORS[self.estimator](self.ladder).extent()
        memory = self.worker_bytes(max(6, len(self.levels) + 1))
        plain = self.estimator == "plain"
        seconds = self.samples * self.ladder.sample_seconds if plain else steps * self.stepper().step_seconds
        return Forecast(steps, seconds, 40_000 + journal, memory, self.accuracy is not None)


def _checked_levels(levels: object) -> tuple[int, ...]:
    if isinstance(levels, str | Mapping) or not isinstance(levels, Iterable) or getattr(levels, "ndim", 1) != 1:
        raise InputError(f"levels must be a list of whole numbers such as [7, 8, 9], not {checks.shown(levels)}.")
    limit = checks.MAX_LEVEL
    values = sorted(
        checks.whole("an entry k of levels, whose step is 2^-k,", k, -limit, limit) for k in islice(levels, 100)
    )
    if not values:
        raise InputError("levels is empty; give at least one, such as [7, 8, 9].")
    if len(set(values)) < len(values):
        raise InputError(f"levels names a level twice: {values}.")
    return tuple(values)
