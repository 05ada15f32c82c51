"""The step in plain NumPy. It runs what cannot be compiled, and every kernel is tested against it."""

import ctypes
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..geometry.packings import Packing
from ..simd.compiler import c_type
from ..simd.memory import aligned
from .carry import EVALUATIONS, FAILED, SIZE, VALUES
from .context import SIGNATURE, STEPS, time_in_step
from .kernel import StepFunction
from .scheme import Extras, Scheme
from .solver import BLOWN_UP, Solver

_CALLBACK = c_type(SIGNATURE)


class Equation(Protocol):
    """What a step needs of a system."""

    @property
    def packing(self) -> Packing: ...

    @property
    def noises(self) -> int: ...

    @property
    def noisy(self) -> bool: ...

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float) -> np.ndarray: ...

    def split(
        self, X: np.ndarray, dt: float, dW: np.ndarray, step: Callable[[np.ndarray], np.ndarray], t: float
    ) -> np.ndarray: ...


def _at(address: int, dtype: np.dtype | type, *shape: int) -> np.ndarray:
    """The array that lies at an address."""
    room = (ctypes.c_char * (math.prod(shape) * np.dtype(dtype).itemsize)).from_address(int(address))
    return np.frombuffer(memoryview(room), dtype).reshape(shape)


def in_python(
    advance: Callable[[np.ndarray, np.ndarray], None], rows: int, lanes: int, errors: list[BaseException]
) -> StepFunction:
    """advance(steps[1], carry[row, lane]) behind the signature of a compiled step.

    An exception cannot pass through compiled code, so it waits in `errors`.
    """

    def step(constants: int, work: int, steps: int, carry: int) -> None:
        try:
            if not errors:
                with np.errstate(all="ignore"):
                    advance(_at(steps, STEPS, 1), _at(carry, float, rows, lanes))
        except BaseException as error:
            errors.append(error)

    callback = _CALLBACK(step)
    return StepFunction(ctypes.cast(callback, ctypes.c_void_p).value or 0, aligned(1), aligned(1), kept=callback)


class Interpreter(NamedTuple):
    system: Equation
    scheme: Scheme
    solver: Solver

    @property
    def _noises(self) -> int:
        return self.system.noises if self.system.noisy else 0

    def step(
        self, X: np.ndarray, t: float, dt: float, dW: np.ndarray, signs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """One step of matrices from the time t, NaN where it fails, and how often it evaluated Ψ."""
        system, scheme, length, evaluations = self.system, self.scheme, dt, 0
        algebra = system.packing.algebra
        has_trace = algebra.family == "su" and algebra.n > 2

        def psi(Y: np.ndarray, dt: float, dW: np.ndarray, at: float = 0.5) -> np.ndarray:
            nonlocal evaluations
            evaluations += 1
            if scheme.kernel is None:  # users write psi(Y, dt, 0) for the drift alone
                dW = np.broadcast_to(dW, (len(Y), system.noises))[:, : self._noises]
            return system.psi(algebra.traceless(Y) if has_trace else Y, dt, dW, time_in_step(t, length, at))

        def by_scheme(Y: np.ndarray) -> np.ndarray:
            size = sizes if Y is X else np.maximum(sizes, algebra.extent(Y))  # a split step changes the orbit
            tolerance, stall = self.solver.thresholds(1.0)
            # A user's scheme has a column for each noise, also where all amplitudes are zero.
            silent = not self._noises and scheme.kernel is None
            given = np.zeros((len(Y), system.noises)) if silent else dW
            eta = np.ones_like(given) if silent else signs
            Y = scheme.step(
                Y, psi, dt, given, Extras(eta, algebra, size, tolerance, stall, self.solver.max_sweeps)
            )
            if not scheme.keeps_orbit:
                Y[~(algebra.extent(Y) <= BLOWN_UP * size)] = np.nan
            return Y

        return system.split(X, dt, dW, by_scheme, t + dt / 2), evaluations

    def _advance(self, steps: np.void, carry: np.ndarray) -> None:
        """What a step function does, to carry[row, lane]."""
        packing, shape = self.system.packing, (steps["steps"], self._noises, carry.shape[-1])
        dW, states = _at(steps["dW"], float, *shape), carry[VALUES : VALUES + packing.size].T
        signs = np.copysign(1.0, _at(steps["signs"], float, *shape) if self.scheme.signed else dW)
        h, dt = float(steps["h"]), float(steps["dt"])
        for n, number in enumerate(range(steps["first"], steps["first"] + len(dW))):
            if not (alive := np.flatnonzero(carry[FAILED] == 0)).size:
                return
            # Packed after every step, so that the bits do not depend on how steps are grouped into calls.
            before, sizes = packing.unpack(states[alive]), carry[SIZE, alive]
            X, evaluations = self.step(before, number * h, dt, dW[n].T[alive], signs[n].T[alive], sizes)
            good = np.isfinite(X).reshape(len(X), -1).all(axis=1)
            states[alive[good]] = packing.pack(X[good])
            carry[FAILED, alive[~good]] = number + 1
            carry[EVALUATIONS, alive] += evaluations

    def function(self, rows: int, lanes: int, errors: list[BaseException]) -> StepFunction:
        return in_python(lambda steps, carry: self._advance(steps[0], carry), rows, lanes, errors)
