"""A compiled step for one of NumPy's wide groups, which it takes a few lanes at a time."""

from typing import Any

import numpy as np

from ..simd.compiler import Compiled, once
from ..simd.flow import call, loop
from ..simd.lanes import Value, minimum
from ..simd.memory import Record, Rows, aligned, record, record_type, spans
from ..stepping.kernel import SIGNATURE, STATUS_ROWS

_PART = 64  # steps
_PARTS = record_type(
    function=int, constants=np.ndarray, work=np.ndarray, lanes=int, own=int, size=int, noises=int, signed=int
)


@once
def _in_parts() -> Compiled:
    def kernel(
        parts: Record,
        work: Rows,
        x: Rows,
        dW: Rows,
        signs: Rows,
        status: Rows,
        steps: Value,
        first: Value,
        dt: Value,
    ) -> None:
        def move(target: Rows, gap: Value, source: Rows, source_gap: Value, rows: Any) -> None:
            for row in loop(rows):
                for k in spans(parts.own):
                    (target + row * gap)[k] = (source + row * source_gap)[k]

        own, lanes, noises = parts.own, parts.lanes, parts.noises
        own_status = work + parts.size * own
        own_dW = own_status + len(STATUS_ROWS) * own
        own_signs = own_dW + _PART * noises * own
        for lane in loop(0, lanes, own):
            move(work, own, x + lane, lanes, parts.size)
            move(own_status, own, status + lane, lanes, len(STATUS_ROWS))
            for start in loop(0, steps, _PART):
                count, at = minimum(_PART, steps - start), start * noises * lanes + lane
                move(own_dW, own, dW + at, lanes, count * noises)
                move(own_signs, own, signs + at, lanes, count * noises * parts.signed)
                call(
                    parts.function,
                    parts.constants,
                    parts.work,
                    work,
                    own_dW,
                    own_signs,
                    own_status,
                    count,
                    first + start,
                    dt,
                )
            move(x + lane, lanes, work, own, parts.size)
            move(status + lane, lanes, own_status, own, len(STATUS_ROWS))

    return Compiled("the step beside NumPy's", (_PARTS, *SIGNATURE[1:]), kernel)


def widened(
    step: dict[str, Any], own: int, lanes: int, size: int, noises: int, signed: bool
) -> tuple[int, np.ndarray, np.ndarray]:
    """The address, constants and workspace of a `step` of `own` lanes, for groups of `lanes`."""
    parts = record(_PARTS, **step, lanes=lanes, own=own, size=size, noises=noises, signed=signed)
    return _in_parts().address, parts, aligned(size + len(STATUS_ROWS) + 2 * _PART * noises, own)
