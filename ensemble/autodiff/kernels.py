"""A tape on lanes. A short one is written out as code; a long one is data, which one loop reads."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..simd import elementary
from ..simd.flow import Cell, loop, subroutine, when
from ..simd.lanes import HALF_WORD, REAL, WORD, Value, convert, intrinsic, sqrt, where
from ..simd.memory import Rows, Workspace
from .graph import OPERATIONS
from .tape import NAMES, Part, Tape

_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "absolute": abs,
    "sqrt": sqrt,
    "reciprocal": lambda a: 1.0 / a,
    "floor": lambda a: intrinsic("floor", a),
    "maximum": lambda a, b: where((a > b) | (a != a), a, b),
    "minimum": lambda a, b: where((a < b) | (a != a), a, b),
    "less": lambda a, b: convert(a < b, REAL),
    "less_equal": lambda a, b: convert(a <= b, REAL),
    "equal": lambda a, b: convert(a == b, REAL),
    "where": lambda condition, a, b: where(condition != 0.0, a, b),
}
_ON_LANES = [_ARITHMETIC.get(name) or getattr(elementary, name) for name in NAMES]
_COSTS = np.array([1 if name in _ARITHMETIC else 150 if name == "power" else 50 for name in NAMES])
#: Instructions up to which a part is written into each iteration, and up to which a tape is written out at all.
_INLINE, _WRITTEN_OUT = 400, 4000

#: (y, out) sets `out` to a part's outputs at the state y.
Evaluate = Callable[[Rows, Rows], None]


def cost(part: Part) -> int:
    """About the number of instructions."""
    return int(_COSTS[part.code[:, 0]].sum())


class _Lines(NamedTuple):
    code: tuple[tuple[int, ...], ...]
    outputs: tuple[int, ...]
    inline: bool


class Listing(NamedTuple):
    """A tape that is written out. It holds no constant, so it serves for all their values."""

    state: range  # its rows
    weights: int
    prepare: _Lines  # its outputs are the rows that are kept for the iterations
    parts: tuple[_Lines, ...]

    def start(
        self, space: Workspace, constants: Rows, dt: Value, dW: Rows, t: Value, inputs: Rows
    ) -> list[Evaluate]:
        """Do the work of a step. The weights are dt and then dW; any shared rows are t and then the inputs."""
        kept, first = space.reserve(len(self.prepare.outputs)), self.state.stop

        def weight(row: int) -> Value:
            if (shared := row - first - self.weights) >= 0:
                return inputs[shared - 1] if shared else t
            return constants[row] if row < first else dt if row == first else dW[row - first - 1]

        _write(self.prepare, weight, kept)

        def evaluate(lines: _Lines) -> Evaluate:
            write = _write_part if lines.inline else _call_part
            return lambda y, out: write(constants, kept, y, out, listing=self, lines=lines)

        return [evaluate(lines) for lines in self.parts]


def _write(lines: _Lines, fetch: Callable[[int], Value], out: Rows) -> None:
    """Depth first, output by output, so that few values wait in registers."""
    code, values = {line[1]: line for line in lines.code}, dict[int, Value]()
    for k, output in enumerate(lines.outputs):
        waiting = [output]
        while waiting:
            if (row := waiting.pop()) in values:
                continue
            if row not in code:
                values[row] = fetch(row)
                continue
            operation, _, *operands = code[row]
            operands = operands[: OPERATIONS[NAMES[operation]]]
            if missing := [operand for operand in operands if operand not in values]:
                waiting += [row, *sorted(missing)]
            else:
                values[row] = _ON_LANES[operation](*(values[operand] for operand in operands))
        out[k] = values[output]


def _write_part(constants: Rows, kept: Rows, y: Rows, out: Rows, *, listing: Listing, lines: _Lines) -> None:
    state, places = listing.state, {row: k for k, row in enumerate(listing.prepare.outputs)}

    def fetch(row: int) -> Value:
        return constants[row] if row < state.start else y[row - state.start] if row in state else kept[places[row]]

    _write(lines, fetch, out)


_call_part = subroutine(_write_part)


class Looped(NamedTuple):
    """A tape that is read by a loop. The constants hold it, as 32-bit words, and after it the room for its rows.

    The words start with the place of the rows, the state's first row, and the place of each part. A part is the
    number of its runs; for each run the operation, the number of lines and the lines; and then its outputs.
    """

    size: int
    weights: int
    shared: int
    outputs: tuple[int, ...]  # of each part

    def start(
        self, space: Workspace, constants: Rows, dt: Value, dW: Rows, t: Value, inputs: Rows
    ) -> list[Evaluate]:
        """Do the work of a step. The weights are dt and then dW; any shared rows are t and then the inputs."""
        words = constants.view(1, HALF_WORD)
        rows = (constants + _word(words, 0)).view(space.lanes)
        state = rows + _word(words, 1)
        state[self.size] = dt
        space.copy(state + (self.size + 1), dW, self.weights - 1)
        if self.shared:
            state[self.size + self.weights] = t
            for k in loop(self.shared - 1):
                state[self.size + self.weights + 1 + k] = inputs[k]
        _run(words + _word(words, 2), rows, rows, 0)

        def evaluate(part: int) -> Evaluate:
            def run(y: Rows, out: Rows) -> None:
                space.copy(state, y, self.size)
                _run(words + _word(words, 3 + part), rows, out, self.outputs[part])

            return run

        return [evaluate(part) for part in range(len(self.outputs))]


def _word(words: Rows, index: int | Value) -> Value:
    return convert(words[index], WORD)


@subroutine
def _run(words: Rows, rows: Rows, out: Rows, outputs: Value) -> None:
    place = Cell(1)
    for _ in loop(_word(words, 0)):
        operation, start = _word(words, place.value), place.value + 2
        place.value = stop = start + 4 * _word(words, start - 1)
        for number, name in enumerate(NAMES):
            with when(operation == number):
                for at in loop(start, stop, 4):
                    operands = (rows[_word(words, at + 1 + k)] for k in range(OPERATIONS[name]))
                    rows[_word(words, at)] = _ON_LANES[number](*operands)
    for k in loop(outputs):
        out[k] = rows[_word(words, place.value + k)]


def written_out(tape: Tape) -> bool:
    moved = tape.size + tape.weights + len(tape.shared)
    return not tape.large and moved + sum(map(cost, (tape.prepare, *tape.parts))) <= _WRITTEN_OUT


def on_lanes(tape: Tape, lanes: int) -> tuple[Listing | Looped, np.ndarray]:
    """What decides the code of a tape, and the constants that this code reads."""
    if not written_out(tape):
        return Looped(
            tape.size, tape.weights, len(tape.shared), tuple(len(part.outputs) for part in tape.parts)
        ), _as_data(tape, lanes)
    state = range(len(tape.constants), len(tape.constants) + tape.size)
    read = np.concatenate([rows for part in tape.parts for rows in (part.code[:, 2:].ravel(), part.outputs)])
    given = state.stop + np.arange(tape.weights + len(tape.shared))
    kept = np.intersect1d(read, np.append(given, tape.prepare.code[:, 1]))

    def lines(part: Part, outputs: np.ndarray) -> _Lines:
        return _Lines(tuple(map(tuple, part.code.tolist())), tuple(outputs.tolist()), cost(part) <= _INLINE)

    parts = tuple(lines(part, part.outputs) for part in tape.parts)
    return Listing(state, tape.weights, lines(tape.prepare, kept), parts), tape.constants


def _as_data(tape: Tape, lanes: int) -> np.ndarray:
    parts = []
    for part in (tape.prepare, *tape.parts):
        runs: Sequence[np.ndarray] = [np.append([k, len(lines)], lines) for k, lines in part.runs()]
        parts.append(np.concatenate([[len(runs)], *runs, part.outputs]))
    *places, end = np.cumsum([2 + len(parts), *map(len, parts)])
    first = -(-end // 16) * 8  # the rows start on a cache line
    data = np.zeros(first + tape.rows * lanes)
    data.view(np.int32)[:end] = np.concatenate([[first, len(tape.constants), *places], *parts])
    data[first : first + len(tape.constants) * lanes] = np.repeat(tape.constants, lanes)
    return data
