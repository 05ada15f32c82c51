"""Rewriting a record so that exponentials cannot overflow on the way to a result of ordinary size.

In 1/(1 + exp(u)), log(1 + exp(u)), 1/cosh(u) or log Σ exp(uᵢ), the exponential is infinite from u = 710 on, and
the gradient is then 0 · ∞. So a value that grows exponentially, and is later divided by or has its logarithm
taken, is carried as m · exp(s). Other values are left as they were written.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .graph import CONSTANT, ONE, OPERATIONS, ZERO, Graph
from .symbols import UFUNCS, Symbol, applied, lift, where

_EXPONENTIALS = {"exp", "expm1", "sinh", "cosh"}
#: These grow exponentially if an operand does.
_CARRYING = {"add", "subtract", "multiply", "negative", "absolute", "where", "maximum", "minimum"}
_POWERS = {"reciprocal", "sqrt", "power"}
#: These reach their limit long before an operand reaches exp(_SATURATED), whose square is still finite.
_SATURATING, _SATURATED = {"tanh", "arctan", "exp", "expm1"}, 300.0
_VANISHED = -1e300  # the exponent of zero; two of −∞ could not be subtracted


class _Scaled(NamedTuple):
    """factor · exp(exponent)."""

    factor: Symbol
    exponent: Symbol

    def value(self) -> Symbol:
        return self.factor * applied("exp", self.exponent) if self.exponent.re else self.factor

    def __neg__(self) -> "_Scaled":
        return _Scaled(-self.factor, self.exponent)


def without_overflow(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Nodes with the values of `outputs`, which stay finite, with their gradients, where those values are."""
    growing, rewritten = _find_growth(graph)
    if not rewritten:
        return list(outputs)
    needed = set(rewritten)  # with the growing nodes that they are made of
    for node in range(max(rewritten), ONE, -1):
        if node in needed:
            needed.update(growing.intersection(graph.nodes[node][1:]))

    plain: dict[int, Symbol] = {}  # of the nodes that have changed
    scaled: dict[int, _Scaled] = {}
    with graph.literally():
        for node in range(min(needed), len(graph.nodes)):
            name, a, b, c = graph.nodes[node]
            if node not in needed and plain.keys().isdisjoint((a, b, c)):
                continue
            numbers = (a, b, c)[: OPERATIONS[name]]
            values = [plain.get(k, Symbol(k)) for k in numbers]
            forms = [scaled.get(k, _Scaled(value, Symbol(ZERO))) for k, value in zip(numbers, values, strict=True)]
            if node in rewritten and name in _SATURATING:
                factor, exponent = forms[0]
                values = [_Scaled(factor, applied("minimum", exponent, lift(_SATURATED))).value()]
            if node in needed and node in growing:
                scaled[node] = _scaled(graph, name, values, forms)
            if node in rewritten and name in ("log", "log1p"):
                plain[node] = _log(forms[0]) if name == "log" else _log1p(forms[0])
            elif node in rewritten and name not in _SATURATING:
                plain[node] = scaled[node].value()
            elif node in rewritten or not plain.keys().isdisjoint(numbers):
                plain[node] = where(*values) if name == "where" else UFUNCS[name](*values)
    return [plain.get(abs(node), Symbol(abs(node))).re * (1 if node > 0 else -1) for node in outputs]


def _find_growth(graph: Graph) -> tuple[set[int], set[int]]:
    """The nodes that can grow exponentially, and those whose value must be taken from scaled operands."""
    growing: set[int] = set()
    rewritten: set[int] = set()
    for node, (name, a, b, c) in enumerate(graph.nodes):
        if name in _EXPONENTIALS or (name == "power" and graph.values.get(a, 0.0) > 0):
            growing.add(node)
        if a in growing and (name in _POWERS or name in _SATURATING or name in ("log", "log1p")):
            rewritten.add(node)
        if (name in _POWERS and a in growing) or (name in _CARRYING and not growing.isdisjoint((a, b, c))):
            growing.add(node)
            if name == "multiply" and any(k in rewritten and k in growing for k in (a, b)):
                rewritten.add(node)  # a quotient, such as exp(u) · 1/(1 + exp(u))
    return growing, rewritten


def _scaled(graph: Graph, name: str, values: Sequence[Symbol], forms: Sequence[_Scaled]) -> _Scaled:
    """The result of an operation, from its operands' plain values and their scaled forms."""
    first, last = forms[0], forms[-1]
    match name:
        case "exp" | "expm1" | "sinh" | "cosh":
            return _exponential(name, values[0])
        case "power" if graph.values.get(values[0].re, 0.0) > 0:
            return _exponential("exp", values[1] * applied("log", values[0]))
        case "power":
            return _Scaled(applied("power", first.factor, values[1]), first.exponent * values[1])
        case "sqrt":
            return _Scaled(applied("sqrt", first.factor), 0.5 * first.exponent)
        case "reciprocal":
            return _Scaled(1 / first.factor, -first.exponent)
        case "negative" | "absolute":
            return _Scaled(UFUNCS[name](first.factor), first.exponent)
        case "add" | "subtract":
            return _sum(first, last if name == "add" else -last)
        case "multiply":
            exponent = first.exponent + last.exponent
            if graph.stages[abs(values[0].re)] == CONSTANT:  # a masked term must not set a sum's scale
                exponent = where(values[0], exponent, lift(_VANISHED))
            return _Scaled(first.factor * last.factor, exponent)
        case "where":
            return _either(values[0], forms[1], last)
        case _:
            return _either(values[0] <= values[1] if name == "maximum" else values[0] >= values[1], last, first)


def _either(condition: Symbol, a: _Scaled, b: _Scaled) -> _Scaled:
    return _Scaled(where(condition, a.factor, b.factor), where(condition, a.exponent, b.exponent))


def _exponential(name: str, u: Symbol) -> _Scaled:
    """Each branch is an identity, so that the slope is right at u = 0 too."""
    if name == "exp":
        return _Scaled(Symbol(ONE), applied("maximum", u, lift(_VANISHED)))
    positive = u > 0
    size = where(positive, u, -u)
    if name == "expm1":
        rest = applied("expm1", -size)
        return _either(positive, _Scaled(-rest, u), _Scaled(rest, Symbol(ZERO)))
    half = 0.5 * applied("expm1", -2 * size)
    return _Scaled(1 + half if name == "cosh" else where(positive, -half, half), size)


def _sum(a: _Scaled, b: _Scaled) -> _Scaled:
    in_order = a.exponent > b.exponent
    larger, smaller = _either(in_order, a, b), _either(in_order, b, a)
    rest = _Scaled(smaller.factor, smaller.exponent - larger.exponent).value()
    return _Scaled(larger.factor + rest, larger.exponent)


def _log(a: _Scaled) -> Symbol:
    return applied("log", a.factor) + a.exponent


def _log1p(a: _Scaled) -> Symbol:
    """Beyond exp(_SATURATED), the 1 is lost in rounding."""
    return where((a.exponent > _SATURATED) & (a.factor > 0), _log(a), applied("log1p", a.value()))
