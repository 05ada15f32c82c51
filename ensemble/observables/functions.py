"""The functions of a state whose means a study follows."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, RunError
from ..paths.starts import Starts
from ..simd import elementary
from ..simd.blas import blas_threads
from ..simd.compiler import Compiled, once
from ..simd.lanes import Value
from ..simd.memory import Rows, spans
from ..systems.base import System
from ..validation import checks, fingerprints
from ..validation.functions import scalar_values
from ..validation.memory import require_no_memory
from .roughness import ROUNDING, Survey, survey

_BUILT_IN = ("sine", "energy")
MAX_OBSERVABLES = 1000

Observable = str | Callable[[np.ndarray], ArrayLike]
ObservablesLike = str | Sequence[str] | Mapping[str, Observable]


@once
def _sine_kernel() -> Compiled:
    def kernel(x: Rows, out: Rows, count: Value) -> None:
        for k in spans(count):
            out[k] = elementary.sin(2 * np.pi * x[k])

    return Compiled("the sine", (np.ndarray, np.ndarray, int), kernel)


def _sines(x: np.ndarray) -> np.ndarray:
    """sin 2πx."""
    _sine_kernel()(np.ascontiguousarray(x, float), out := np.empty(x.shape), x.size)
    return out


class Observables:
    """Built-in names, or a mapping from names to functions of states (batch, …) → (batch,)."""

    def __init__(self, system: System, given: ObservablesLike, starts: Starts | None = None) -> None:
        self._system, self._starts = system, starts
        given = (given,) if isinstance(given, str) else given
        if isinstance(given, Mapping):
            self.given: ObservablesLike = dict(given)
            self._functions = dict(given)
        elif isinstance(given, Sequence) and all(isinstance(name, str) for name in given):
            self.given = tuple(given)
            self._functions = {name: name for name in given}
            if len(self._functions) < len(given):
                raise InputError(f"observables names one twice: {checks.shown(given)}.")
        else:
            raise InputError(
                f"observables must hold names, or map names to functions, not {checks.shown(given)}. "
                'For a function, write {"name": function}.'
            )
        self.names = tuple(self._functions)
        checks.whole("the number of observables", len(self.names), 0, MAX_OBSERVABLES)
        self.fingerprints = {name: self._check(name, function) for name, function in self._functions.items()}

    @property
    def _probes(self) -> np.ndarray:
        return (self._starts or self._system).probes

    def _check(self, name: object, function: Observable) -> object:
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise InputError(f"an observable's name must be text, not {checks.shown(name)}.")
        if not isinstance(function, str):
            with blas_threads(1):
                require_no_memory(f"the observable {name!r}", function, self._probes)
                values = scalar_values(f"the observable {name!r}", function, self._probes)
            return fingerprints.approximate(values, listed=0)
        known = (*_BUILT_IN, *self._system.named_observables)
        if checks.choice("an observable", function, known) == "energy" and not self._system.has_energy:
            raise InputError("the observable 'energy' needs the system's hamiltonian; give it to LiePoisson.")
        return function

    def _evaluate(self, function: Observable, states: np.ndarray, on_lanes: bool = False) -> np.ndarray:
        if not isinstance(function, str):
            return np.real(function(states.copy()))
        if function == "energy":
            return self._system.energy(states)
        if function != "sine":
            return self._system.named_observables[function](states)
        if on_lanes:
            return _sines(self._system.coordinates(states).T).sum(axis=0)
        return np.sin(2 * np.pi * self._system.coordinates(states)).sum(axis=1)

    def __call__(self, states: np.ndarray, samples: np.ndarray, on_lanes: bool = False) -> np.ndarray:
        """[observable, state]. `samples` says whose each state is, for the message if a value is not finite.

        It is repeated if it is shorter than `states`. `on_lanes` takes a quicker sine, with other last bits.
        """
        values = np.empty((len(self.names), len(states)))
        for row, (name, function) in zip(values, self._functions.items(), strict=True):
            if len(states):
                with np.errstate(all="ignore"):
                    row[:] = self._evaluate(function, states, on_lanes)
            if not np.isfinite(row).all():
                bad = np.flatnonzero(~np.isfinite(row))[0]
                raise RunError(
                    f"the observable {name!r} is {row[bad]} for sample {samples[bad % len(samples)]}. "
                    "Make it finite on the whole orbit; ensemble.replay gives that sample's states."
                )
        return values

    def values_or_nan(self, states: np.ndarray) -> np.ndarray:
        """[observable, state], at states that no sample need reach. What is not finite is NaN."""
        with np.errstate(all="ignore"):
            values = np.array([self._evaluate(function, states) for function in self._functions.values()], float)
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def survey(self) -> Survey:
        """What the observables look like on the samples' orbits, before any sample is drawn."""
        functions = [partial(self._evaluate, function) for function in self._functions.values()]
        smooth = [isinstance(function, str) for function in self._functions.values()]
        return survey(self._system, self._probes, functions, smooth, self.sensitivity)

    @cached_property
    def rough_range(self) -> np.ndarray:
        """The range of each observable that may have a jump or a kink, and 0 for the others."""
        rough, reach = self.survey
        own = np.array([not isinstance(function, str) for function in self._functions.values()], bool)
        return np.where(own & (reach == 0), 1.0, reach * rough)  # what was constant may be an event not yet met

    def rough_values(self, states: np.ndarray) -> np.ndarray:
        """[observable, state] of those, at states that may lie off the orbit. What fails there is NaN."""
        values = np.zeros((len(self.names), len(states)))
        with np.errstate(all="ignore"):
            for row, function, reach in zip(values, self._functions.values(), self.rough_range, strict=True):
                if reach and len(states):
                    try:
                        row[:] = self._evaluate(function, states)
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
            for function, sensitivity in zip(self._functions.values(), self.sensitivity, strict=True):
                values = np.concatenate([self._evaluate(function, part) for part in parts], dtype=float)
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
            values = np.array([self._evaluate(f, states) for f in self._functions.values()], dtype=float)
            moves = np.abs(values[:, 1:] - values[:, :1]) / nudge
        return np.nan_to_num(moves, posinf=0).max(axis=1)
