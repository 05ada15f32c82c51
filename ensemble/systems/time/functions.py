"""A user's function of time. Any will do; one that can be recorded is evaluated for many times at once."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.graph import STATE, Graph
from ...autodiff.recording import record_array
from ...autodiff.symbols import Symbol
from ...autodiff.tape import Tape, cut
from ...errors import InputError
from ...validation import checks, fingerprints
from .signals import Signal, few_columns, in_batches, numbers_read, switches_of, watched_switches
from .varying import Varying

#: Times at which functions are tried, whatever their unit: 0, and then 1e-15 to 1e6, those near 1 first.
PROBE_TIMES = np.append(0.0, 0.7 * 10 ** np.array(sorted(np.linspace(-15, 6, 64), key=abs)))
_RECORDED_UP_TO = 4096  # numbers in a value; for more, the call itself costs little beside them


def compressed(values: np.ndarray) -> np.ndarray:
    """Values at the `PROBE_TIMES`, for a fingerprint in which the largest do not hide the others."""
    parts = np.stack([values.real, values.imag]) if np.iscomplexobj(values) else values
    return np.arcsinh(np.nan_to_num(parts, posinf=0, neginf=0))


class FunctionOfTime(Varying):
    """Checked when made. `name` is that of the argument for which it was given.

    If it is defined at none of the `PROBE_TIMES`, it must be at the time `defined_at`.
    """

    def __init__(self, name: str, function: Callable[[float], ArrayLike], defined_at: float = 0.0) -> None:
        self._name, self._function = name, function
        self._example, self._probed = self._probe(defined_at)
        #: From t to the real and the imaginary parts of the value, if the function can be recorded.
        self.tape = self._recorded()

    def _called(self, t: float) -> np.ndarray:
        try:
            returned = self._function(t)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"{self._name} failed as a function of time, at t = {t:g}: {cause}") from error
        if getattr(returned, "dtype", type(returned)) in (bool, np.bool_):  # a switch, as in lambda t: t > 1
            returned = np.asarray(returned, float)
        return checks.array(f"{self._name} at t = {t:g}", returned, allow_complex=True)

    def _probe(self, defined_at: float) -> tuple[np.ndarray, np.ndarray]:
        """An example, and the values at the `PROBE_TIMES`. A run need not come to those, so there it may fail."""
        found: dict[int, np.ndarray] = {}
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for k, t in enumerate(PROBE_TIMES.tolist()):
                with contextlib.suppress(InputError):
                    found[k] = self._called(t)
            example = self._called(PROBE_TIMES[min(found)].item() if found else defined_at)
            if not all(np.array_equal(self._called(PROBE_TIMES[k].item()), found[k]) for k in list(found)[:4]):
                raise InputError(
                    f"{self._name} gives other values when it is called again at the same time. It must not be "
                    "random, nor keep anything between calls."
                )
        dtype = np.result_type(example, *{value.dtype for value in found.values()})
        # Of a large value, a few sums stand for the whole.
        pieces = min(example.size, _RECORDED_UP_TO)
        probed = np.full((len(PROBE_TIMES), pieces), np.nan, dtype)
        for k, value in found.items():
            self._require_shape(value, example, PROBE_TIMES[k])
            probed[k] = np.add.reduceat(value.ravel(), np.arange(pieces) * value.size // pieces)
        return example.astype(dtype), probed

    def _require_shape(self, value: np.ndarray, example: np.ndarray, t: float) -> None:
        if value.shape != example.shape:
            raise InputError(
                f"{self._name} must have one shape at all times, but has {example.shape} at first and "
                f"{value.shape} at t = {t:g}."
            )

    @property
    def example(self) -> np.ndarray:
        return self._example

    def few_values(self) -> bytes:
        """What it gives just now, at the first times at which it gave anything."""
        times = PROBE_TIMES[np.isfinite(self._probed[:, 0])][:2]
        with np.errstate(all="ignore"):
            return b"".join(self._called(t).tobytes() for t in times.tolist())

    def _recorded(self) -> Tape | None:
        if self._example.size > _RECORDED_UP_TO or np.isnan(self._probed).all():
            return None
        try:
            with Graph().recording() as graph:
                t = graph.leaf(STATE)
                value = record_array(self._name, self._function, Symbol(t))
                tape = cut(graph, [t], [], [[z.re for z in value.flat], [z.im for z in value.flat]])
        except InputError:
            return None
        known, (real, imag) = np.isfinite(self._probed), tape(PROBE_TIMES[:, None])
        if value.shape != self._example.shape:
            return None
        # A late time magnifies the last bit of a phase.
        allowed = 1e-7 * np.abs(self._probed) + 1e-9 * np.median(np.abs(self._probed[known]))
        with np.errstate(all="ignore"):
            agree = np.abs(real + 1j * imag - self._probed) <= allowed
        return tape if agree[known].mean() > 0.75 and agree[:8][known[:8]].all() else None

    def _quickly(self, times: np.ndarray) -> np.ndarray:
        """[time, entry], complex and unchecked. All is NaN if a call fails, or gives something of another kind."""
        values = np.full((len(times), self._example.size), np.nan, complex)
        if self.tape:
            values.real, values.imag = self.tape(times[:, None])
            return values
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            # Each is copied, since a function may fill the same array again.
            found = np.array([np.array(self._function(t)) for t in times.tolist()])
            if found.shape[1:] == self._example.shape and found.dtype.kind in "biufc":
                values[:] = found.reshape(values.shape)
        return values

    def at(self, times: np.ndarray) -> np.ndarray:
        values = self._quickly(times)
        with np.errstate(all="ignore"):
            for k in np.flatnonzero(~np.isfinite(values).all(axis=1)):
                self._require_shape(value := self._called(times[k].item()), self._example, times[k])
                values[k] = value.ravel()
        if not np.iscomplexobj(self._example):
            if (turned := values.imag.any(axis=1)).any():
                raise InputError(f"{self._name} is real at first, but complex at t = {times[turned][0]:g}.")
            values = values.real
        return values.reshape(len(times), *self._example.shape)

    def where_defined(self, times: np.ndarray) -> np.ndarray:
        values = self._quickly(times)
        with np.errstate(all="ignore"):
            for k in () if self.tape else np.flatnonzero(np.isnan(values[:, 0])):
                with contextlib.suppress(Exception):
                    values[k] = np.ravel(self._function(times[k].item()))
        return (values if np.iscomplexobj(self._example) else values.real).reshape(-1, *self._example.shape)

    def signal(self, name: str) -> Signal:
        cost = self.tape.rows + self._example.size if self.tape else self._example.size
        values = in_batches(lambda times: few_columns(self.where_defined(times)), cost)
        switches = watched_switches(self._function)
        if self.tape:
            switches = switches_of(self.tape, lambda times: times[:, None], whole=True)
        return Signal(name, values, cost, switches, numbers_read(self._function))

    def describe(self) -> object:
        return {"in_time": fingerprints.approximate(compressed(self._probed), listed=0)}
