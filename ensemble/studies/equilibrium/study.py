"""The equilibrium study: means under the stationary law of the equation itself, to a tolerance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...observables.collection import ObservablesLike
from ...paths.control import Control
from ...paths.coupled import SUBSTEPS
from ...paths.starts import InitialLike
from ...schemes import SchemeLike
from ...stepping.solver import Solver
from ...systems.base import System, require_system
from ...validation import checks
from ..base import SWEEP, Block, Description, Forecast, LargeArray, Outcome, Study
from ..sampled import Sampled
from ..tolerances import Tolerance, checked_tolerance, is_tighter, tolerance_of
from . import law, result, segments
from .plan import Goal, ToEquilibrium
from .quantities import DerivedLike, Quantities
from .sizes import Sizes
from .steps import Lags, Steps, first_steps
from .sums import Columns

MAX_CORRELATIONS = 10**5  # lags × entries
_LONGEST_LAG = 2**30  # steps
_TRIAL_STARTS = range(8)


@dataclass(frozen=True, eq=False)
class Equilibrium(Sampled):
    """Means of `observables` in the long run, each with a root mean square error of at most `tolerance`.

    It chooses the burn-in, the length and number of its paths, and their steps, and extrapolates to h = 0. The
    result holds `mean`, `mean_se`, `bias`, `variance`, `variance_se` and `correlation_time` over the observables.
    If the paths do not forget their starts, or `max_steps` ends them first, `converged` is false, and a note says
    what was seen.

    tolerance: one number for all observables, or a mapping from names, which may be those of derived quantities.
        What it does not name still gets its error bar.
    derived: maps names to functions of the means, such as {"spread": lambda m: m["x2"] - m["x"] ** 2}, or lists
        some of "specific-heat", "susceptibility" and "binder". Gives `derived`, `derived_se` and `derived_bias`.
    lags: (longest, count) gives `correlation` and `correlation_se` at 0 and at `count` equal intervals.
    initial: the starts, as for `Convergence`. By default half of the paths start at the system's state, and half
        anywhere on its orbit.

    A step that fails is too long, and all steps are then halved, whatever the solver's `on_failure`.
    """

    kind = "equilibrium"
    growth = {"tolerance": -1, "max_steps": 1}  # noqa: RUF012

    system: System
    tolerance: Tolerance = 1e-2
    observables: ObservablesLike = ("energy",)
    derived: DerivedLike = ()
    lags: Sequence[float] | None = None
    seed: int = 0
    max_steps: int | float | None = None  # 1e9 is taken, and kept as an int
    _: KW_ONLY
    scheme: SchemeLike = "midpoint"
    initial: InitialLike | None = None
    solver: Solver | None = None

    def __post_init__(self) -> None:
        law.require_stationary_law(require_system(self.system))
        self._check_common()
        self._check_observables()
        checks.set_fields(
            self,
            tolerance=checked_tolerance(self.tolerance, self._names, every=False),
            derived=self.quantities.derived,
            lags=None if self._lags is None else tuple(self._lags),
            max_steps=None if self.max_steps is None else checks.whole("max_steps", self.max_steps, 1, 2**62),
        )
        if self._lags and self._lags.longest > _LONGEST_LAG * self.first_steps.h:
            raise InputError(
                f"the longest of the lags, {self._lags.longest:g}, is over {_LONGEST_LAG:.0e} steps of "
                f"h = {self.first_steps.h:.3g}. Give it in the system's unit of time."
            )

    def _check_observables(self) -> None:
        if not self.observed.names:
            raise InputError("an equilibrium needs observables, such as ['energy'].")
        if self.observed.tracker:
            raise InputError(
                "an equilibrium takes functions of the state, and no observable along the path: it averages over "
                "time by itself. Give the function alone, or use Expectation for a passage or a finite time."
            )
        if timed := self.observed.of_time:
            raise InputError(
                f"the observable {timed[0]!r} depends on time, so it has no mean in equilibrium. Leave out its "
                "argument t, or use Expectation."
            )
        result.require_free_names(self.observed.layout)

    @property
    def span(self) -> tuple[float, float]:
        """Nothing here depends on time."""
        return 0.0, 1.0

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.system, self.observed, self.derived, self.starts)

    @cached_property
    def _lags(self) -> Lags | None:
        if self.lags is None:
            return None
        if (
            isinstance(self.lags, str)
            or not isinstance(self.lags, Sequence | np.ndarray)
            or np.size(self.lags) != 2
        ):
            raise InputError(f"lags must be (longest, count), such as (10.0, 50), not {checks.shown(self.lags)}.")
        longest = checks.positive("the longest of the lags", self.lags[0])
        count = checks.whole("the count of lags", self.lags[1], 1, MAX_CORRELATIONS)
        checks.whole("lags × the entries of the observables", count * self.observed.count, 1, MAX_CORRELATIONS)
        return Lags(longest, count)

    @property
    def _names(self) -> tuple[str, ...]:
        return *self.observed.names, *self.quantities.derived

    def _by_name(self, tolerance: Tolerance) -> Mapping[str, float]:
        """One number is for the observables alone: a derived quantity has a scale of its own."""
        return tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(self.observed.names, tolerance)

    @cached_property
    def _tolerances(self) -> np.ndarray:
        quantities, layout = self.quantities, self.observed.layout
        given = self._by_name(self.tolerance)
        own = layout.per_entry(tolerance_of(given, name) for name in layout.forms)
        derived = [tolerance_of(given, name) for name in quantities.derived]
        return np.concatenate([own, np.full(quantities.count - layout.count, math.inf), derived])

    @cached_property
    def first_steps(self) -> Steps:
        starts = segments.starts_of(self, _TRIAL_STARTS, Steps(1.0).stream)
        return first_steps(self.stepper(), starts, self._lags)

    def describe(self) -> Description:
        described = super().describe()
        described[self.kind] |= {"derived": list(self.quantities.derived), "lags": self._lags and list(self._lags)}
        return described | {"derived_functions": self.quantities.fingerprints}

    def continuing(self, stored: Description) -> Study:
        """No `max_steps` counts as the most. A tighter tolerance may come with any."""
        theirs = stored.get(self.kind, {})
        if theirs and SWEEP not in stored:
            same = (*theirs["observables"], *theirs["derived"]) == self._names  # or else that is the difference
            tolerances = self._by_name(self.tolerance), self._by_name(theirs["tolerance"])
            tighter = same and is_tighter(*tolerances, self._names, self.kind)
            most = self.max_steps if self.max_steps is None or tighter else theirs.get("max_steps")
            stored = {**stored, self.kind: {**theirs, "tolerance": self.tolerance, "max_steps": most}}
        return super().continuing(stored)

    def plan(self, large_arrays: Mapping[str, LargeArray]) -> ToEquilibrium:
        goal = Goal(self._tolerances, None if self.max_steps is None else int(self.max_steps))
        return ToEquilibrium(self, self.quantities, self._lags, self.first_steps, goal)

    def compute(self, block: Block, control: Control) -> Outcome:
        return Outcome(segments.compute(self, self.quantities, self._lags, block.task[0], control))

    @cached_property
    def _columns(self) -> int:
        return Columns(self.quantities, self._lags.intervals + 1 if self._lags else 0).count

    def forecast_of(self, steps: float) -> Forecast:
        """For so many steps, or as many of them as `max_steps` allows."""
        stepper, steps = self.stepper(), min(steps, self.max_steps or 2**62)
        sizes = Sizes.of(stepper, self._columns)
        seconds = steps / sum(SUBSTEPS) * sizes.seconds
        record = 8 * len(SUBSTEPS) * sizes.chain * (stepper.values + 5 * self._columns)
        blocks = 12 * sizes.first_paths // sizes.chain + seconds
        return Forecast(round(steps), seconds, 40_000 + round(blocks * record), self.worker_bytes(12) + 3 * record)

    def forecast(self) -> Forecast:
        """A guess, made without a step. `pilots.pilot` knows better."""
        sizes = Sizes.of(self.stepper(), self._columns)
        return self.forecast_of(16 * sum(SUBSTEPS) * sizes.first_paths * sizes.first_length)
