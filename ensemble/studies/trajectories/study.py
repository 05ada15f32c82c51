"""The study of whole paths, one or an ensemble, and of what they keep over time."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...paths.control import Control
from ...paths.starts import InitialLike
from ...schemes import SchemeLike
from ...stepping.solver import Grid, Solver
from ...systems.base import System
from ...validation import checks
from ..base import Block, Description, Forecast, LargeArray, Outcome, Plan, Study
from ..sampled import Sampled
from .chains import Chains, compute_segment
from .recording import Recorder

MAX_SAVES = MAX_PATHS = 10**8  # each is a coordinate, which xarray holds in memory


@dataclass(frozen=True, eq=False)
class Trajectories(Sampled):
    """Paths with the step h, saved at the start, every `save_every` steps and at t_end.

    By default `save_every` gives about 1,000 saves. Each save records the energy, the departure of the
    eigenvalues, the Casimirs and the `observables`. `save_states` is True to keep every saved state too,
    a number k to keep every k-th and the last, or False to keep none.

    `scheme` is "midpoint", "composed-midpoint", "heun", "lie-heun", or a function step(X, psi, dt, dW). `initial`
    has samples start elsewhere than at the system's state: at an array's states in turn, at those of a function
    (rng, count), or with "orbit" uniformly on its orbit.
    """

    kind = "trajectories"
    growth = {"samples": 1, "t_end": 1}  # noqa: RUF012

    system: System
    t_end: float = 1.0
    h: float = 2.0**-8
    samples: int = 1
    seed: int = 0
    save_every: int | None = None
    observables: str | Sequence[str] | Mapping[str, str | Callable[[np.ndarray], ArrayLike]] = ()
    save_states: bool | int = True
    solver: Solver | None = None
    _: KW_ONLY
    scheme: SchemeLike = "midpoint"
    initial: InitialLike | None = None

    def __post_init__(self) -> None:
        self._check_common()
        every, states = self.save_every, self.save_states
        checks.set_fields(
            self,
            h=checks.positive("h", self.h),
            samples=checks.whole("samples", self.samples, 1, MAX_PATHS),
            save_every=None if every is None else checks.whole("save_every", every, 1, checks.MAX_STEPS),
            save_states=int(states)
            if isinstance(states, bool | np.bool_)
            else checks.whole("save_states", states, 0, MAX_SAVES),
        )
        if self.grid.steps > MAX_SAVES * self.cadence:
            raise InputError(f"save_every = {every} gives more than the limit of {MAX_SAVES:,} saves.")

    @cached_property
    def grid(self) -> Grid:
        return self.grid_for(self.h)

    @property
    def cadence(self) -> int:
        """The steps between saves."""
        return self.save_every or max(1, round(self.grid.steps / 1000))

    @cached_property
    def recorder(self) -> Recorder:
        return Recorder(
            self.system,
            self.stepper(),
            self.observed,
            self.grid,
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
        return Chains(self.recorder, large_arrays, self.wrong_equation)

    def compute(self, block: Block, control: Control) -> Outcome:
        return compute_segment(self, self.recorder, control, *block.task)

    def forecast(self) -> Forecast:
        large_arrays, system = self.large_arrays(), self.system
        chains = Chains(self.recorder, large_arrays)
        checkpoints = self.samples * math.ceil(self.grid.steps / chains.segment) * 8 * system.packing.size
        stepped = math.prod(self.stepper().shape(self.samples))
        seconds = stepped * self.grid.steps * self.stepper().step_seconds + self.samples * self.recorder.seconds
        stored = 40_000 + checkpoints + sum(spec.nbytes for spec in large_arrays.values())
        memory = self.worker_bytes(3 + math.ceil(self.stepper().stretch / self.cadence))
        return Forecast(self.samples * self.grid.steps, seconds, stored, memory)
