"""The study of whole paths, one or an ensemble, and of what they keep over time."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ...errors import InputError
from ...observables.collection import ObservablesLike
from ...paths.control import Control
from ...paths.starts import InitialLike
from ...schemes import SchemeLike
from ...stepping.solver import Grid, Solver, on_grid, step_number
from ...systems.base import System, require_system
from ...validation import checks
from ...validation.arguments import Given, default
from ..base import Block, Description, Forecast, LargeArray, Outcome, Plan, Record, Study
from ..sampled import Sampled
from . import step_check
from .chains import Chains, compute_segment
from .legs import earlier_leg
from .recording import Recorder
from .step_check import StepCheck

MAX_SAVES = MAX_PATHS = 10**8  # each is a coordinate, which xarray holds in memory


@dataclass(frozen=True, eq=False)
class Trajectories(Sampled):
    """Paths with the step h, saved at the start, every `save_every` steps and at t_end.

    By default `save_every` gives about 1,000 saves. Each save records the energy, the departure of the
    eigenvalues, the Casimirs and the `observables`. `save_states` is True to keep every saved state too,
    a number k to keep every k-th and the last, or False to keep none.

    An observable that is an array gives `observed_mean_<name>` and `observed_std_<name>`. Each path's own values,
    `observed_<name>`, are kept for a single path, and for an ensemble while all such take at most 64 MiB.

    `scheme` is "midpoint", "energy-midpoint", "composed-midpoint", "heun", "lie-heun", or a function
    step(X, psi, dt, dW). The run compares its step with a finer one, records the systematic error of the motion as
    `step_error`, and warns where that passes 5%.

    There are so many `samples`, by default one. `initial` has them start elsewhere than at the system's state: at
    an array's states in turn, at those of a function (rng, count), or with "orbit" uniformly on its orbit. They
    start at the time `t_start`, by default 0, which is a multiple of h. With `initial=result` they go on from that
    result's last states, and `t_start` and `samples` follow from it. With its seed and step, the two legs then
    give the paths of one run.
    """

    kind = "trajectories"
    growth = {"samples": 1, "t_end": 1}  # noqa: RUF012
    shows_paths = shows_survival = True

    system: System
    t_end: float = 1.0
    h: float = 2.0**-8
    samples: Given[int | None, int] = default(None)  # type: ignore[assignment]
    seed: int = 0
    save_every: int | None = None
    observables: ObservablesLike = ()
    save_states: bool | int = True
    solver: Solver | None = None
    _: KW_ONLY
    scheme: SchemeLike = "midpoint"
    initial: InitialLike | xr.Dataset | None = None  # type: ignore[assignment]
    t_start: Given[float | None, float] = default(None)

    def __post_init__(self) -> None:
        earlier = (
            earlier_leg(self.initial, require_system(self.system))
            if isinstance(self.initial, xr.Dataset)
            else None
        )
        samples, t_start = (len(earlier.states), earlier.t_end) if earlier else (1, 0.0)
        checks.set_fields(
            self,
            initial=earlier.states if earlier else self.initial,
            samples=samples if self.samples is None else self.samples,
            t_start=checks.real("t_start", t_start if self.t_start is None else self.t_start),
            h=checks.positive("h", self.h),
        )
        self._check_span()
        self._check_common()
        if earlier and self.system.noisy:
            earlier.warn_if_noise_returns(self.seed, self.first_step)
        if earlier and self.observed.tracker:
            earlier.warn_if_begun_anew(self.observed.tracker.names, self.t_start)
        every, states = self.save_every, self.save_states
        checks.set_fields(
            self,
            samples=checks.whole("samples", self.samples, 1, MAX_PATHS),
            save_every=None if every is None else checks.whole("save_every", every, 1, checks.MAX_STEPS),
            save_states=int(states)
            if isinstance(states, bool | np.bool_)
            else checks.whole("save_states", states, 0, MAX_SAVES),
        )
        if self._steps > MAX_SAVES * self.cadence:
            raise InputError(f"save_every = {every} gives more than the limit of {MAX_SAVES:,} saves.")
        if self.observed.layout.arrays:
            self.recorder.require_room_for_arrays()

    def _check_span(self) -> None:
        t_end = checks.positive("t_end", self.t_end)
        if self.first_step and (t_end < self.t_start or on_grid(t_end, self.h) == self.first_step):
            raise InputError(
                f"t_end = {t_end:g} must lie after t_start = {self.t_start:g}. It is the time at which the paths "
                "end, and not how long they run."
            )

    @property
    def span(self) -> tuple[float, float]:
        return self.t_start, self.t_end

    @property
    def first_step(self) -> int:
        """Its number since the time 0."""
        return step_number(self.t_start, self.h)

    @property
    def _steps(self) -> int:
        return self.grid.steps - self.first_step

    @cached_property
    def step_check(self) -> StepCheck:
        return StepCheck(self.stepper(), self.h, self.span, self.samples)

    @cached_property
    def grid(self) -> Grid:
        return self.grid_for(self.h)

    @property
    def cadence(self) -> int:
        """The steps between saves."""
        return self.save_every or max(1, round(self._steps / 1000))

    @cached_property
    def recorder(self) -> Recorder:
        return Recorder(
            self.system,
            self.stepper(),
            self.observed,
            self.grid,
            self.first_step,
            self.t_start,
            self.t_end,
            self.samples,
            self.cadence,
            self.save_states,
        )

    @property
    def threaded(self) -> bool:
        return self.samples == 1 and self.system.packing.algebra.order >= 128

    def describe(self) -> Description:
        description = super().describe()
        description[self.kind]["save_every"] = self.cadence
        if not self.t_start:  # as release 1.1.0 describes it
            del description[self.kind]["t_start"]
        return description

    def continuing(self, stored: Description) -> Study:
        """Left open, `save_every` stays what it was, so that the stored saves are those of the longer run."""
        every = stored.get(self.kind, {}).get("save_every")
        if self.save_every is None and every not in (None, self.cadence):
            return dataclasses.replace(self, save_every=every).continuing(stored)
        return super().continuing(stored)

    def outdated(self, stored: Description) -> list[tuple[str, tuple[slice, ...]]]:
        old = stored[self.kind]
        if (old["t_end"], old["samples"]) == (self.t_end, self.samples):
            return []
        return self.recorder.outdated(
            dataclasses.replace(self, t_end=old["t_end"], samples=old["samples"], save_every=self.cadence).recorder
        )

    def large_arrays(self) -> dict[str, LargeArray]:
        return self.recorder.large_arrays

    def plan(self, large_arrays: Mapping[str, LargeArray]) -> Plan:
        return Chains(self.recorder, large_arrays, self.step_check, lambda: self.cautions([self.grid]))

    def compute(self, block: Block, control: Control) -> Outcome:
        if block.task[0] == step_check.KEY:
            return Outcome(self.step_check.compute(self, block.task[1], control))
        return compute_segment(self, self.recorder, control, *block.task)

    def without_fillers(self, block: Block, record: Record) -> Record:
        if block.task[0] == step_check.KEY:
            return record
        return record | {name: record[name][: len(block.task[0])] for name in ("x", "failed") if name in record}

    def forecast(self) -> Forecast:
        large_arrays = self.large_arrays()
        chains, entries = (
            Chains(self.recorder, large_arrays, self.step_check, list),
            self.recorder.array_layout.count,
        )
        checkpoints = self.samples * math.ceil(self._steps / chains.segment) * 8 * self.stepper().values
        if self.recorder.reduces:
            checkpoints += chains.chains_left * self.recorder.time.length * 16 * entries
        stepped = math.prod(self.stepper().shape(self.samples))
        seconds = stepped * self._steps * self.stepper().step_seconds + self.samples * self.recorder.seconds
        stored = 40_000 + checkpoints + sum(spec.nbytes for spec in large_arrays.values())
        memory = self.worker_bytes(3 + math.ceil(self.stepper().stretch / self.cadence)) + 100 * entries
        return Forecast(self.samples * self._steps, seconds, stored, memory)
