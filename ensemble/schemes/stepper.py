"""The compiled midpoint step: clipping and the checked fixed-point loop, written once for all systems."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numba.core import types
from numba.core.types.misc import CPointer

from ..simd.jit import c_function, inline, subroutine
from ..simd.lanes import clamp, every, filler, lanes_of, magnitude, never_inline, opaque, peak, stack, view, where
from .sweeps import FULL

if TYPE_CHECKING:
    from .packings import Packing

_POINTER, _REAL = CPointer(types.float64), types.float64
#: (constants, work, x, dW, status, steps, first step, dt, bound), as `steppers.advance` describes them
SIGNATURE = types.void(*[_POINTER] * 5, types.int64, types.int64, _REAL, _REAL)
_STACK_BYTES = 16384
_SWEEPS_BEFORE_STALL = 6


class Field(NamedTuple):
    """What a system adds to the compiled stepper: a kernel for Ψ/2, and the numbers that it reads.

    `build(lanes, *options)` returns the kernel `(constants, dt, w, y, p, work, mode)`. It writes the packed
    Ψ(y)/2
    into p, given w[k] = amplitudes[k] · (the clipped ΔWₖ). In a LAZY sweep it may reuse a drift
    that is small beside the noise. Only `build` and `options` decide the code.
    """

    build: Callable[..., Any]
    options: tuple[Any, ...]
    amplitudes: np.ndarray
    constants: np.ndarray
    work: int = 0  # rows of workspace


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


def constants_of(field: Field, tolerance: float, stall: float, max_sweeps: int) -> np.ndarray:
    """The array that the step reads: the stopping rule, the amplitudes, then the field's own numbers."""
    start = _field_offset(len(field.amplitudes))
    constants = aligned(start + len(field.constants))
    constants[: 3 + len(field.amplitudes)] = [tolerance, stall, max_sweeps, *field.amplitudes]
    constants[start:] = field.constants
    return constants


def _field_offset(noises: int) -> int:
    return (3 + noises + 7) // 8 * 8


def compile_step(packing: "Packing", field: Field) -> tuple[int, int]:
    """The address of the compiled step, and the rows of workspace that it needs."""
    function, rows = _compile(packing, field.build, field.options, len(field.amplitudes), field.work)
    return function.address, rows


@functools.cache
def _compile(
    packing: "Packing", build: Callable[..., Any], options: tuple[Any, ...], noises: int, field_work: int
) -> tuple[Any, int]:
    lanes, size, copies = packing.lanes, packing.size, packing.copies
    factor = size // copies
    half_psi = build(lanes, *options)
    sweep, finish, sweep_work, opening = packing.arithmetic()
    field_start = _field_offset(noises)
    rows = 3 * size + copies * sweep_work + field_work + noises

    element = lanes_of(lanes)
    as_rows, as_numbers, fill = view(element), view(types.float64), filler(element)
    on_stack = rows * lanes * 8 <= _STACK_BYTES
    reserve = stack(element, rows if on_stack else 1)

    @(inline if on_stack else subroutine)
    def improve(constants: Any, dt: float, w: Any, x: Any, y: Any, p: Any, work: Any, mode: int) -> Any:
        if not on_stack:  # one copy of a long sweep, so that it stays in the instruction cache
            never_inline()
        half_psi(constants + field_start, dt, w, y, p, work + copies * sweep_work, mode)
        change = sweep(x, y, p, work, mode)
        for k in range(1, copies):
            at = k * factor
            change = peak(change, sweep(x + at, y + at, p + at, work + k * sweep_work, mode))
        return change

    def step(
        numbers: Any,
        memory: Any,
        state: Any,
        increments: Any,
        report: Any,
        steps: int,
        first: int,
        dt: float,
        bound: float,
    ) -> None:
        constants, dW, saved, status = (
            as_numbers(numbers),
            as_rows(increments),
            as_rows(state),
            as_rows(report),
        )
        tolerance, stall, max_sweeps = constants[0], constants[1], int(constants[2])
        blind = len(opening) if max_sweeps > len(opening) else 0
        patience = min(opaque(_SWEEPS_BEFORE_STALL), max_sweeps)
        # What only a slow or a clipped step needs stays out of the registers.
        slow, clipped = as_rows(memory) + rows, as_rows(memory) + (rows + 2)
        x = reserve() if on_stack else as_rows(memory)
        y, p, work, w = x + size, x + 2 * size, x + 3 * size, x + (rows - noises)
        for i in range(size):
            x[i] = saved[i]

        for n in range(steps):
            kicks, largest = dW + n * noises, fill(0.0)
            for k in range(noises):
                largest = peak(largest, kicks[k])
            if not every(largest <= bound):
                for k in range(noises):
                    status[0] += where(magnitude(kicks[k]) > bound, 1.0, 0.0)
                    clipped[k] = clamp(kicks[k], bound)
                kicks = clipped
            for k in range(noises):
                w[k] = constants[3 + k] * kicks[k]
            for i in range(size):
                y[i] = x[i]

            if blind:
                for k in range(len(opening)):
                    improve(constants, dt, w, x, y, p, work, opening[k])
            for count in range(blind + 1, max_sweeps + 1):
                change = improve(constants, dt, w, x, y, p, work, FULL)
                if every(change <= tolerance):
                    break
                if count >= patience:
                    limit, previous = (
                        (fill(tolerance), fill(math.inf)) if count == patience else (slow[0], slow[1])
                    )
                    limit = where((change >= previous) & (change <= stall), stall, limit)
                    settled = (change <= limit) | (status[1] > 0.0)
                    if every(settled):
                        break
                    if count == max_sweeps:
                        status[1] = where(settled, status[1], first + n + 1.0)
                    slow[0], slow[1] = limit, change

            for k in range(copies):
                finish(x + k * factor, y + k * factor, p + k * factor, work + k * sweep_work)

        for i in range(size):
            saved[i] = x[i]

    key = repr((packing, lanes, build.__module__, build.__name__, options, noises, field_work))
    return c_function(step, SIGNATURE, key), rows + 2 + noises
