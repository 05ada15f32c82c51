"""The observables of a study, whose means it follows."""

from collections.abc import Callable, Mapping, Sequence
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
from .layout import Layout
from .roughness import ROUNDING, Survey, Surveyed, survey
from .timing import Timing
from .tracker import Tracker

MAX_OBSERVABLES = 1000
_STARTING_ENTRIES = 2**22  # of an array over all starts; of a larger one, only some are looked at
_SEARCHED_STEPS = 1000 * np.pi  # of a grid on which no jump in time is likely to lie

ObservablesLike: TypeAlias = str | Sequence[str] | Mapping[str, OfState | AlongPath]


class Observable(NamedTuple):
    """A function of the state, or what is made of it `along` the path."""

    function: StateFunction
    along: AlongPath | None
    waiting_for: str | None = None  # the passage, if this is only the share that has not passed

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

    Whatever their shapes, their values come as `count` real entries. `layout` says which is whose. With
    `survival`, each `FirstPassage` has one more at the end, for the share that has not passed.
    """

    def __init__(
        self,
        system: System,
        given: ObservablesLike,
        starts: Starts | None = None,
        span: tuple[float, float] = (0.0, 1.0),
        seed: int | None = None,
        survival: bool = False,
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
        timed = [name for name, own in self._all.items() if survival and isinstance(own.along, FirstPassage)]
        hidden = {f"{name}\0waiting": self._all[name]._replace(waiting_for=name) for name in timed}
        self._all |= hidden
        self.layout = Layout({name: own.function.form for name, own in self._all.items()}, hidden)
        self.count = self.layout.count
        #: Each such passage, and the entry of its share.
        self.waiting = {name: self.count - len(timed) + k for k, name in enumerate(timed)}

    @property
    def _probes(self) -> np.ndarray:
        return (self._starts or self._system).probes

    def _checked(self, name: object, given: OfState | AlongPath) -> Observable:
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise InputError(f"an observable's name must be text, not {checks.shown(name)}.")
        f, along = (given.f, given) if isinstance(given, AlongPath) else (given, None)
        function = StateFunction(f"the observable {name!r}", self._system, f, self._probes, self._t_start)
        if isinstance(along, Passage) and not function.form.is_scalar:
            raise InputError(
                f"{type(along).__name__} takes a function with one real value for each state, but that of the "
                f"observable {name!r} is complex or an array. Give it one entry, or a norm."
            )
        return Observable(function, along)

    def _per_entry(self, holds: Callable[[Observable], bool]) -> np.ndarray:
        return self.layout.per_entry(map(holds, self._all.values())).astype(bool)

    @property
    def of_time(self) -> list[str]:
        """The names of those that depend on time."""
        return [name for name, own in self._all.items() if own.function.depends_on_time]

    @cached_property
    def passages(self) -> np.ndarray:
        """[entry]: which are `Reached` or `FirstPassage`."""
        return self._per_entry(lambda own: isinstance(own.along, Passage))

    def of_values(
        self, values: np.ndarray, samples: np.ndarray, t: ArrayLike, on_lanes: bool = False
    ) -> np.ndarray:
        """[entry, path], from the values [path, number] that paths carry at the time t, or each at its own.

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
        return self.of_some(tuple(self._all), states, accumulated, samples, t, on_lanes)

    def of_some(
        self,
        names: Sequence[str],
        states: np.ndarray,
        accumulated: np.ndarray,
        samples: np.ndarray,
        t: ArrayLike,
        on_lanes: bool = False,
    ) -> np.ndarray:
        """The entries of these alone."""
        values, first = np.empty((sum(self.layout.forms[name].count for name in names), len(states))), 0
        for name in names if len(states) else ():
            function, along, waiting_for = self._all[name]
            rows, first = values[first : first + function.form.count], first + function.form.count
            with np.errstate(all="ignore"):
                if waiting_for and self.tracker:
                    rows[:] = self.tracker.waiting(waiting_for, accumulated)
                elif along and self.tracker:
                    rows[:] = self.tracker.value(name, accumulated, t)
                else:
                    rows[:] = function.entries(states, t, on_lanes)
            if not np.isfinite(rows).all():
                bad, entry = np.argwhere(~np.isfinite(rows.T))[0]
                raise RunError(
                    f"the observable {name!r} is {rows[entry, bad]} for sample {samples[bad % len(samples)]}. "
                    "Make it finite on the whole orbit; ensemble.replay gives that sample's states."
                )
        return values

    def waiting_shares(self, accumulated: np.ndarray) -> np.ndarray:
        """[passage, …, path] for those in `waiting`, from accumulators [path, …, number]."""
        shares = [self.tracker.waiting(name, accumulated) for name in self.waiting if self.tracker]
        return np.reshape(shares, (len(shares), *accumulated.shape[-2::-1]))

    # What follows is a look at the functions themselves, before any sample is drawn. An average along the path is
    # judged by its function, and a passage by what it can be.

    def _looked_at(self, own: Observable, states: np.ndarray) -> np.ndarray:
        """[entry, state]"""
        if isinstance(own.along, Passage):
            return np.zeros((1, len(states)))
        return own.function.entries(states, self._t_end)

    def values_or_nan(self, states: np.ndarray) -> np.ndarray:
        """[entry, state], at states that no sample need reach. What is not finite is NaN."""
        with np.errstate(all="ignore"):
            values = np.concatenate([self._looked_at(own, states) for own in self._all.values()], dtype=float)
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def survey(self) -> Survey:
        """What the observables look like on the samples' orbits."""
        functions = [
            Surveyed(
                partial(self._looked_at, own),
                own.function.form,
                own.function.smooth or isinstance(own.along, Passage),
                self.sensitivity[self.layout.places[name]],
            )
            for name, own in self._all.items()
        ]
        rough, reach = survey(self._system, self._probes, functions)
        times = self._per_entry(lambda own: isinstance(own.along, FirstPassage) and not own.waiting_for)
        duration = self._t_end - self._t_start
        return Survey(rough | self.passages, np.where(times, duration, np.where(self.passages, 1.0, reach)))

    @cached_property
    def rough_range(self) -> np.ndarray:
        """[entry]: the range of those of the last state that may have a jump or a kink, and 0 for the others."""
        rough, reach = self.survey
        unknown = self._per_entry(lambda own: not own.function.smooth)
        # What was constant may be an event not yet met.
        constant = self.layout.per_entry(not reach[place].any() for place in self.layout.places.values())
        of_state = self._per_entry(lambda own: own.along is None)
        return np.where(unknown & constant.astype(bool), 1.0, reach * rough) * of_state

    def rough_values(self, states: np.ndarray, t: ArrayLike) -> np.ndarray:
        """[entry, state] of those, at states that may lie off the orbit. What fails there is NaN."""
        values = np.zeros((self.count, len(states)))
        with np.errstate(all="ignore"):
            for own, place in zip(self._all.values(), self.layout.places.values(), strict=True):
                if (rough := self.rough_range[place, None] > 0).any() and len(states):
                    try:
                        values[place] = np.where(rough, own.function.entries(states, t), 0)
                    except Exception:
                        values[place] = np.where(rough, np.nan, 0)
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def passage_range(self) -> np.ndarray:
        """[entry]: the range of the passages, and 0 for the others."""
        return self.survey.reach * self._per_entry(
            lambda own: isinstance(own.along, Passage) and not own.waiting_for
        )

    def undecided(self, coarse: np.ndarray, fine: np.ndarray, parted: np.ndarray) -> np.ndarray:
        """[entry, path] for those, as `Tracker.undecided` gives it, from the values [path, number] of paths."""
        found, size = np.zeros((self.count, len(fine))), self._system.packing.size
        for name, place in self.layout.places.items():
            if self.tracker and self.passage_range[place].any():
                found[place] = self.tracker.undecided(name, coarse[:, size:], fine[:, size:], parted)
        return found

    @cached_property
    def kurtosis_at_start(self) -> float:
        """The largest of any entry over an array of starts: one state in so many carries its variance."""
        if not (self._starts and self._starts.turn > 1):
            return 0.0
        states, largest = self._starts.given, 0.0
        parts = np.array_split(states, min(len(states), 1 + (states.size + len(states) * self.count >> 20)))
        with blas_threads(1), np.errstate(all="ignore"):
            for own, place in zip(self._all.values(), self.layout.places.values(), strict=True):
                some = slice(None, None, 1 + len(states) * own.function.form.count // _STARTING_ENTRIES)
                entries = np.hstack([self._looked_at(own, part)[some].astype(float) for part in parts])
                for row, sensitivity in zip(entries, self.sensitivity[place][some], strict=True):
                    values = row[np.isfinite(row)]
                    if values.size and np.ptp(values) > ROUNDING * max(np.abs(values).max(), sensitivity):
                        squares = ((values - values.mean()) / np.ptp(values)) ** 2
                        largest = max(largest, float((squares**2).mean() / squares.mean() ** 2))
        return largest

    @cached_property
    def timings(self) -> dict[str, Timing]:
        """Of those along the path whose functions take the time."""
        return {
            name: Timing(own.function, self._probes, (self._t_start, self._t_end))
            for name, own in self._all.items()
            if own.along and own.function.takes_time and not own.waiting_for
        }

    @property
    def may_jump(self) -> bool:
        """Whether any may have a jump or a kink in the state, or at a time that a parameter may set."""
        h = (self._t_end - self._t_start) / _SEARCHED_STEPS
        timed = (timing for name, timing in self.timings.items() if self._all[name].function.takes_parameters)
        return bool(self.survey.rough.any()) or any(len(timing.missed(h)[0]) for timing in timed)

    def missed_integral(self, h: float, times: np.ndarray) -> np.ndarray:
        """[entry, time]: roughly how far the integral of an average is off, by jumps off the grid of step h."""
        found = np.zeros((self.count, len(times)))
        for name, timing in self.timings.items():
            if not isinstance(self._all[name].along, Passage):
                at, effects = timing.missed(h)
                so_far = np.cumsum(np.bincount(np.searchsorted(times[:-1], at), effects, len(times)))
                found[self.layout.places[name]] = so_far * timing.size * (self._t_end - self._t_start)
        return found

    @cached_property
    def response(self) -> np.ndarray:
        """How far each entry may move when the state moves by its own size."""
        return np.fmax(self.sensitivity, self.survey.reach / 2)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """How far each entry moves per relative change of the initial state. Rounding scales with it."""
        if not self.names:
            return np.zeros(0)
        system, nudge = self._system, 1e-3
        columns = system.pack(self._probes[:5])
        states = system.unpack(columns[0] + nudge * np.concatenate([0 * columns[:1], columns]))
        with blas_threads(1), np.errstate(all="ignore"):
            values = np.concatenate([self._looked_at(own, states) for own in self._all.values()], dtype=float)
            moves = np.abs(values[:, 1:] - values[:, :1]) / nudge
        return self.layout.larger_parts(np.nan_to_num(moves, posinf=0).max(axis=1))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "timings"}
