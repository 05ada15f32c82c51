"""Real operations, each written down once."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

from ..errors import InputError

#: NumPy's names for the operations, and the number of operands of each.
OPERATIONS = {
    **dict.fromkeys(("add", "subtract", "multiply", "maximum", "minimum", "less", "less_equal", "equal"), 2),
    **dict.fromkeys(("negative", "reciprocal", "absolute", "sqrt", "floor"), 1),
    "where": 3,
    **dict.fromkeys(("power", "arctan2"), 2),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"), 1),
    **dict.fromkeys(("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"), 1),
}
#: How often a node changes: never, once a step, or with the state.
CONSTANT, STEP, STATE = range(3)
ZERO, ONE = 0, 1
MAX_NODES = 2_000_000
_LARGE = 30_000
_LEAF = ("", ZERO, ZERO, ZERO)

current: ContextVar["Graph"] = ContextVar("graph")


class TooLarge(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"the Hamiltonians and their gradients take more than the limit of {MAX_NODES:,} real operations. "
            "Use index arrays or sparse matrices in place of large dense ones, Spins for a lattice, or give "
            "LiePoisson the gradients."
        )


class Graph:
    """A node is known by its number, and the negative of that number stands for its negative.

    The graph's form does not depend on the values of a user's constants: each is a node of its own, even 0 and 1.
    That holds until it is `large`. It will then be data for a loop, not code, and zeros are dropped.
    """

    def __init__(self) -> None:
        self.nodes, self.stages, self.values = [_LEAF, _LEAF], [CONSTANT, CONSTANT], {ZERO: 0.0, ONE: 1.0}
        self.large = False
        self.squares: dict[int, int] = {}  # of the nodes that are roots of sums of squares
        self._literal, self._literals = False, {0.0: ZERO, 1.0: ONE}
        self._known: dict[tuple[str, int, int, int], int] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator["Graph"]:
        """Symbols write into this graph meanwhile."""
        token = current.set(self)
        try:
            with np.errstate(all="ignore"):
                yield self
        finally:
            current.reset(token)

    @contextlib.contextmanager
    def literally(self) -> Iterator[None]:
        """The numbers that are met meanwhile belong to a formula, and will never change."""
        before, self._literal = self._literal, True
        try:
            yield
        finally:
            self._literal = before

    def leaf(self, stage: int) -> int:
        return self._append(_LEAF, stage)

    def _append(self, node: tuple[str, int, int, int], stage: int) -> int:
        number = len(self.nodes)
        if number >= _LARGE:
            self.large = True
            if number >= MAX_NODES:
                raise TooLarge
        self.nodes.append(node)
        self.stages.append(stage)
        return number

    def _variable(self, value: float) -> int:
        number = self.leaf(CONSTANT)
        self.values[number] = value
        return number

    def literal(self, value: float) -> int:
        if (size := abs(value)) not in self._literals:
            self._literals[size] = self._variable(size)
        return -self._literals[size] if value < 0 else self._literals[size]

    def constant(self, value: float) -> int:
        return self.literal(value) if self._literal or self.large else self._variable(value)

    def _node(self, name: str, a: int, b: int = ZERO, c: int = ZERO) -> int:
        node, stages = (name, a, b, c), self.stages
        if (number := self._known.get(node)) is None:
            if stage := max(stages[a], stages[b], stages[c]):
                number = self._append(node, stage)
            else:
                value = float(getattr(np, name)(*(self.values[k] for k in (a, b, c)[: OPERATIONS[name]])))
                number = self.literal(value) if self.large else self._variable(value)
            self._known[node] = number
        return number

    def unsigned(self, a: int) -> int:
        """A node that holds the value of `a` itself."""
        if a >= 0:
            return a
        name, left, right, _ = self.nodes[-a]
        if self.stages[-a] == CONSTANT and ("negative", -a, ZERO, ZERO) not in self._known:
            self._known["negative", -a, ZERO, ZERO] = self._variable(-self.values[-a])
        return self._node("subtract", right, left) if name == "subtract" else self._node("negative", -a)

    def apply(self, name: str, *operands: int) -> int:
        return self._node(name, *map(self.unsigned, operands))

    def add(self, a: int, b: int) -> int:
        if not (a and b) or a == -b:
            return a + b
        if abs(a) > abs(b):
            a, b = b, a
        sign = 1 if a > 0 else -1
        return sign * self._node("add" if a * b > 0 else "subtract", abs(a), abs(b))

    def multiply(self, a: int, b: int) -> int:
        if not (a and b):
            return ZERO
        sign, a, b, stages = 1 if a * b > 0 else -1, abs(a), abs(b), self.stages
        if (stages[a], a) > (stages[b], b):
            a, b = b, a
        if a == ONE:
            return sign * b
        if a == b and a in self.squares:
            return sign * self.squares[a]
        if stages[a] < stages[b] == STATE:
            name, factor, rest, _ = self.nodes[b]
            if name == "multiply" and stages[factor] < STATE:  # the factors can meet outside the iteration
                return sign * self.multiply(self.multiply(a, factor), rest)
        return sign * self._node("multiply", a, b)
