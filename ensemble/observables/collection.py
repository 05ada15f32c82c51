"""The observables of a study, whose means it follows."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, RunError
from ..paths.starts import Starts
from ..simd.blas import blas_threads
from ..systems.base import System
from ..validation import checks
from .along import AlongPath, FirstPassage, OfState, Passage
from .functions import StateFunction
from .roughness import ROUNDING, Survey, survey
from .tracker import Tracker

MAX_OBSERVABLES = 1000

ObservablesLike: TypeAlias = str | Sequence[str] | Mapping[str, OfState | AlongPath]


class Observable(NamedTuple):
    """A function of the state, or what is made of it `along` the path."""

    function: StateFunction
    along: AlongPath | None

    @property
    def fingerprint(self) -> object:
        if self.along is None:
            return self.function.fingerprint
        level = {"level": self.along.level} if isinstance(self.along, Passage) else {}
        return {self.along.key: self.function.fingerprint, **level}


class Observables:
    """Built-in names, or a mapping from names to functions of states (batch, …) and to observables along the path.

    Paths run between the two times of `span`. With a `seed`, each passes a level at a time of its own; without,
    it is weighted by its chance of having passed, which has the same mean and is smoother.
    """

    def __init__(
        self,
        system: System,
        given: ObservablesLike,
        starts: Starts | None = None,
        span: tuple[float, float] = (0.0, 1.0),
        seed: int | None = None,
    ) -> None:
        self._system, self._starts, (self._t_start, self._t_end) = system, starts, span
        given = (given,) if isinstance(given, str) else given
        if isinstance(given, Mapping):
            self.given: tuple[str, ...] | dict[str, OfState | AlongPath] = dict(given)
            by_name = dict(given)
        elif isinstance(given, Sequence) and all(isinstance(name, str) for name in given):
            self.given, by_name = tuple(given), {name: name for name in given}
            if len(by_name) < len(given):
                raise InputError(f"observables names one twice: {checks.shown(given)}.")
        else:
            raise InputError(
                f"observables must hold names, or map names to functions, not {checks.shown(given)}. "
                'For a function, write {"name": function}.'
            )
        self.names = tuple(by_name)
        checks.whole("the number of observables", len(self.names), 0, MAX_OBSERVABLES)
        self._all = {name: self._checked(name, value) for name, value in by_name.items()}
        self.fingerprints = {name: observable.fingerprint for name, observable in self._all.items()}
        along = {name: (own.along, own.function) for name, own in self._all.items() if own.along}
        #: What accumulates the observables along the path, if there are any.
        self.tracker = Tracker(system, along, self._probes, span, seed) if along else None

    @property
    def _probes(self) -> np.ndarray:
        return (self._starts or self._system).probes

    def _checked(self, name: object, given: OfState | AlongPath) -> Observable:
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise InputError(f"an observable's name must be text, not {checks.shown(name)}.")
        f, along = (given.f, given) if isinstance(given, AlongPath) else (given, None)
        function = StateFunction(f"the observable {name!r}", self._system, f, self._probes, self._t_start)
        return Observable(function, along)

    @cached_property
    def passages(self) -> np.ndarray:
        """[observable]: which are `Reached` or `FirstPassage`."""
        return np.array([isinstance(own.along, Passage) for own in self._all.values()], bool)

    def of_values(
        self, values: np.ndarray, samples: np.ndarray, t: ArrayLike, on_lanes: bool = False
    ) -> np.ndarray:
        """[observable, path], from the values [path, number] that paths carry at the time t, or each at its own.

        `samples` says whose each path is, for the message if a value is not finite. It is repeated if it is
        shorter. `on_lanes` takes a quicker sine, with other last bits.
        """
        size = self._system.packing.size
        return self(self._system.unpack(values[:, :size]), values[:, size:], samples, t, on_lanes)

    def at_start(self, states: np.ndarray, samples: np.ndarray, on_lanes: bool = False) -> np.ndarray:
        """The same for paths that have taken no step."""
        accumulated = self.tracker.start(states, None) if self.tracker else np.empty((len(states), 0))
        return self(states, accumulated, samples, self._t_start, on_lanes)

    def __call__(
        self,
        states: np.ndarray,
        accumulated: np.ndarray,
        samples: np.ndarray,
        t: ArrayLike,
        on_lanes: bool = False,
    ) -> np.ndarray:
        """The same, from their states and their accumulators [path, number]."""
        values = np.empty((len(self.names), len(states)))
        for row, (name, (function, along)) in zip(values, self._all.items(), strict=True):
            if len(states):
                with np.errstate(all="ignore"):
                    tracker = self.tracker if along else None
                    row[:] = tracker.value(name, accumulated, t) if tracker else function(states, t, on_lanes)
            if not np.isfinite(row).all():
                bad = np.flatnonzero(~np.isfinite(row))[0]
                raise RunError(
                    f"the observable {name!r} is {row[bad]} for sample {samples[bad % len(samples)]}. "
                    "Make it finite on the whole orbit; ensemble.replay gives that sample's states."
                )
        return values

    # What follows is a look at the functions themselves, before any sample is drawn. An average along the path is
    # judged by its function, and a passage by what it can be.

    def _looked_at(self, own: Observable, states: np.ndarray) -> np.ndarray:
        return np.zeros(len(states)) if isinstance(own.along, Passage) else own.function(states, self._t_end)

    def values_or_nan(self, states: np.ndarray) -> np.ndarray:
        """[observable, state], at states that no sample need reach. What is not finite is NaN."""
        with np.errstate(all="ignore"):
            values = np.array([self._looked_at(own, states) for own in self._all.values()], float)
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def survey(self) -> Survey:
        """What the observables look like on the samples' orbits."""
        functions = [partial(self._looked_at, own) for own in self._all.values()]
        smooth = [own.function.named or isinstance(own.along, Passage) for own in self._all.values()]
        rough, reach = survey(self._system, self._probes, functions, smooth, self.sensitivity)
        times = np.array([isinstance(own.along, FirstPassage) for own in self._all.values()], bool)
        duration = self._t_end - self._t_start
        return Survey(rough | self.passages, np.where(times, duration, np.where(self.passages, 1.0, reach)))

    @cached_property
    def rough_range(self) -> np.ndarray:
        """The range of each function of the last state that may have a jump or a kink, and 0 for the others."""
        rough, reach = self.survey
        users = np.array([not own.function.named for own in self._all.values()], bool)
        of_state = np.array([own.along is None for own in self._all.values()], bool)
        # What was constant may be an event not yet met.
        return np.where(users & (reach == 0), 1.0, reach * rough) * of_state

    def rough_values(self, states: np.ndarray, t: ArrayLike) -> np.ndarray:
        """[observable, state] of those, at states that may lie off the orbit. What fails there is NaN."""
        values = np.zeros((len(self.names), len(states)))
        with np.errstate(all="ignore"):
            for row, own, reach in zip(values, self._all.values(), self.rough_range, strict=True):
                if reach and len(states):
                    try:
                        row[:] = own.function(states, t)
                    except Exception:
                        row[:] = np.nan
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def kurtosis_at_start(self) -> float:
        """The largest of any observable over an array of starts: one state in so many carries its variance."""
        if not (self._starts and self._starts.turn > 1):
            return 0.0
        states, largest = self._starts.given, 0.0
        parts = np.array_split(states, min(len(states), 1 + (states.size >> 20)))
        with blas_threads(1), np.errstate(all="ignore"):
            for own, sensitivity in zip(self._all.values(), self.sensitivity, strict=True):
                values = np.concatenate([self._looked_at(own, part) for part in parts], dtype=float)
                values = values[np.isfinite(values)]
                if values.size and np.ptp(values) > ROUNDING * max(np.abs(values).max(), sensitivity):
                    squares = ((values - values.mean()) / np.ptp(values)) ** 2
                    largest = max(largest, float((squares**2).mean() / squares.mean() ** 2))
        return largest

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """How far each observable moves per relative change of the initial state. Rounding scales with it."""
        if not self.names:
            return np.zeros(0)
        system, nudge = self._system, 1e-3
        columns = system.pack(self._probes[:5])
        states = system.unpack(columns[0] + nudge * np.concatenate([0 * columns[:1], columns]))
        with blas_threads(1), np.errstate(all="ignore"):
            values = np.array([self._looked_at(own, states) for own in self._all.values()], dtype=float)
            moves = np.abs(values[:, 1:] - values[:, :1]) / nudge
        return np.nan_to_num(moves, posinf=0).max(axis=1)
