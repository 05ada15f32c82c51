"""The expectation study: means of the equation itself, to a tolerance."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

from ...errors import InputError
from ...observables.collection import ObservablesLike
from ...observables.forms import MAX_ENTRIES
from ...paths.control import Control
from ...paths.starts import InitialLike
from ...schemes import SchemeLike
from ...stepping.solver import Solver
from ...systems.base import System
from ...validation import checks
from ..base import SWEEP, Block, Description, Forecast, LargeArray, Outcome, Study
from ..sampled import Sampled
from ..tolerances import Tolerance, checked_tolerance, is_tighter
from .bias import JUDGES
from .derivatives.plan import DERIVED, PARAMETER, VARIABLES, Derivatives, Spacings, varied
from .derivatives.stencils import Parameter, checked_parameters
from .jumps import JUMP_CHECK, ExtrapolatedPair
from .plan import ToTolerance
from .result import require_free_names
from .scale import entry_tolerances
from .survival import SURVIVAL_CURVE, CurveTerm
from .terms import WIDE, Base, TimedPair, coarsest_level, grid_of
from .units import own_solver, with_solver

MAX_MEANS = 10**5  # times × observables
_BLOCKS, _BLOCKS_IF_WIDE = 600, 60  # in a store, roughly


@dataclass(frozen=True, eq=False)
class Expectation(Sampled):
    """E φ(X_t) of the equation itself, at 0 and at `times` equal intervals up to `t_end`.

    It chooses its own steps and samples, so that each mean has a root mean square error of at most `tolerance`:
    its standard error and its estimated bias are each at most tolerance/√2. The result holds `mean`, `mean_se`
    and `bias` over time and observable. If `max_steps` or a limit stops it short, `converged` is false, and a
    note says why. `doubtful` marks a mean whose error bar rests on a handful of samples.

    `tolerance` is one number, or a mapping with one for each observable. It holds for each entry of an array,
    whose results are `mean_<name>`, `mean_se_<name>`, `bias_<name>` and so on. With a `FirstPassage`, `survival`
    is the share of the paths that have not passed.

    `derivatives` lists keys of the system's numbers, as for `Sweep`, or of one entry, as in "field[2]". The result
    then holds `derivative`, `derivative_se` and `derivative_bias` over time, observable and `parameter`, from the
    same samples. A derivative's tolerance is the observable's over the size of the key's value, or over 1 if that
    is 0.

    `observables`, `scheme` and `initial` are as for `Convergence`. A level on which a step fails is too coarse and
    is not used, whatever the solver's `on_failure`. Increments are clipped in a unit of time that the problem
    sets, so neither the answer nor its cost depends on yours.
    """

    kind = "expectation"
    growth = {"tolerance": -1, "max_steps": 1}  # noqa: RUF012
    observables_only = shows_survival = True

    system: System
    t_end: float = 1.0
    tolerance: Tolerance = 1e-3
    observables: ObservablesLike = ("sine",)
    times: int = 1
    seed: int = 0
    max_steps: int | float | None = None  # 1e9 is taken, and kept as an int
    solver: Solver | None = None
    _: KW_ONLY
    scheme: SchemeLike = "midpoint"
    initial: InitialLike | None = None
    derivatives: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_common()
        checks.set_fields(
            self,
            tolerance=checked_tolerance(self.tolerance, self.observed.names),
            times=checks.whole("times, the number of equal intervals,", self.times, 1, MAX_MEANS),
            max_steps=None if self.max_steps is None else checks.whole("max_steps", self.max_steps, 1, 2**62),
        )
        if not self.observed.names:
            raise InputError("an expectation needs observables, such as ['sine'].")
        checks.whole("times × observables", self.times * len(self.observed.names), 1, MAX_MEANS)
        if self.times * (entries := self.observed.count) > MAX_ENTRIES:
            raise InputError(
                f"the observables are too large to hold: {entries:,} real numbers at each of {self.times:,} times "
                f"are above the limit of {MAX_ENTRIES:,} means. Ask for fewer times, or for smaller arrays."
            )
        self._check_derivatives()
        grid_of(self.in_own_unit, self.times, self._first_finest)

    def _check_derivatives(self) -> None:
        checks.set_fields(self, derivatives=tuple(parameter.label for parameter in self._parameters))
        if not self.derivatives:
            require_free_names(self.observed.layout)
            return
        require_free_names(self.observed.layout, VARIABLES, [PARAMETER])
        entries = self._varied(Spacings((0,) * len(self.derivatives))).observed.count
        checks.whole(
            "times × the observables' and their derivatives' entries", self.times * entries, 1, MAX_ENTRIES
        )

    @cached_property
    def _parameters(self) -> tuple[Parameter, ...]:
        return checked_parameters(self, self.derivatives)

    @cached_property
    def _made(self) -> dict[Spacings, Sampled]:
        return {}

    def _varied(self, spacings: Spacings) -> Sampled:
        """The study without `derivatives` that observes their quotients, at these spacings."""
        if spacings not in self._made:
            self._made[spacings] = varied(dataclasses.replace(self, derivatives=()), self._parameters, spacings)
        return self._made[spacings]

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

    def describe(self) -> Description:
        description = super().describe()
        if keys := description[self.kind].pop("derivatives"):  # without any, as release 1.1.0 describes it
            description[self.kind]["derivatives"] = list(keys)
        return description

    def continuing(self, stored: Description) -> Study:
        """No `max_steps` counts as the most. A tighter tolerance may come with any."""
        theirs = stored.get(self.kind, {})
        if theirs and SWEEP not in stored:
            same = theirs.get("observables") == list(self.observed.names)  # or else that is the difference
            tighter = same and is_tighter(self.tolerance, theirs["tolerance"], self.observed.names, self.kind)
            most = self.max_steps if self.max_steps is None or tighter else theirs.get("max_steps")
            stored = {**stored, self.kind: {**theirs, "tolerance": self.tolerance, "max_steps": most}}
        return super().continuing(stored)

    def plan(self, large_arrays: Mapping[str, LargeArray]) -> ToTolerance | Derivatives:
        max_steps = None if self.max_steps is None else int(self.max_steps)
        if not self.derivatives:
            return ToTolerance(self, self.in_own_unit, self.times, self.tolerance, max_steps)

        def begin(spacings: Spacings, tolerance: Tolerance, steps: int | None) -> ToTolerance:
            study = self._varied(spacings)
            return ToTolerance(study, with_solver(study, self._own_solver), self.times, tolerance, steps)

        return Derivatives(self, self._parameters, self.tolerance, max_steps, begin)

    def compute(self, block: Block, control: Control) -> Outcome:
        if block.task[0] == DERIVED:
            return self._varied(block.task[1]).compute(block._replace(task=block.task[2:]), control)
        in_own_unit, paths, level, forced, samples = block.task
        study = self.in_own_unit if in_own_unit else self
        pair = {JUMP_CHECK: ExtrapolatedPair, SURVIVAL_CURVE: CurveTerm}.get(paths, TimedPair)
        term = Base(study, self.times, level, paths) if paths > 0 else pair(study, self.times, level)
        return Outcome(term.compute(forced, samples, control).record())

    def forecast_of(self, steps: float, seconds: float) -> Forecast:
        """For so much work, or as much of it as `max_steps` allows."""
        steps, seconds = min(steps, 1e300), min(seconds, 1e300)
        share = min(1.0, (self.max_steps or 2**62) / max(steps, 1))
        means, arrays = self.times * self.observed.count, self.times * self.observed.layout.array_entries
        journal = _BLOCKS * (160 * means + 350) if arrays < WIDE else _BLOCKS_IF_WIDE * 80 * means + 500 * means
        memory = self.worker_bytes(6 * self.times) + 200 * arrays * self.stepper().group
        return Forecast(round(share * steps), share * seconds, 40_000 + journal, memory)

    def forecast(self) -> Forecast:
        """A guess from the observables' range, made without a step. `pilots.pilot` knows better."""
        spread = float((self.observed.survey.reach / entry_tolerances(self.observed.layout, self.tolerance)).max())
        samples = min(1e6, spread / 4) ** 2 if self.random else 1
        steps = max(samples, 100) * (self.times << self._first_finest)
        return self.forecast_of(steps, steps * self.stepper().step_seconds)
