"""One calling convention for the compiled and the NumPy stepper, so that each driver is written once.

A driver (`path.py`, `ladder.py`, `twins.py`) is compiled when it is given a compiled stepper, and runs as
ordinary Python when it is given the NumPy one. Both hold a group of samples as x[component, lane], in the
system's packing.
"""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, overload, register_jitable

from ..mathematics.algebras import traceless
from ..schemes import midpoint
from ..schemes.solver import Grid, Solver
from ..schemes.stepper import SIGNATURE, aligned, compile_step, constants_of
from ..systems.base import System

#: Rows of status[row, lane]: the increments clipped, and the number (from 1) of the first failed step or 0.
CLIPS, FAILED = 0, 1


class Stepper:
    """A system and its solver, ready to run. It owns workspace, so each thread needs its own."""

    def __init__(self, system: System, solver: Solver, compiled: bool = True) -> None:
        self.system, self.solver = system, solver
        self.compiled = compiled and system.compiled
        self.noises = system.noises if system.noisy else 0
        self._rule = (*solver.thresholds(system.size), solver.max_sweeps)
        self._handle: Any = self._interpret
        if self.compiled:
            address, rows = compile_step(system.packing, system.field)
            self._handle = (address, constants_of(system.field, *self._rule), aligned(rows * system.lanes))

    def shape(self, samples: int) -> tuple[int, int]:
        """(groups, lanes) for so many samples. Compiled groups are filled up: lanes sweep together."""
        return (-(-samples // self.system.lanes), self.system.lanes) if self.compiled else (1, samples)

    def start(self, samples: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
        """x[group, path, component, lane] at the initial state, and a clean status for each path."""
        groups, lanes = self.shape(samples)
        x = aligned(groups, paths, self.system.packing.size, lanes)
        x[:] = self.system.pack(self.system.initial[None])[0, :, None]
        return x, aligned(groups, paths, 2, lanes)

    def drive(self, driver: Any, *arguments: Any) -> None:
        (driver if self.compiled else driver.py_func)(self._handle, *arguments)

    def _interpret(
        self, x: np.ndarray, dW: np.ndarray, status: np.ndarray, first: int, dt: float, bound: float
    ) -> None:
        system = self.system
        status[CLIPS] += (np.abs(dW) > bound).sum(axis=(0, 1))
        has_trace = system.packing.algebra.family == "su" and system.packing.algebra.n > 2

        def psi(kick: np.ndarray, Y: np.ndarray) -> np.ndarray:
            return system.psi(traceless(Y) if has_trace else Y, dt, kick)

        for n, kick in enumerate(np.clip(dW, -bound, bound)):
            if not (alive := np.flatnonzero(status[FAILED] == 0)).size:
                return
            # Packed after every step, so that the bits do not depend on how steps are grouped into calls.
            X = system.packing.unpack(x.T[alive])
            with np.errstate(all="ignore"):
                X, converged = midpoint.step(X, functools.partial(psi, kick.T[alive]), *self._rule)
            x.T[alive] = system.packing.pack(X)
            status[FAILED, alive[~converged]] = first + n + 1


def by_sample(array: np.ndarray, samples: int) -> np.ndarray:
    """[group, …, lane] as [sample, …], without the lanes that only filled up the last group."""
    moved = np.moveaxis(array, -1, 1)
    return moved.reshape(array.shape[0] * array.shape[-1], *array.shape[1:-1])[:samples]


def advance(
    stepper: Any, x: np.ndarray, dW: np.ndarray, status: np.ndarray, first: int, dt: float, bound: float
) -> None:
    """Take one step of length dt for each row of dW[step, noise, lane], clipped at ±bound."""
    stepper(x, dW, status, first, dt, bound)


@intrinsic
def _call(typing: Any, address: Any, arrays: Any, scalars: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], k)).data
            for k, kind in enumerate(arrays)
        ]
        shape = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in SIGNATURE.args])
        rest = [builder.extract_value(values[2], k) for k in range(len(scalars))]
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), pointers + rest)
        return context.get_dummy_value()

    return types.none(address, arrays, scalars), emit


@overload(advance, strict=False, jit_options={"_nrt": False})
def _advance_compiled(stepper: Any, x: Any, dW: Any, status: Any, first: Any, dt: Any, bound: Any) -> Any:
    def call(stepper: Any, x: Any, dW: Any, status: Any, first: Any, dt: Any, bound: Any) -> None:
        address, constants, work = stepper
        _call(address, (constants, work, x, dW, status), (len(dW), first, dt, bound))

    return call


@register_jitable(_nrt=False)
def march(stepper: Any, x: np.ndarray, dW: np.ndarray, status: np.ndarray, grid: Grid, first: int) -> None:
    """Take the steps of `grid` from `first` on, one for each row of dW, the shortened last one included."""
    full = len(dW) - 1 if first + len(dW) == grid.steps and grid.last < grid.h else len(dW)
    advance(stepper, x, dW[:full], status, first, grid.h, grid.bound * math.sqrt(grid.h))
    if full < len(dW):
        advance(stepper, x, dW[full:], status, first + full, grid.last, grid.bound * math.sqrt(grid.last))
