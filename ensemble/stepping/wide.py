"""A compiled step for one of NumPy's wide groups, which it takes a few lanes at a time."""

import numpy as np

from ..simd.compiler import Compiled, once
from ..simd.flow import call, loop
from ..simd.lanes import Number, Value, minimum
from ..simd.memory import Record, Rows, aligned, record, record_on_stack, record_type, spans
from .context import SIGNATURE, STEPS
from .kernel import StepFunction

_PART = 64  # steps
#: The inner step, which has `own` lanes; the `lanes` of a wide group; and the `rows` of a carry.
_INNER = record_type(
    function=int, constants=np.ndarray, work=np.ndarray, own=int, lanes=int, rows=int, noises=int, signed=int
)


def _kernel(inner: Record, own_carry: Rows, steps: Record, carry: Rows) -> None:
    def move(target: Rows, gap: Value, source: Rows, source_gap: Value, rows: Number) -> None:
        for row in loop(rows):
            for k in spans(inner.own):
                (target + row * gap)[k] = (source + row * source_gap)[k]

    own, lanes, noises = inner.own, inner.lanes, inner.noises
    own_dW = own_carry + inner.rows * own
    own_signs = own_dW + _PART * noises * own
    for lane in loop(0, lanes, own):
        move(own_carry, own, carry + lane, lanes, inner.rows)
        for start in loop(0, steps.steps, _PART):
            count, at = minimum(_PART, steps.steps - start), start * noises * lanes + lane
            move(own_dW, own, steps.dW + at, lanes, count * noises)
            move(own_signs, own, steps.signs + at, lanes, count * noises * inner.signed)
            part = record_on_stack(
                STEPS,
                first=steps.first + start,
                steps=count,
                h=steps.h,
                dt=steps.dt,
                dW=own_dW,
                signs=own_signs,
                timetable=steps.timetable,
            )
            call(inner.function, inner.constants, inner.work, part, own_carry)
        move(carry + lane, lanes, own_carry, own, inner.rows)


@once
def _in_parts() -> Compiled:
    return Compiled("the step beside NumPy's", (_INNER, *SIGNATURE[1:]), _kernel)


def widened(step: StepFunction, own: int, lanes: int, rows: int, noises: int, signed: bool) -> StepFunction:
    """A `step` of `own` lanes, for carries of so many `rows` and `lanes`."""
    arrays = {"constants": step.constants, "work": step.work}
    inner = record(
        _INNER, function=step.address, **arrays, own=own, lanes=lanes, rows=rows, noises=noises, signed=signed
    )
    return StepFunction(_in_parts().address, inner, aligned(rows + 2 * _PART * noises, own), step.nodes, step)
