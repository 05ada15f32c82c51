"""A program on lanes.

A short one is written out, so that its values stay in registers. A long one is a table that the kernel loops over,
with the code of each action once: forty iterations then compile as quickly as one.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...simd.flow import loop, when
from ...simd.lanes import WORD, Number, convert, intrinsic, known
from ...simd.memory import Rows
from ...stepping.context import Context
from ...stepping.kernel import Step
from .lowering import MOST_TERMS
from .matrices import WholeMatrices
from .program import ENTRYWISE, Action, Form, Program

#: A row of the table holds the number of an action, its place, and the slots of its result and its operands.
_ACTION, _PLACE, _RESULT, _OPERANDS = range(4)
_ROW = _OPERANDS + 2 * MOST_TERMS
_SMALL_STATE = 12  # numbers


def _slots(program: Program) -> list[int]:
    """Where each value is kept among those of its form. A slot is free again after its value's last use."""
    instructions = program.instructions
    last_use = {value: number for number, instruction in enumerate(instructions) for value in instruction.operands}
    slots: list[int] = []
    free, made = defaultdict[Form, list[int]](list), Counter[Form]()
    for number, (action, operands, _) in enumerate(instructions):
        if not free[action.result]:
            free[action.result].append(made[action.result])
            made[action.result] += 1
        slots.append(free[action.result].pop())
        for value in dict.fromkeys(operands):
            if last_use[value] == number:
                free[instructions[value].action.result].append(slots[value])
    return slots


@dataclass(frozen=True)
class ProgramKernel:
    """A scheme's kernel, for a system with so many `noises`, even if their amplitudes are zero."""

    program: Program
    noises: int

    @property
    def _actions(self) -> list[Action]:
        return list(dict.fromkeys(instruction.action for instruction in self.program.instructions))

    def data(self, constants: np.ndarray) -> np.ndarray:
        """What it reads as `step.scheme_constants`: the table, and then the program's constants."""
        slots, actions = _slots(self.program), self._actions
        table = np.zeros((len(slots), _ROW), np.int64)
        for row, slot, (action, operands, place) in zip(table, slots, self.program.instructions, strict=True):
            row[: _OPERANDS + len(operands)] = actions.index(action), place, slot, *(slots[k] for k in operands)
        return np.append(table.view(float), constants)

    def __call__(self, step: Step) -> None:
        actions = [instruction.action for instruction in self.program.instructions]
        writer = _Writer(step, self.program, self.noises)
        evaluations = sum(action.operation in ("psi", "move") for action in actions)
        dear = evaluations + sum(action.operation == "bracket" for action in actions)
        most_dear, most = (24, 200) if step.packing.size <= _SMALL_STATE else (8, 60)
        short = dear <= most_dear and len(actions) <= most and all(a.result != Form.MATRIX for a in actions)
        step.space.copy(step.x, self._written_out(writer) if short else self._looped(writer), step.packing.size)
        step.count_evaluations(self.program.psi_calls - evaluations)
        step.require_bounded()

    def _written_out(self, writer: "_Writer") -> Rows:
        room = functools.cache(lambda form, slot: writer.pool(form, 1)(0))
        values: list[Rows] = []
        for (action, operands, place), slot in zip(self.program.instructions, _slots(self.program), strict=True):
            values.append(room(action.result, slot))
            writer.write(action, values[-1], [values[k] for k in operands], place, operands[1:])
        return values[-1]

    def _looped(self, writer: "_Writer") -> Rows:
        instructions, slots = self.program.instructions, _slots(self.program)
        counts = Counter(
            form for form, _ in {(own.action.result, k) for own, k in zip(instructions, slots, strict=True)}
        )
        pools = {form: writer.pool(form, counts[form]) for form in sorted(counts)}
        for number in loop(len(instructions)):
            row = writer.table + number * _ROW
            chosen = row[_ACTION]
            for k, action in enumerate(self._actions):
                with when(chosen == k):
                    operands = [pools[form](row[_OPERANDS + j]) for j, form in enumerate(action.operands)]
                    writer.write(action, pools[action.result](row[_RESULT]), operands, row[_PLACE])
        return pools[Form.STATE](slots[-1])


class _Writer:
    """Writes the code of single instructions."""

    def __init__(self, step: Step, program: Program, noises: int) -> None:
        self._step, self._fractions, self._noises = step, program.fractions, noises
        self.table = step.scheme_constants.view(1, WORD)
        self._constants = step.scheme_constants + _ROW * len(program.instructions)
        self._matrices = WholeMatrices(step.packing, step.space)
        self._latest: dict[Hashable, Callable[..., None]] = {}

    def _rows(self, form: Form) -> int:
        sizes = {Form.NUMBER: 1, Form.SAMPLE: 1, Form.NOISE: self._noises, Form.MATRIX: self._matrices.size}
        return sizes.get(form, self._step.packing.size)

    def pool(self, form: Form, count: int) -> Callable[[Number], Rows]:
        """Room for so many values, by their slots."""
        lanes, rows = 1 if form == Form.NUMBER else self._step.space.lanes, self._rows(form)
        stride = rows + -rows % 8 if lanes == 1 and rows > 1 else rows  # each on a cache line
        memory = self._step.space.reserve(count * stride).view(lanes)
        return lambda slot: memory + slot * stride

    def write(
        self, action: Action, out: Rows, operands: Sequence[Rows], place: Number, increments: Hashable = None
    ) -> None:
        """Evaluations of Ψ in a row that name the same `increments` share what a system does once a step."""
        operation, step, matrices = action.operation, self._step, self._matrices
        if operation in ("psi", "move"):
            self._evaluate(operation, out, operands, place, increments)
        elif operation == "bracket":
            step.bracket(out, *operands)
        elif operation == "unpack":
            matrices.unpack(out, operands[0], generator=action.operands[0] == Form.GENERATOR)
        elif operation in ("pack", "identity", "flip", "product", "solve", "exponential"):
            getattr(matrices, operation)(
                out, *operands, *action.option if isinstance(action.option, tuple) else ()
            )
        elif action.result <= Form.SAMPLE:
            out[0] = self._entry(action, operands, place, 0)
        else:
            for k in step.space.entries(self._rows(action.result)):
                out[k] = self._entry(action, operands, place, k)

    def _entry(self, action: Action, operands: Sequence[Rows], place: Number, k: Number) -> Number:
        operation, step = action.operation, self._step
        if operation == "X":
            return step.x[k]
        if operation == "dt":
            return step.dt
        if operation == "dW":
            return step.dW[k] if step.noises else 0.0
        if operation == "signs":
            return intrinsic("copysign", 1.0, step.signs[k]) if step.noises else 1.0
        if operation in ("constant", "constants"):
            return (self._constants + place)[k]
        if operation == "column":
            return operands[0][place]
        values = [
            rows[k if form > Form.SAMPLE else 0] for rows, form in zip(operands, action.operands, strict=True)
        ]
        if operation != "sum":
            width = max(value.width for value in values)
            return ENTRYWISE[operation](*(convert(value, None, width) for value in values))
        assert isinstance(action.option, tuple)
        given = iter(values)
        terms = [next(given) * next(given) if weighted else next(given) for weighted in action.option]
        return sum(terms[1:], terms[0])

    def _evaluate(
        self, operation: str, out: Rows, operands: Sequence[Rows], place: Number, increments: Hashable
    ) -> None:
        step, (y, dt, dW) = self._step, operands
        key = (operation, increments, place) if known(place) else object()
        if key not in self._latest:
            now: Context = step.context_among(self._fractions, place)._replace(dt=dt[0], dW=dW)
            self._latest = {key: step.half_psi(now) if operation == "psi" else step.half_move(now)}
        if operation == "psi":
            self._latest[key](y, out)
            return
        for k in step.entries():
            out[k] = -0.0
        self._latest[key](out, out, y)
