"""Paths with the steps h, h/2 and h/8 on one Brownian path, saved after each step h."""

from collections.abc import Sequence

import numpy as np

from ..simd.flow import loop
from ..simd.lanes import Value
from ..simd.memory import Record, Rows
from ..stepping.carry import Carry
from .control import Control
from .increments import coarsen
from .marching import Level, March, carry_of, draw, draw_signs, groups, march, save

#: The steps that each level takes in the time h.
SUBSTEPS = (1, 2, 8)


def follow_coupled(
    levels: Sequence[Level], seed: int, stream: int, carry: Carry, steps: range, control: Control
) -> np.ndarray:
    """Take these steps h, counted from 0, with a path on each level. Gives [group, step, level, value, lane]."""
    run = March(carry, levels)
    run.chunk = SUBSTEPS[-1]
    saved = carry.room_to_save(len(steps))
    run.run(
        _coupled_paths, seed, stream, control, first=steps.start, count=len(steps), saved=saved, dW=run.buffer()
    )
    return saved


def _coupled_paths(run: Record, levels: Record, first: Value, count: Value, saved: Rows, dW: Rows) -> None:
    for group, report_progress in groups(run):
        for step in loop(count):
            start, held = (first + step) * run.chunk, run.chunk
            reach = draw(run, levels[2], dW, group, start, held)
            draw_signs(run, levels[2], group, start, held)
            march(run, levels[2], carry_of(run, group, 2), dW, run.signs, start, held, reach)
            for k in (1, 0):
                ratio = SUBSTEPS[k + 1] // SUBSTEPS[k]
                start, held = start // ratio, coarsen(dW, dW, held, run.row, ratio)
                draw_signs(run, levels[k], group, start, held)
                march(run, levels[k], carry_of(run, group, k), dW, run.signs, start, held)
            save(run, group, saved, count, step)
            report_progress(sum(SUBSTEPS))
