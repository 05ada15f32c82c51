"""What a scheme does to whole arrays, as operations of which each is noted once."""

import enum
from collections.abc import Hashable
from typing import NamedTuple, NoReturn

MOST_OPERATIONS = 20_000


class Unrecordable(Exception):
    """Its text completes the sentence "The scheme …"."""


class Extent(enum.IntEnum):
    """What a value holds. Of the first three, an operation on two gives the larger."""

    NUMBER = 0  # one for all samples, such as dt
    SAMPLE = 1  # a number for each sample, such as dW[:, 0]
    NOISE = 2  # a number for each sample and noise
    MATRIX = 3


class Node(NamedTuple):
    operation: str
    extent: Extent
    operands: tuple[int, ...]  # the numbers of earlier nodes
    option: Hashable


class Graph:
    def __init__(self, shape: tuple[int, ...], noises: int, is_complex: bool) -> None:
        """`shape` is that of a batch of states."""
        self.shape, self.noises, self.is_complex = shape, noises, is_complex
        self.nodes: list[Node] = []
        self.psi_calls = 0
        self.obstacle = ""  # the first, even if the function has caught its exception
        self._numbers: dict[Node, int] = {}

    def add(self, operation: str, extent: Extent, *operands: int, option: Hashable = None) -> int:
        node = Node(operation, extent, tuple(sorted(operands)) if operation == "add" else operands, option)
        if node not in self._numbers:
            if len(self.nodes) == MOST_OPERATIONS:
                self.refuse(f"takes more than {MOST_OPERATIONS:,} operations")
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def constant(self, value: float) -> int:
        return self.add("constant", Extent.NUMBER, option=float(value))

    def value_of(self, number: int) -> float | None:
        """Of a node that is a constant number."""
        option = self.nodes[number].option
        return option if self.nodes[number].operation == "constant" and isinstance(option, float) else None

    def flipped(self, number: int, transposed: bool, conjugated: bool) -> int:
        """A conjugate and a transpose make one node, an adjoint, in whichever order they come."""
        node, conjugated = self.nodes[number], conjugated and self.is_complex
        if node.operation == "flip":
            assert isinstance(node.option, tuple)
            number, transposed, conjugated = (
                node.operands[0],
                transposed ^ node.option[0],
                conjugated ^ node.option[1],
            )
        if not (transposed or conjugated):
            return number
        return self.add("flip", Extent.MATRIX, number, option=(transposed, conjugated))

    def needed_for(self, result: int) -> list[int]:
        """In the order in which they were made."""
        needed = {result}
        for number in range(result, -1, -1):
            if number in needed:
                needed.update(self.nodes[number].operands)
        return sorted(needed)

    def refuse(self, obstacle: str) -> NoReturn:
        self.obstacle = self.obstacle or obstacle
        raise Unrecordable(obstacle)
