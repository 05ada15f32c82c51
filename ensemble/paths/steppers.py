"""A system with its scheme and solver, as a step function that the drivers can call.

The step is compiled if both system and scheme are, and is otherwise NumPy behind the same C signature. Both hold a
group of samples as x[component, lane], in the system's packing.
"""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry.algebras import traceless
from ..noise import streams
from ..schemes import MIDPOINT
from ..simd.compiler import c_type
from ..simd.memory import aligned
from ..stepping.kernel import EVALUATIONS, FAILED, SIGNATURE, SIZE, STATUS_ROWS, compile_step
from ..stepping.scheme import Extras, Scheme
from ..stepping.solver import BLOWN_UP, Solver
from ..systems.base import System
from .starts import Starts
from .wide import widened

_NUMPY_ENTRIES = 2**14  # matrix entries that a user's scheme takes at a time
_CALLBACK = c_type(SIGNATURE)


class StepFunction:
    """The address of a step, and what must stay alive while it is called."""

    def __init__(self, address: int, constants: np.ndarray, work: np.ndarray, *kept: object) -> None:
        self.address, self.constants, self.work, self._kept = address, constants, work, kept
        self.errors: list[BaseException] = []

    def fields(self) -> dict[str, Any]:
        return {"function": self.address, "constants": self.constants, "work": self.work}

    def raise_any_error(self) -> None:
        """An exception cannot pass through compiled code, so it waits here."""
        if self.errors:
            raise self.errors[0]


class Stepper:
    """It compiles when first used. It owns workspace, so each thread needs its own."""

    def __init__(
        self,
        system: System,
        solver: Solver,
        scheme: Scheme = MIDPOINT,
        starts: Starts | None = None,
        compiled: bool = True,
    ) -> None:
        self.system, self.solver, self.scheme, self.starts = system, solver, scheme, starts
        self.compiled = compiled and system.compiled and scheme.kernel is not None
        self.noises = system.noises if system.noisy else 0
        self.signed = scheme.signed and system.noisy

    @property
    def group(self) -> int:
        """The samples that are advanced together, on any processor. Blocks hold whole groups."""
        if self.compiled or not self.system.compiled:
            return self.system.cost.group
        batch = min(512, _NUMPY_ENTRIES // int(np.prod(self.system.packing.algebra.shape)))
        return max(self.system.cost.group, 1 << batch.bit_length() >> 1)

    @property
    def stretch(self) -> int:
        """A path that is taken up at a multiple of so many steps has the bits of one that never stopped."""
        return self.system.packing.stretch if self.compiled and self.scheme.predicts and not self.noises else 1

    @property
    def step_seconds(self) -> float:
        """A nominal time for one step of one sample. It sizes blocks, so it must not come from a clock."""
        if self.compiled or not self.system.compiled:
            return self.scheme.cost * self.system.cost.step_seconds
        entries = int(np.prod(self.system.packing.algebra.shape))
        return 1e-4 / self.group + 4e-8 * entries + self.system.cost.step_seconds

    def shape(self, samples: int, beside: "Stepper | None" = None) -> tuple[int, int]:
        """(groups, lanes) for so many samples. Compiled groups are filled up: lanes sweep together."""
        steppers = (self, beside or self)
        lanes = self.system.packing.lanes if any(stepper.compiled for stepper in steppers) else 1
        groups = -(-samples // lanes)
        return (groups, lanes) if all(stepper.compiled for stepper in steppers) else (1, groups * lanes)

    def start(
        self,
        samples: int,
        paths: int,
        first: int = 0,
        beside: "Stepper | None" = None,
        stream: int = streams.PATHS,
    ) -> tuple[np.ndarray, np.ndarray]:
        """x[group, path, component, lane] at the start of the samples from `first` on, and their status."""
        system, (groups, lanes) = self.system, self.shape(samples, beside)
        x, status = (
            aligned(groups, paths, system.packing.size, lanes),
            aligned(groups, paths, len(STATUS_ROWS), lanes),
        )
        if self.starts is None:
            x[:], status[:, :, SIZE] = system.pack(system.initial[None])[0, :, None], system.size
        else:
            states = self.starts(range(first, first + groups * lanes), stream)
            x[:] = system.pack(states).reshape(groups, 1, lanes, -1).swapaxes(2, 3)
            status[:, :, SIZE] = system.sizes(states).reshape(groups, 1, lanes)
        return x, status

    @cached_property
    def _kernel(self) -> StepFunction:
        system, kernel = self.system, self.scheme.kernel
        assert kernel is not None
        return StepFunction(
            *compile_step(kernel, system.packing, system.compiled_field, self.noises, self.solver, self.stretch)
        )

    def function(self, lanes: int) -> StepFunction:
        """The step for groups of so many samples."""
        if not self.compiled:
            return self._callback(lanes)
        if lanes == self.system.packing.lanes:
            return self._kernel
        packing = self.system.packing
        return StepFunction(
            *widened(self._kernel.fields(), packing.lanes, lanes, packing.size, self.noises, self.signed)
        )

    def _callback(self, lanes: int) -> StepFunction:
        def at(address: int, *shape: int) -> np.ndarray:
            room = (ctypes.c_double * (int(np.prod(shape)) * lanes)).from_address(address or 0)
            return np.frombuffer(memoryview(room)).reshape(*shape, lanes)

        def step(
            _: int, work: int, x: int, dW: int, signs: int, status: int, steps: int, first: int, dt: float
        ) -> None:
            try:
                if not errors:
                    increments = at(dW, steps, self.noises)
                    eta = np.copysign(1.0, at(signs, steps, self.noises) if self.signed else increments)
                    with np.errstate(all="ignore"):
                        state = at(x, self.system.packing.size)
                        self._interpret(state, increments, eta, at(status, len(STATUS_ROWS)), first, dt)
            except BaseException as error:
                errors.append(error)

        callback = _CALLBACK(step)
        made = StepFunction(ctypes.cast(callback, ctypes.c_void_p).value or 0, aligned(1), aligned(1), callback)
        errors = made.errors
        return made

    def _interpret(
        self, x: np.ndarray, dW: np.ndarray, signs: np.ndarray, status: np.ndarray, first: int, dt: float
    ) -> None:
        packing = self.system.packing
        for n in range(len(dW)):
            if not (alive := np.flatnonzero(status[FAILED] == 0)).size:
                return
            # Packed after every step, so that the bits do not depend on how steps are grouped into calls.
            X, evaluations = self.step(
                packing.unpack(x.T[alive]), dt, dW[n].T[alive], signs[n].T[alive], status[SIZE, alive]
            )
            good = np.isfinite(X).reshape(len(X), -1).all(axis=1)
            x.T[alive[good]] = packing.pack(X[good])
            status[FAILED, alive[~good]] = first + n + 1
            status[EVALUATIONS, alive] += evaluations

    def step(
        self, X: np.ndarray, dt: float, dW: np.ndarray, signs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """One step of matrices in NumPy, NaN where it fails, and how often it evaluated Ψ."""
        system, evaluations = self.system, 0
        has_trace = system.packing.algebra.family == "su" and system.packing.algebra.n > 2

        def psi(Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
            nonlocal evaluations
            evaluations += 1
            if self.scheme.kernel is None:  # users write psi(Y, dt, 0) for the drift alone
                dW = np.broadcast_to(dW, (len(Y), system.noises))[:, : self.noises]
            return system.psi(traceless(Y) if has_trace else Y, dt, dW)

        def largest(Y: np.ndarray) -> np.ndarray:
            return np.abs(Y).reshape(len(Y), -1).max(axis=1)

        def by_scheme(Y: np.ndarray) -> np.ndarray:
            size = sizes if Y is X else np.maximum(sizes, largest(Y))  # a split step changes the orbit
            tolerance, stall = self.solver.thresholds(1.0)
            # A user's scheme has a column for each noise, also where all amplitudes are zero.
            given = dW if self.noises or self.scheme.kernel else np.zeros((len(Y), system.noises))
            Y = self.scheme.step(
                Y, psi, dt, given, Extras(signs, tolerance * size, stall * size, self.solver.max_sweeps)
            )
            if not self.scheme.keeps_orbit:
                Y[~(largest(Y) <= BLOWN_UP * size)] = np.nan
            return Y

        return system.split(X, dt, dW, by_scheme), evaluations


def by_sample(array: np.ndarray, samples: int) -> np.ndarray:
    """[group, …, lane] as [sample, …], without the lanes that only filled up the last group."""
    moved = np.moveaxis(array[: -(-samples // array.shape[-1])], -1, 1)
    return moved.reshape(len(moved) * array.shape[-1], *array.shape[1:-1])[:samples]
