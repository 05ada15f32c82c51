"""A function of the state, and perhaps of the time and the parameters: a user's, or one that has a name."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..autodiff.recording import record_array
from ..errors import InputError
from ..simd import elementary
from ..simd.blas import blas_threads
from ..simd.compiler import Compiled, once
from ..simd.lanes import Value
from ..simd.memory import Rows, spans
from ..systems.base import System
from ..systems.time.functions import PROBE_TIMES, compressed
from ..systems.time.parameters import TIME, Symbolic, arguments_of, input_name
from ..validation import checks, fingerprints
from ..validation.functions import scalar_values
from ..validation.memory import require_no_memory
from .along import OfState

_BUILT_IN = ("sine", "energy")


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


class StateFunction:
    """Checked when made, on the `probes` at the time `t_start`. `label` names it in messages."""

    def __init__(self, label: str, system: System, given: OfState, probes: np.ndarray, t_start: float) -> None:
        self.label, self._system, self.given = label, system, given
        #: Whether it is one of ours, and so is known to be smooth.
        self.named = isinstance(given, str)
        self._arguments = () if isinstance(given, str) else arguments_of(label, given, system.parameter_names)
        with blas_threads(1):
            self.fingerprint = self._checked_name() if self.named else self._checked_function(probes, t_start)

    def _checked_name(self) -> str:
        name = checks.choice("an observable", self.given, (*_BUILT_IN, *self._system.named_observables))
        if name == "energy" and not self._system.has_energy:
            raise InputError("the observable 'energy' needs the system's hamiltonian; give it to LiePoisson.")
        return name

    def _checked_function(self, probes: np.ndarray, t_start: float) -> object:
        function = self._at(t_start)
        require_no_memory(self.label, function, probes)
        values = scalar_values(self.label, function, probes)
        if self.depends_on_time:  # over times that no study's span decides, so that its store can grow
            in_time = np.zeros((len(PROBE_TIMES), len(probes[:3])))
            for row, t in zip(in_time, PROBE_TIMES.tolist(), strict=True):
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    row[:] = self(probes[:3], t)
            values = np.append(values, compressed(in_time))
        return fingerprints.approximate(values, listed=0)

    @property
    def depends_on_time(self) -> bool:
        if self.named:
            return self.given == "energy" and self._system.driven
        return any(name == TIME or input_name(name) in self._system.inputs for name in self._arguments)

    def _at(self, t: float) -> Callable[[np.ndarray], ArrayLike]:
        """The user's function, of the states alone."""
        assert not isinstance(self.given, str)
        named = self._system.arguments_at(t, self._arguments)
        return functools.partial(self.given, **named) if named else self.given

    def __call__(self, states: np.ndarray, t: ArrayLike, on_lanes: bool = False) -> np.ndarray:
        """Of states at one time, or each at its own. `on_lanes` takes a quicker sine, with other last bits."""
        system = self._system
        if not isinstance(self.given, str):
            return self._of_user(states, np.asarray(t, float))
        if self.given == "energy":
            return system.energy(states, t)
        if self.given != "sine":
            return system.named_observables[self.given](states)
        if on_lanes:
            return _sines(system.coordinates(states).T).sum(axis=0)
        return np.sin(2 * np.pi * system.coordinates(states)).sum(axis=1)

    def _of_user(self, states: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A user's function is given one time for each call."""
        if not (t.ndim and self.depends_on_time):
            return np.real(self._at(float(t.flat[0]))(states.copy()))
        order = np.argsort(t, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(t[order])) + 1)
        return np.concatenate([np.real(self._at(t[part[0]])(states[part])) for part in parts])[np.argsort(order)]

    def recorded(self, symbolic: Symbolic) -> np.ndarray:
        """Its value as an array of symbols, without the batch's axis."""
        if self.given == "energy":
            return self._system.recorded_energy(symbolic)
        function = self.given if callable(self.given) else functools.partial(self, t=0.0)
        named = symbolic.arguments(self._system.arguments_at(symbolic.some_time, self._arguments))
        return record_array(self.label, function, symbolic.state[None], **named)[0, ...]
