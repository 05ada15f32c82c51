"""A function of the state, and perhaps of the time and the parameters: a user's, or one that has a name."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..autodiff.recording import record_array
from ..errors import InputError, RunError
from ..simd import elementary
from ..simd.blas import blas_threads
from ..simd.compiler import Compiled, once
from ..simd.lanes import Value
from ..simd.memory import Rows, spans
from ..systems.base import System
from ..systems.time.functions import PROBE_TIMES, compressed
from ..systems.time.parameters import TIME, Symbolic, arguments_of, input_name
from ..validation import checks, fingerprints
from ..validation.functions import evaluate, generic, has_imaginary_part, scalar_values
from ..validation.memory import require_no_memory
from .along import OfState
from .forms import Form, form_of
from .named import SKYRMION_NUMBER, named_functions

_BUILT_IN = ("sine", "energy")
_PROBED_ENTRIES, _FEWEST_PROBES = 2**20, 4
_RECORDED_ENTRIES = 256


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
        #: Whether it is one of ours; whether it is known to be a whole number; and to have no jump.
        self.named = isinstance(given, str)
        self.is_whole = self.named and given == SKYRMION_NUMBER
        self.smooth = self.named and not self.is_whole
        self._arguments = () if isinstance(given, str) else arguments_of(label, given, system.parameter_names)
        if self.named:
            self._check_name()
        with blas_threads(1):
            if not self.named:  # before any other call, which might be the one that it remembers
                require_no_memory(label, self._at(t_start), probes[:_FEWEST_PROBES])
            self.form = self._found_form(probes, t_start)
            self.fingerprint = given if self.named else self._checked_function(probes, t_start)

    def _check_name(self) -> None:
        name = checks.choice("an observable", self.given, (*_BUILT_IN, *named_functions(self._system)))
        if name == "energy" and not self._system.has_energy:
            raise InputError("the observable 'energy' needs the system's hamiltonian; give it to LiePoisson.")

    def _tried(self, states: np.ndarray, t: float) -> np.ndarray | xr.DataArray | None:
        """None if it fails or gives no number for each state. The check of its values then says why."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            returned = self._at(t)(states.copy())
            values = returned if isinstance(returned, xr.DataArray) else np.asarray(returned)
            return values if values.dtype.kind in "biufc" and values.shape[0] == len(states) else None
        return None

    def _found_form(self, probes: np.ndarray, t_start: float) -> Form:
        if self.named and self.given in (*_BUILT_IN, *self._system.named_observables):
            return Form()
        if self.named:
            return form_of(self.label, self._unbound(probes[:2]))
        if (first := self._tried(probes[:2], t_start)) is None:
            return Form()
        form, times = form_of(self.label, first), PROBE_TIMES.tolist() if self.depends_on_time else []
        some = self.fitting(probes, form)
        trials = [(some, t_start), *((some[k : k + 2], t_start) for k in range(min(len(some) - 1, 8)))]
        complex_values = [np.zeros(0)]
        for states, t in [*trials, *((some[:3], t) for t in times)]:
            if (values := self._tried(states, t)) is None:
                continue
            if (other := form_of(self.label, values)).shape != form.shape:
                raise InputError(
                    f"{self.label} changes its shape between calls: it gave {form.shape} for each state, and then "
                    f"{other.shape}. It takes a batch of states, and must return (batch, …) with one fixed shape."
                )
            if not form.same_labels(other):
                raise InputError(f"{self.label} changes its dimensions or coordinates between calls. Fix them.")
            if other.is_complex and form.shape:
                form = other
            elif other.is_complex:
                complex_values.append(np.asarray(values))
        # One number is real if its imaginary part is rounding, as that of a trace may be.
        return form if form.shape else Form(is_complex=has_imaginary_part(np.concatenate(complex_values)))

    def fitting(self, probes: np.ndarray, form: Form | None = None) -> np.ndarray:
        """As many of these states as its values fit in memory for."""
        return probes[: max(_FEWEST_PROBES, _PROBED_ENTRIES // (form or self.form).count)]

    def _checked_function(self, probes: np.ndarray, t_start: float) -> object:
        function, form, probes = self._at(t_start), self.form, self.fitting(probes)
        require_no_memory(self.label, function, probes)
        if form.is_scalar:
            values = scalar_values(self.label, function, probes)
        else:
            values = form.entries(evaluate(self.label, function, probes, form.shape))
        if self.depends_on_time:  # over times that no study's span decides, so that its store can grow
            mixing = np.ones(1) if form.is_scalar else generic(form.count)
            in_time = np.zeros((len(PROBE_TIMES), len(probes[:3])))
            for row, t in zip(in_time, PROBE_TIMES.tolist(), strict=True):
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    row[:] = mixing @ self.entries(probes[:3], t)
            values = np.append(values, compressed(in_time))
        found = fingerprints.approximate(values, listed=0)
        if form.is_scalar:
            return found
        return {"entries": found, "axes": list(form.shape), "dims": list(form.dims or ())}

    @property
    def depends_on_time(self) -> bool:
        if self.named:
            return self.given == "energy" and self._system.driven
        return any(name == TIME or input_name(name) in self._system.inputs for name in self._arguments)

    @property
    def takes_time(self) -> bool:
        return TIME in self._arguments

    @property
    def takes_parameters(self) -> bool:
        return any(name != TIME for name in self._arguments)

    def in_time(self, states: np.ndarray, t_start: float) -> Callable[[float], ArrayLike]:
        """Its values at these states as a function of t, with the parameters held at those of `t_start`."""
        function, named = self._unbound, self._system.arguments_at(t_start, self._arguments)
        return lambda t: np.ravel(function(states.copy(), **(named | {TIME: t}))) * 1.0

    def _at(self, t: float) -> Callable[[np.ndarray], ArrayLike]:
        """The function of the states alone, unless it is built in."""
        named = self._system.arguments_at(t, self._arguments) if self._arguments else {}
        return functools.partial(self._unbound, **named) if named else self._unbound

    def __call__(self, states: np.ndarray, t: ArrayLike, on_lanes: bool = False) -> np.ndarray:
        """[state, …], at one time or each at its own. `on_lanes` takes a quicker sine, with other last bits."""
        system = self._system
        if self.given == "energy":
            return system.energy(states, t)
        if self.given != "sine":
            return self._at_times(states, np.asarray(t, float))
        if on_lanes:
            return _sines(system.coordinates(states).T).sum(axis=0)
        return np.sin(2 * np.pi * system.coordinates(states)).sum(axis=1)

    def entries(self, states: np.ndarray, t: ArrayLike, on_lanes: bool = False) -> np.ndarray:
        """The same as real numbers [entry, state]."""
        return self.form.entries(self(states, t, on_lanes))

    def _at_times(self, states: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A user's function is given one time for each call, and states that it may change."""
        if not (t.ndim and self.depends_on_time):
            return self._values(states if self.named else states.copy(), float(t.flat[0]))
        order = np.argsort(t, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(t[order])) + 1)
        return np.concatenate([self._values(states[part], t[part[0]]) for part in parts])[np.argsort(order)]

    def _values(self, states: np.ndarray, t: float) -> np.ndarray:
        form, values = self.form, np.asarray(self._at(t)(states))
        if form.is_scalar and values.size == 1:  # a function may squeeze a batch of one
            values = np.broadcast_to(values.reshape(()), len(states))
        if values.shape != (len(states), *form.shape):
            raise RunError(
                f"{self.label} has changed its shape: for {len(states):,} states it returned {values.shape}, and "
                f"not {(len(states), *form.shape)}. Make it return one fixed shape for every state and time."
            )
        if form.shape and not form.is_complex and values.dtype.kind == "c" and has_imaginary_part(values):
            raise RunError(f"{self.label} was real at first, and is now complex. Make it complex from the start.")
        return values if form.is_complex else values.real

    def recorded(self, symbolic: Symbolic) -> list[int]:
        """The nodes of its entries."""
        if self.is_whole:
            raise InputError(f"{self.label} is a whole number, which is not compiled.")
        if self.form.count > _RECORDED_ENTRIES:
            raise InputError(f"{self.label} has more than {_RECORDED_ENTRIES} entries, too many to record.")
        if self.given == "energy":
            values = self._system.recorded_energy(symbolic)
        else:
            function = functools.partial(self, t=0.0) if self.given == "sine" else self._unbound
            named = symbolic.arguments(self._system.arguments_at(symbolic.some_time, self._arguments))
            values = record_array(self.label, function, symbolic.state[None], **named)
        if values.size != math.prod(self.form.shape):
            raise InputError(f"The record of {self.label} has another shape than the function.")
        if self.form.is_complex:
            return [node for value in values.flat for node in (value.re, value.im)]
        return [value.re for value in values.flat]

    @property
    def _unbound(self) -> Callable[..., ArrayLike]:
        return named_functions(self._system)[self.given] if isinstance(self.given, str) else self.given
