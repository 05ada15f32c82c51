"""Holding a record against the functions themselves, and its gradients against their differences."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..errors import InputError
from ..validation import checks
from ..validation.functions import generic
from .tape import Tape

_CALLS = 10_000  # of all functions together, beyond five states
_DIFFERENCES, _STEP = 32, 1e-6


def values_of(functions: Collection[Callable[[np.ndarray], object]], states: np.ndarray) -> np.ndarray:
    """[state, function], and NaN where a function is not defined."""
    values = np.full((len(states), len(functions)), np.nan, complex)
    with np.errstate(all="ignore"):
        for k, function in enumerate(functions):
            for row, state in zip(values, states, strict=True):
                try:
                    row[k] = np.asarray(function(state.copy())).item()
                except (ArithmeticError, ValueError):
                    continue
    return np.where(np.isfinite(values), values, np.nan)


class Trial:
    """The functions on states of the orbit, of which the first is the initial one.

    `values[state, function]` is NaN where a function is not defined: no path need go there.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[[np.ndarray], object]],
        probes: np.ndarray,
        pack: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._functions, self._pack = functions, pack
        self._states = probes[: max(5, _CALLS // len(functions))].copy()
        self._states[3::4] *= 0.97  # a midpoint lies inside the orbit
        self._columns = pack(self._states)
        for name, function in functions.items():
            _require_number(name, function, probes[0])
        values = self._called(self._states)
        largest = np.fmax.reduce(np.abs(values))
        for name, imaginary, size in zip(functions, np.fmax.reduce(np.abs(values.imag)), largest, strict=True):
            if imaginary > 1e-10 * size:
                raise InputError(f"{name} must be real, but has an imaginary part. Take its .real or .imag.")
        self.values, self._rounding = values.real, 1e-14 * largest

    def _called(self, states: np.ndarray) -> np.ndarray:
        return values_of(self._functions.values(), states)

    def compare_values(self, tape: Tape, as_written: Tape) -> None:
        """The tape's outputs, part after part, must be the functions.

        Where these overflow or underflow on the way and the tape does not, `as_written` must agree with them.
        """
        recorded = np.hstack(tape(self._columns))
        # What rounding can do, also to a value that is left when large terms cancel.
        shaken = np.hstack(tape(self._columns * (1 + 1e-14 * generic(*self._columns.shape))))
        with np.errstate(all="ignore"):
            self._rounding += np.nan_to_num(np.abs(shaken - recorded), posinf=0).max(axis=0)
            agree = np.abs(recorded - self.values) <= 1e3 * self._rounding
            if not agree.all():
                agree |= np.abs(np.hstack(as_written(self._columns)) - self.values) <= 1e3 * self._rounding
        for k, state in np.argwhere((~agree & np.isfinite(self.values)).T)[:1]:
            name, function = list(self._functions.items())[k]
            code = getattr(function, "__code__", None)
            place = f", from line {code.co_firstlineno} of {code.co_filename}," if code else ""
            raise InputError(
                f"{name}{place} gives {self.values[state, k]:.12g} at a state of the orbit, but its record gives "
                f"{recorded[state, k]:.12g}. It must not be random, keep values between calls, catch errors, or "
                "use single precision. Build arrays from the state by np.stack, and change none by two names."
            )

    def require_finite_start(self, tape: Tape) -> None:
        """The record decides, since the function itself may overflow on the way to a finite value."""
        recorded = np.hstack(tape(self._columns[:1]))[0]
        for name, value in zip(self._functions, recorded, strict=True):
            checks.array(f"the value of {name} at the initial state", value)

    def compare_slopes(self, tape: Tape, factor: float, directions: Callable[[np.ndarray], np.ndarray]) -> None:
        """The tape's two parts must be `factor` times the gradients of the first function and of the others.

        `directions` turns packed columns into directions in which a state may move.
        """
        states, columns, values = (a[:_DIFFERENCES] for a in (self._states, self._columns, self.values))
        move = _STEP * (np.abs(columns).max() or 1.0) * directions(generic(*columns.shape))
        ahead, behind = self._called(states + move).real - values, values - self._called(states - move).real
        # Each function counts by its own size, so that a small one is not hidden.
        weights = (2 + generic(len(self._functions))) * 1e-14 / np.where(self._rounding > 0, self._rounding, 1)
        inputs = np.zeros((len(states), tape.size + tape.weights))
        inputs[:, : tape.size], inputs[:, tape.size : tape.size + len(weights)] = columns, weights
        names = {"hamiltonian": slice(1), "noise_hamiltonians": slice(1, None)}
        for (name, own), gradient in zip(names.items(), tape(inputs), strict=True):
            if not np.isfinite(gradient[0]).all():
                raise InputError(f"the gradient of {name} is not finite at the initial state.")
            with np.errstate(all="ignore"):
                terms = gradient * self._pack(move) / factor
                miss = np.abs(terms.sum(axis=1) - (ahead + behind)[:, own] @ weights[own] / 2)
                # The two one-sided differences part as far as curvature, a kink or a jump makes them.
                doubt = (np.abs(ahead - behind) + self._rounding)[:, own] @ weights[own]
                wrong = np.isfinite(doubt) & ~(miss <= doubt + 1e-6 * np.abs(terms).sum(axis=1))
            if wrong.mean() > 0.25:
                raise InputError(
                    f"the gradient of {name} differs from its finite differences at {wrong.sum()} of "
                    f"{len(wrong)} states. It must be smooth, and must reach its value by arithmetic on the state "
                    "alone. Otherwise give LiePoisson the gradient."
                )


def _require_number(name: str, function: object, state: np.ndarray) -> None:
    if not callable(function):
        raise InputError(f"{name} must be a function of one state, not {checks.shown(function)}.")
    try:
        with np.errstate(all="ignore"):
            returned = function(state.copy())
    except Exception as error:
        raise InputError(
            f"{name} failed on one state, of shape {state.shape} and with no batch axis: "
            f"{type(error).__name__}: {error}"
        ) from error
    if isinstance(returned, float | complex | np.ndarray | np.inexact):
        returned = np.nan_to_num(returned)  # see `require_finite_start`
    value = checks.array(f"the value of {name} at the initial state", returned, allow_complex=True)
    if value.size != 1:
        raise InputError(f"{name} must map one state to one number, but returned the shape {value.shape}.")
