"""Reverse differentiation of a graph.

Where a slope is infinite at the very end of a function's domain, as that of a norm at 0 or of arccos at 1, it is
taken as 0. That is the right limit of every smooth energy written through them, such as |v|³ or a squared angle.
"""

from collections.abc import Callable, Iterable, Sequence

from .graph import ONE, OPERATIONS, STATE, ZERO, Graph
from .symbols import Symbol, applied, where

_NOUGHT = Symbol(ZERO)


def _over(a: Symbol) -> Symbol:
    return where(a == 0, _NOUGHT, 1 / a)


def _power(r: Symbol, x: Symbol, y: Symbol) -> list[Symbol]:
    return [where((x == 0) * (y < 1), _NOUGHT, y * x ** (y - 1)), where(x == 0, _NOUGHT, r * applied("log", x))]


#: The slopes by each operand, from the result and the operands.
_SLOPES: dict[str, Callable[..., list[Symbol]]] = {
    "reciprocal": lambda r, x: [-(r * r)],
    "absolute": lambda r, x: [(x > 0) - (x < 0)],
    "sqrt": lambda r, x: [0.5 * _over(r)],
    "power": _power,
    "exp": lambda r, x: [r],
    "expm1": lambda r, x: [applied("exp", x)],
    "log": lambda r, x: [1 / x],
    "log1p": lambda r, x: [1 / (1 + x)],
    "sin": lambda r, x: [applied("cos", x)],
    "cos": lambda r, x: [-applied("sin", x)],
    "tan": lambda r, x: [1 + r * r],
    "sinh": lambda r, x: [applied("cosh", x)],
    "cosh": lambda r, x: [applied("sinh", x)],
    "tanh": lambda r, x: [applied("cosh", x) ** -2],
    "arcsin": lambda r, x: [_over(applied("sqrt", (1 - x) * (1 + x)))],
    "arccos": lambda r, x: [-_over(applied("sqrt", (1 - x) * (1 + x)))],
    "arctan": lambda r, x: [1 / (1 + x * x)],
    "arctan2": lambda r, y, x: [x * _over(x * x + y * y), -y * _over(x * x + y * y)],
    "arcsinh": lambda r, x: [1 / applied("sqrt", x * x + 1)],
    "arccosh": lambda r, x: [_over(applied("sqrt", (x - 1) * (x + 1)))],
    "arctanh": lambda r, x: [1 / ((1 - x) * (1 + x))],
}


def gradient(graph: Graph, terms: Iterable[tuple[int, int]], inputs: Sequence[int]) -> list[int]:
    """The gradient by `inputs` of Σ weight · node, for `terms` (weight, node), in one pass for all terms."""
    adjoints: dict[int, int] = {}
    # Nodes under a branch. If it is not taken their adjoint is 0, and must stay so beside a slope that is NaN.
    branched: set[int] = set()

    def send(node: int, amount: int, under_branch: bool) -> None:
        if graph.stages[node] == STATE:
            adjoints[node] = graph.add(adjoints.get(node, ZERO), amount)
            if under_branch:
                branched.add(node)

    for weight, node in terms:
        send(abs(node), weight if node > 0 else -weight, False)
    with graph.literally():
        for node in range(max(adjoints, default=0), ONE, -1):
            name, a, b, c = graph.nodes[node]
            if not name or not (adjoint := adjoints.pop(node, ZERO)):
                continue
            under = node in branched
            if name in ("add", "subtract", "negative"):
                send(a, -adjoint if name == "negative" else adjoint, under)
                send(b, adjoint if name == "add" else -adjoint, under)
            elif name in ("where", "maximum", "minimum"):
                for operand, share in _shares(graph, name, adjoint, a, b, c):
                    send(operand, share, True)
            else:
                for operand, weight, slope in _factors(graph, name, adjoint, node, a, b):
                    if graph.stages[operand] == STATE:
                        amount = graph.multiply(weight, slope)
                        if under:
                            amount = _if(graph, abs(adjoint), amount, ZERO)
                        send(operand, amount, under)
    return [adjoints.get(node, ZERO) for node in inputs]


def _if(graph: Graph, condition: int, a: int, b: int) -> int:
    """For branches of which one is ZERO."""
    return graph.apply("where", condition, abs(a), abs(b)) * (1 if a + b > 0 else -1)


def _shares(graph: Graph, name: str, adjoint: int, a: int, b: int, c: int) -> list[tuple[int, int]]:
    if name == "where":
        return [(b, _if(graph, a, adjoint, ZERO)), (c, _if(graph, a, ZERO, adjoint))]
    # At a tie, the second operand counts: a bound that is reached holds. Beside a NaN both do, so that it shows.
    low, high = (a, b) if name == "maximum" else (b, a)
    lost = graph.apply("less_equal", low, high), graph.apply("less", high, low)
    return [(operand, _if(graph, out, ZERO, adjoint)) for operand, out in zip((a, b), lost, strict=True)]


def _factors(graph: Graph, name: str, adjoint: int, node: int, a: int, b: int) -> list[tuple[int, int, int]]:
    """For each operand, two factors whose product is what it is sent."""
    if name == "multiply":
        return (
            [(a, graph.multiply(graph.literal(2.0), adjoint), a)] if a == b else [(a, adjoint, b), (b, adjoint, a)]
        )
    if name not in _SLOPES:  # comparisons and floor are flat
        return []
    operands = (a, b)[: OPERATIONS[name]]
    slopes = _SLOPES[name](Symbol(node), *map(Symbol, operands))
    return [(operand, adjoint, slope.re) for operand, slope in zip(operands, slopes, strict=True)]
