"""The expectation study: means of the equation itself, to a tolerance."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

from ...errors import InputError
from ...observables.collection import ObservablesLike
from ...paths.control import Control
from ...paths.starts import InitialLike
from ...schemes import SchemeLike
from ...stepping.solver import Solver
from ...systems.base import System
from ...validation import checks
from ..base import Block, Description, Forecast, LargeArray, Outcome, Study
from ..sampled import Sampled
from .bias import JUDGES
from .jumps import JUMP_CHECK, ExtrapolatedPair
from .plan import ToTolerance
from .result import require_free_names
from .terms import Base, TimedPair, coarsest_level, grid_of
from .units import own_solver, with_solver

MAX_MEANS = 10**5  # times × observables
_BLOCKS = 600  # in a store, roughly


@dataclass(frozen=True, eq=False)
class Expectation(Sampled):
    """E φ(X_t) of the equation itself, at 0 and at `times` equal intervals up to `t_end`.

    It chooses its own steps and samples, so that each mean has a root mean square error of at most `tolerance`:
    its standard error and its estimated bias are each at most tolerance/√2. The result holds `mean`, `mean_se`
    and `bias` over time and observable. If `max_steps` or a limit stops it short, `converged` is false, and a
    note says why. `doubtful` marks a mean whose error bar rests on a handful of samples.

    `observables`, `scheme` and `initial` are as for `Convergence`. A level on which a step fails is too coarse and
    is not used, whatever the solver's `on_failure`. Increments are clipped in a unit of time that the problem
    sets, so neither the answer nor its cost depends on yours.
    """

    kind = "expectation"
    growth = {"tolerance": -1, "max_steps": 1}  # noqa: RUF012
    observables_only = True

    system: System
    t_end: float = 1.0
    tolerance: float = 1e-3
    observables: ObservablesLike = ("sine",)
    times: int = 1
    seed: int = 0
    max_steps: int | float | None = None  # 1e9 is taken, and kept as an int
    solver: Solver | None = None
    _: KW_ONLY
    scheme: SchemeLike = "midpoint"
    initial: InitialLike | None = None

    def __post_init__(self) -> None:
        self._check_common()
        checks.set_fields(
            self,
            tolerance=checks.positive("tolerance", self.tolerance),
            times=checks.whole("times, the number of equal intervals,", self.times, 1, MAX_MEANS),
            max_steps=None if self.max_steps is None else checks.whole("max_steps", self.max_steps, 1, 2**62),
        )
        if not self.observed.names:
            raise InputError("an expectation needs observables, such as ['sine'].")
        checks.whole("times × observables", self.times * self.observed.count, 1, MAX_MEANS)
        require_free_names(self.observed.layout)
        grid_of(self.in_own_unit, self.times, self._first_finest)

    @cached_property
    def _own_solver(self) -> Solver:
        return own_solver(self)

    @property
    def in_own_unit(self) -> Sampled:
        """The study as it takes its steps."""
        return with_solver(self, self._own_solver)

    @property
    def _first_finest(self) -> int:
        """The level that every run reaches."""
        return coarsest_level(self.in_own_unit, self.times) + JUDGES

    def continuing(self, stored: Description) -> Study:
        """No `max_steps` counts as the most. A tighter tolerance may come with any."""
        theirs = stored.get(self.kind, {})
        if theirs and (self.max_steps is None or self.tolerance < theirs.get("tolerance", 0)):
            stored = {**stored, self.kind: {**theirs, "max_steps": self.max_steps}}
        return super().continuing(stored)

    def plan(self, large_arrays: Mapping[str, LargeArray]) -> ToTolerance:
        max_steps = None if self.max_steps is None else int(self.max_steps)
        return ToTolerance(self, self.in_own_unit, self.times, self.tolerance, max_steps)

    def compute(self, block: Block, control: Control) -> Outcome:
        in_own_unit, paths, level, forced, samples = block.task
        study = self.in_own_unit if in_own_unit else self
        pair = ExtrapolatedPair if paths == JUMP_CHECK else TimedPair
        term = Base(study, self.times, level, paths) if paths > 0 else pair(study, self.times, level)
        return Outcome(term.compute(forced, samples, control).record())

    def forecast_of(self, steps: float, seconds: float) -> Forecast:
        """For so much work, or as much of it as `max_steps` allows."""
        steps, seconds = min(steps, 1e300), min(seconds, 1e300)
        share = min(1.0, (self.max_steps or 2**62) / max(steps, 1))
        journal = _BLOCKS * (160 * self.times * self.observed.count + 350)
        return Forecast(round(share * steps), share * seconds, 40_000 + journal, self.worker_bytes(6 * self.times))

    def forecast(self) -> Forecast:
        """A guess from the observables' range, made without a step. `pilots.pilot` knows better."""
        spread = float(self.observed.survey.reach.max()) / 4
        samples = min(1e6, spread / self.tolerance) ** 2 if self.random else 1
        steps = max(samples, 100) * (self.times << self._first_finest)
        return self.forecast_of(steps, steps * self.stepper().step_seconds)
