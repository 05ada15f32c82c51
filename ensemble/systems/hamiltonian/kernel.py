"""Ψ/2 of recorded Hamiltonians, on lanes."""

import numpy as np

from ...autodiff import kernels
from ...autodiff.tape import Tape
from ...geometry import packings
from ...simd.flow import when
from ...simd.lanes import Number
from ...simd.memory import Rows
from ...stepping.context import Context
from ...stepping.kernel import Field, HalfPsi, Step

_HEADER = 8  # constants before the tape's: the damping, and room to keep the tape on a cache line


def field(slopes: Tape, lanes: int, friction: float, damped: bool, damping_place: int | None) -> Field:
    """A damping that changes with time has a place among the inputs, and `friction` is then only its sign."""
    code, constants = kernels.on_lanes(slopes, lanes)
    return Field(_half_psi, (code, damped, damping_place), np.append(np.full(_HEADER, friction), constants))


def _half_psi(
    step: Step, context: Context, code: kernels.Listing | kernels.Looped, damped: bool, damping_place: int | None
) -> HalfPsi:
    tape = step.constants + _HEADER
    set_drift, set_noise = code.start(step.space, tape, context.dt, context.dW, context.t, context.inputs)
    drift, turn, friction = step.state(), step.state(), step.constants[0]
    if damping_place is not None:
        friction *= context.inputs[damping_place]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        with when(mode != packings.LAZY if step.noises else True):
            set_drift(y, drift)
            if damped:
                step.bracket(turn, y, drift)
                for k in step.entries():
                    drift[k] += friction * turn[k]
        if step.noises:
            set_noise(y, p)
        for k in step.entries():
            p[k] = p[k] + drift[k] if step.noises else drift[k]

    return half_psi
