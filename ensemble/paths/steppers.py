"""A system with its scheme and solver: where its paths start, and the step function that the loops call.

The step is compiled if both system and scheme are, and is otherwise NumPy behind the same C signature.
"""

import dataclasses
import math
from functools import cached_property
from typing import Protocol

import numpy as np

from ..noise import streams
from ..schemes import MIDPOINT, SchemeLike, scheme_of
from ..schemes.own import recording_of
from ..schemes.recording.record import Setting
from ..stepping.carry import SIZE, VALUES, Carry, by_lane
from ..stepping.interpreter import Interpreter
from ..stepping.kernel import Accumulation, Design, StepFunction, compile_step
from ..stepping.scheme import Recording, Scheme
from ..stepping.solver import Solver
from ..stepping.tracked import followed_by
from ..stepping.wide import widened
from ..systems.base import Cost, System
from .starts import Starts

_NUMPY_ENTRIES = 2**14  # matrix entries that a user's scheme takes at a time


class Tracking(Protocol):
    """What accumulates observables along a path, in so many `rows` after the state."""

    rows: int

    @property
    def compiled(self) -> bool: ...

    @property
    def accumulation(self) -> Accumulation: ...

    @property
    def flops(self) -> int: ...

    def start(self, states: np.ndarray, samples: range | None) -> np.ndarray: ...

    def after_step(self, rows: np.ndarray, states: np.ndarray, start: float, dt: float, end: float) -> bool: ...


def recording_for(system: System, given: object) -> Recording | None:
    """Of a user's scheme, if the system is one that compiles."""
    if not (callable(given) and system.compiled):
        return None
    moves = system.compiled_field.half_move is not None
    return recording_of(given, Setting(system.packing.algebra, system.noises, system.driven, moves))


def scheme_for(system: System, given: SchemeLike) -> Scheme:
    return dataclasses.replace(scheme_of(given), recording=recording_for(system, given))


class Stepper:
    """It compiles when first used. It owns workspace, so each thread needs its own.

    If its paths `may_end`, a group stops where it is once the tracker has nothing more to report of it.
    """

    def __init__(
        self,
        system: System,
        solver: Solver,
        scheme: Scheme = MIDPOINT,
        starts: Starts | None = None,
        compiled: bool = True,
        tracker: Tracking | None = None,
        may_end: bool = False,
    ) -> None:
        self.system, self.solver, self.scheme, self.starts = system, solver, scheme, starts
        self._code = scheme.recording or Recording(scheme.kernel, cost=scheme.cost)
        self._has_kernel = compiled and system.compiled and self._code.kernel is not None
        self._tracker, self._may_end = tracker, may_end
        self.compiled = self._has_kernel and (tracker is None or tracker.compiled)
        self.noises = system.noises if system.noisy else 0
        self.signed = scheme.signed and system.noisy
        self.in_numpy = Interpreter(system, scheme, solver)

    def like(self, system: System, tracker: Tracking | None) -> "Stepper":
        """The same for another system."""
        return Stepper(system, self.solver, self.scheme, self.starts, tracker=tracker, may_end=self._may_end)

    def without_ending(self) -> "Stepper":
        """The same, but its paths go on to the last step."""
        return Stepper(self.system, self.solver, self.scheme, self.starts, tracker=self._tracker)

    @property
    def group(self) -> int:
        """The samples that are advanced together, on any processor. Blocks hold whole groups."""
        if self.compiled or not self.system.compiled:
            return self.system.cost.group
        return self._cost_in_numpy.group

    @property
    def stretch(self) -> int:
        """A path that is taken up at a multiple of so many steps has the bits of one that never stopped."""
        return self.system.packing.stretch if self.compiled and self.scheme.predicts and not self.noises else 1

    @property
    def step_seconds(self) -> float:
        """A nominal time for one step of one sample. It sizes blocks, so it must not come from a clock."""
        if self.compiled or not self.system.compiled:
            tracking = self._tracker.flops / 45e9 if self._tracker else 0.0
            return self._code.cost * self.system.cost.step_seconds + tracking
        return self._cost_in_numpy.step_seconds

    @property
    def _cost_in_numpy(self) -> Cost:
        entries = math.prod(self.system.packing.algebra.shape)
        group = max(self.system.cost.group, 1 << min(512, _NUMPY_ENTRIES // entries).bit_length() >> 1)
        return Cost(group, 1e-4 / group + 4e-8 * entries + self.system.cost.step_seconds)

    @property
    def planned(self) -> Cost:
        """`group` and `step_seconds`, but for a user's scheme those of NumPy, whether or not it is compiled.

        Estimators that choose their own samples plan by these, so a result does not depend on whether a function
        could be recorded. Release 1.1.0 cut all blocks by them.
        """
        return self._cost_in_numpy if self.scheme.recording else Cost(self.group, self.step_seconds)

    @property
    def notes(self) -> list[str]:
        if not self._code.obstacle:
            return []
        return [
            f"Not compiled: the scheme {self.scheme.name!r} runs in NumPy, which for small states is far slower. "
            f"It {self._code.obstacle}."
        ]

    @property
    def values(self) -> int:
        """The numbers that a path carries, beside its status."""
        return self.system.packing.size + (self._tracker.rows if self._tracker else 0)

    def shape(self, samples: int, beside: "Stepper | None" = None) -> tuple[int, int]:
        """(groups, lanes) for so many samples. Compiled groups are filled up: lanes iterate together."""
        steppers = (self, beside or self)
        lanes = self.system.packing.lanes if any(stepper._has_kernel for stepper in steppers) else 1
        groups = -(-samples // lanes)
        return (groups, lanes) if all(stepper.compiled for stepper in steppers) else (1, groups * lanes)

    def filled(self, samples: range) -> range:
        """With those that fill up their last group on any processor. A compiled step iterates them together."""
        group = self.system.cost.group if self._has_kernel else 1
        return range(samples.start, samples.stop + -len(samples) % group)

    def start(
        self, samples: range, paths: int = 1, *, stream: int = streams.PATHS, beside: "Stepper | None" = None
    ) -> Carry:
        """The carry of so many paths of each sample, at the starts that go with this stream of noise."""
        carry = self._empty(samples, paths, beside)
        if self.starts is None:
            self._place(carry, self.system.initial[None], np.array([self.system.size]))
        else:
            states = self.starts(carry.filled, stream)
            self._place(carry, states, self.system.sizes(states))
        return carry

    def start_at(self, states: np.ndarray, sizes: np.ndarray | None = None) -> Carry:
        """The carry of one path from each of these states. They take turns in filling up the last group."""
        carry, sizes = self._empty(range(len(states)), 1), self.system.sizes(states) if sizes is None else sizes
        places = np.arange(len(carry.filled)) % len(states)
        self._place(carry, states[places], sizes[places])
        return carry

    def _empty(self, samples: range, paths: int, beside: "Stepper | None" = None) -> Carry:
        groups, lanes = self.shape(len(samples), beside)
        return Carry.empty(samples, groups, paths, self.values, lanes)

    def _place(self, carry: Carry, states: np.ndarray, sizes: np.ndarray) -> None:
        """One state for all lanes, or one for each."""
        lanes = min(len(states), carry.lanes)
        accumulators = VALUES + self.system.packing.size
        carry.rows[:, :, VALUES:accumulators] = by_lane(self.system.pack(states), lanes)[:, None]
        carry.rows[:, :, SIZE] = by_lane(sizes, lanes)[:, None]
        if self._tracker:
            each = np.broadcast_to(states, (len(carry.filled), *states.shape[1:]))
            carry.rows[:, :, accumulators:] = by_lane(self._tracker.start(each, carry.filled), carry.lanes)[
                :, None
            ]

    @cached_property
    def _kernel(self) -> StepFunction:
        system, kernel = self.system, self._code.kernel
        assert kernel is not None
        design = Design(
            scheme=kernel,
            packing=system.packing,
            field=system.compiled_field,
            accumulation=self._tracker.accumulation if self._tracker and self.compiled else None,
            may_end=self._may_end and self.compiled,
            noises=self.noises,
            driven=system.driven,
            inputs=system.inputs.width,
            stretch=self.stretch,
            may_open=self.solver.max_sweeps > 4,
            scheme_constants=self._code.constants,
        )
        return compile_step(design, self.solver)

    def function(self, lanes: int, errors: list[BaseException]) -> StepFunction:
        """The step for groups of so many samples. What a step in NumPy raises is put into `errors`."""
        own, rows = self.system.packing.lanes, VALUES + self.values
        if not self._has_kernel:
            step = self.in_numpy.function(rows, lanes, errors)
        elif lanes == own:
            step = self._kernel
        else:
            step = widened(self._kernel, own, lanes, rows, self.noises, self.signed)
        if self._tracker is None or self.compiled:
            return step
        return followed_by(step, self._track, self._may_end, rows, lanes, self.noises, errors)

    def _track(self, values: np.ndarray, start: float, dt: float, end: float) -> bool:
        assert self._tracker is not None
        size = self.system.packing.size
        return self._tracker.after_step(values[size:], self.system.unpack(values[:size].T), start, dt, end)
