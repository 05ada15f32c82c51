"""The operations of a graph that some outputs need, as arrays, and their evaluation in NumPy."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .graph import CONSTANT, OPERATIONS, STATE, STEP, ZERO, Graph

NAMES = tuple(OPERATIONS)
_BRANCHING = {"where", "maximum", "minimum", "absolute", "floor", "less", "less_equal", "equal"}
_NUMBERS = 2**22  # that NumPy holds at a time


@dataclass(frozen=True, eq=False)
class Part:
    """`code` has a line (operation, row of the result, three rows of operands) for each operation.

    It comes in runs of one operation whose lines do not depend on each other; `starts` has where each begins.
    """

    code: np.ndarray
    starts: np.ndarray
    outputs: np.ndarray

    def runs(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each run's operation, and the rest of its lines."""
        for start, stop in itertools.pairwise([*self.starts.tolist(), len(self.code)]):
            yield int(self.code[start, 0]), self.code[start:stop, 1:]

    @cached_property
    def _calls(self) -> list[tuple[np.ufunc, np.ndarray, list[np.ndarray]]]:
        columns = ((NAMES[k], lines.T.astype(np.intp)) for k, lines in self.runs())
        return [(getattr(np, name), rows[0], list(rows[1 : 1 + OPERATIONS[name]])) for name, rows in columns]

    @property
    def has_branches(self) -> bool:
        """Whether its outputs may have a jump or a kink."""
        return not _BRANCHING.isdisjoint(NAMES[k] for k in np.unique(self.code[:, 0]))

    def run(self, rows: np.ndarray) -> None:
        for function, result, operands in self._calls:
            rows[result] = function(*[rows[operand] for operand in operands])

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return Part, (self.code, self.starts, self.outputs)


@dataclass(frozen=True, eq=False)
class Tape:
    """Its rows hold the constants, the state, the weights of a step, what all samples share at one time, and then
    the result of each operation. The shared rows hold `shared`, unless the inputs go on to give them.

    `prepare` does what does not depend on the state. After it, each of `parts` can be run alone.
    """

    constants: np.ndarray
    size: int
    weights: int
    rows: int
    prepare: Part
    parts: tuple[Part, ...]
    large: bool
    shared: np.ndarray

    def sharing(self, values: np.ndarray) -> "Tape":
        return dataclasses.replace(self, shared=values)

    def tables(self, inputs: np.ndarray, parts: Sequence[Part]) -> Iterator[np.ndarray]:
        """All rows, [row, sample], for some of inputs[sample, state and weights] at a time."""
        first, batch = len(self.constants), max(1, _NUMBERS // self.rows)
        for start in range(0, len(inputs) or 1, batch):
            some = inputs[start : start + batch]
            rows = np.zeros((self.rows, len(some)))
            rows[first + self.size + self.weights :][: len(self.shared)] = self.shared[:, None]
            rows[:first], rows[first : first + inputs.shape[1]] = self.constants[:, None], some.T
            with np.errstate(all="ignore"):
                for part in (self.prepare, *parts):
                    part.run(rows)
            yield rows

    def __call__(self, inputs: np.ndarray, parts: Sequence[Part] = ()) -> list[np.ndarray]:
        """[sample, output] for each of `parts`, by default all."""
        parts = parts or self.parts
        pieces = [[rows[part.outputs].T for part in parts] for rows in self.tables(inputs, parts)]
        return [np.concatenate(piece) for piece in zip(*pieces, strict=True)]


def _needed(graph: Graph, outputs: Sequence[int]) -> set[int]:
    found, waiting = {ZERO, *outputs}, list(outputs)
    while waiting:
        for operand in graph.nodes[waiting.pop()][1:]:
            if operand not in found:
                found.add(operand)  # type: ignore[arg-type]
                waiting.append(operand)  # type: ignore[arg-type]
    return found


def cut(
    graph: Graph,
    state: Sequence[int],
    weights: Sequence[int],
    outputs: Sequence[Sequence[int]],
    shared: Sequence[int] = (),
) -> Tape:
    """A tape with a part for each list of outputs."""
    outputs = [[graph.unsigned(node) for node in nodes] for nodes in outputs]
    needs = [_needed(graph, nodes) for nodes in outputs]
    needed = sorted(set().union(*needs))
    constants = [node for node in needed if graph.stages[node] == CONSTANT]
    depths, numbers, lines = [0] * len(graph.nodes), {name: k for k, name in enumerate(NAMES)}, []
    for node in needed:
        name, a, b, c = graph.nodes[node]
        if name:
            depths[node] = depth = 1 + max(depths[a], depths[b], depths[c])
            lines.append((depth, graph.stages[node], numbers[name], node, a, b, c))
    table = np.array(lines, np.int32).reshape(-1, 7)
    table = table[np.lexsort((table[:, 2], table[:, 0]))]
    order = np.array([*constants, *state, *weights, *shared, *table[:, 3].tolist()])
    row = np.zeros(len(graph.nodes), np.int32)
    row[order] = np.arange(len(order))

    def part(chosen: np.ndarray, nodes: Sequence[int]) -> Part:
        starts = np.flatnonzero(np.diff(chosen[:, [0, 2]], axis=0, prepend=-1).any(axis=1))
        return Part(np.column_stack([chosen[:, 2], row[chosen[:, 3:]]]), starts, row[list(nodes)])

    parts = tuple(
        part(table[(table[:, 1] == STATE) & np.isin(table[:, 3], list(need))], nodes)
        for need, nodes in zip(needs, outputs, strict=True)
    )
    values = np.array([graph.values[node] for node in constants])
    prepare = part(table[table[:, 1] == STEP], [])
    return Tape(values, len(state), len(weights), len(order), prepare, parts, graph.large, np.zeros(len(shared)))
