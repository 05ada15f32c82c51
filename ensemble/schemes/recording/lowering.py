"""From the graph to a program. Commutators stay in the packing's own arithmetic; all else takes whole matrices.

A matrix is held as a polynomial of degree at most 2 in values that the program has already. So P Y − Y P is seen
to be a commutator however it was written: with factors anywhere, or as A − A* for A = P Y.
"""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...geometry.algebras import Algebra
from ...geometry.semidirect import SemidirectAlgebra
from .graph import Extent, Graph, Node
from .program import Action, Form, Instruction, Program

MOST_TERMS = 4  # in one sum
_LARGEST_SOLVED = 64  # rows. Beyond, LAPACK gains more than compiling does


class _Term(NamedTuple):
    """A product of values, by the numbers of their instructions."""

    numbers: tuple[int, ...]
    matrices: tuple[int, ...]  # none for the identity


_Polynomial = dict[_Term, float]


def lowered(graph: Graph, result: int, algebra: Algebra, driven: bool, moves: bool) -> tuple[Program, np.ndarray]:
    """The program and its constants. With `moves`, the system has a way to [Ψ(Y), Y] that is cheaper than Ψ."""
    lowering = _Lowering(graph, algebra, driven, moves)
    for number in graph.needed_for(result):
        lowering.take(number, graph.nodes[number])
    instructions = _needed(lowering.instructions, lowering.state(result))
    return Program(instructions, tuple(lowering.fractions), graph.psi_calls), np.array(lowering.constants)


def _needed(instructions: list[Instruction], result: int) -> tuple[Instruction, ...]:
    needed = {result}
    for number in range(result, -1, -1):
        if number in needed:
            needed.update(instructions[number].operands)
    new = {old: number for number, old in enumerate(sorted(needed))}
    return tuple(
        instructions[old]._replace(operands=tuple(new[k] for k in instructions[old].operands)) for old in new
    )


class _Lowering:
    def __init__(self, graph: Graph, algebra: Algebra, driven: bool, moves: bool) -> None:
        self._graph, self._driven, self._moves = graph, driven, moves
        semidirect = isinstance(algebra, SemidirectAlgebra)
        self._form_of_psi = Form.GENERATOR if semidirect else Form.STATE
        self._skew = not (isinstance(algebra, SemidirectAlgebra) and algebra.active)  # block matrices are not
        self.instructions: list[Instruction] = []
        self.constants: list[float] = []
        self.fractions: list[float] = []
        self._written: dict[Instruction, int] = {}
        self._places: dict[tuple[float, ...], int] = {}
        self._numbers: dict[int, int] = {}  # by node
        self._polynomials: dict[int, _Polynomial] = {}  # by node

    def _write(self, operation: str, result: Form, *operands: int, option: Hashable = None, place: int = 0) -> int:
        instruction = Instruction(
            Action(operation, option, result, tuple(map(self._form, operands))), operands, place
        )
        if instruction not in self._written:
            self._written[instruction] = len(self.instructions)
            self.instructions.append(instruction)
        return self._written[instruction]

    def _form(self, value: int) -> Form:
        return self.instructions[value].action.result

    def _place(self, *values: float) -> int:
        if values not in self._places:
            self._places[values] = len(self.constants)
            self.constants += values
        return self._places[values]

    def take(self, number: int, node: Node) -> None:
        if node.extent == Extent.MATRIX:
            self._polynomials[number] = {term: c for term, c in self._polynomial(node).items() if c}
            return
        place = node.option if isinstance(node.option, int) else 0
        if node.operation in ("constant", "constants"):
            place = self._place(*np.ravel(node.option))  # type: ignore[call-overload]
        operands = (self._numbers[operand] for operand in node.operands)
        self._numbers[number] = self._write(node.operation, Form(node.extent), *operands, place=place)

    def _polynomial(self, node: Node) -> _Polynomial:
        operation, operands = node.operation, node.operands
        if operation == "identity":
            return {_Term((), ()): 1.0}
        if operation == "X":
            return _alone(self._write("X", Form.STATE))
        if operation == "psi":
            return _alone(self._half_psi(node), 2.0)
        first = self._polynomials[operands[0]]
        if operation == "add":
            second = self._polynomials[operands[1]]
            return {term: first.get(term, 0.0) + second.get(term, 0.0) for term in first | second}
        if operation == "scale":
            if (factor := self._graph.value_of(operands[1])) is not None:
                return {term: factor * c for term, c in first.items()}
            number = self._numbers[operands[1]]
            return {_Term(tuple(sorted((*term.numbers, number))), term.matrices): c for term, c in first.items()}
        if operation == "product":
            (a, c), (b, d) = map(self._factor, operands)
            return {_Term(tuple(sorted(a.numbers + b.numbers)), a.matrices + b.matrices): c * d}
        packed = all(self._form(value) != Form.MATRIX for term in first for value in term.matrices)
        if operation == "flip" and node.option == (True, self._graph.is_complex) and self._skew and packed:
            return {_Term(t.numbers, t.matrices[::-1]): c * (-1) ** len(t.matrices) for t, c in first.items()}
        if operation == "solve" and self._graph.shape[-1] > _LARGEST_SOLVED:
            self._graph.refuse(f"solves with matrices of more than {_LARGEST_SOLVED} rows, which LAPACK does best")
        matrices = (self._whole(self._polynomials[operand]) for operand in operands)
        return _alone(self._write(operation, Form.MATRIX, *matrices, option=node.option))

    def _half_psi(self, node: Node) -> int:
        assert isinstance(node.option, float)
        if (at := node.option if self._driven else 0.5) not in self.fractions:
            self.fractions.append(at)
        Y, dt, dW = self.state(node.operands[0]), *(self._numbers[operand] for operand in node.operands[1:])
        return self._write("psi", self._form_of_psi, Y, dt, dW, place=self.fractions.index(at))

    def state(self, node: int) -> int:
        """The value of a node as a packed state."""
        value = self._packed(self._polynomials[node])
        if value is None or self._form(value) != Form.STATE:
            value = self._write("pack", Form.STATE, self._whole(self._polynomials[node]))
        self._polynomials[node] = _alone(value)
        return value

    def _factor(self, node: int) -> tuple[_Term, float]:
        """A node as a multiple of one value, or of the identity."""
        polynomial = self._polynomials[node]
        if len(polynomial) != 1 or len(next(iter(polynomial)).matrices) > 1:
            value = self._packed(polynomial)
            self._polynomials[node] = _alone(self._whole(polynomial) if value is None else value)
        return next(iter(self._polynomials[node].items()))

    def _packed(self, polynomial: _Polynomial) -> int | None:
        """The value of a sum of elements and commutators, or None if the polynomial is not one."""
        terms = []
        for (numbers, matrices), c in polynomial.items():
            forms = tuple(map(self._form, matrices))
            if not matrices or Form.MATRIX in forms:
                return None
            if len(matrices) == 1:
                terms.append((numbers, matrices[0], c))
                continue
            mirrored = polynomial.get(_Term(numbers, matrices[::-1]), 0.0)
            if not math.isclose(mirrored, -c, rel_tol=1e-15) or set(forms) != {self._form_of_psi, Form.STATE}:
                return None
            if (forms[0], matrices[0]) > (forms[1], matrices[1]):  # once for the two, with a generator first
                terms.append((numbers, self._bracket(*matrices), c))
        if len({self._form(value) for _, value, _ in terms}) > 1:
            return None
        return self._sum(terms or [((), self._write("X", Form.STATE), 0.0)])

    def _bracket(self, a: int, b: int) -> int:
        action, operands, place = self.instructions[a]
        if self._moves and action.operation == "psi" and operands[0] == b:
            return self._write("move", Form.STATE, *operands, place=place)
        return self._write("bracket", Form.STATE, a, b)

    def _whole(self, polynomial: _Polynomial) -> int:
        """The value of any polynomial, with all its entries."""
        terms = []
        for (numbers, matrices), c in (polynomial or {_Term((), ()): 0.0}).items():
            factors = [
                m if self._form(m) == Form.MATRIX else self._write("unpack", Form.MATRIX, m) for m in matrices
            ]
            if len(factors) != 1:
                factors = [self._write("product" if factors else "identity", Form.MATRIX, *factors)]
            terms.append((numbers, factors[0], c))
        return self._sum(terms)

    def _sum(self, terms: list[tuple[tuple[int, ...], int, float]]) -> int:
        """Of values, each with the numbers and the constant that multiply it."""
        weighted = [(self._weight(numbers, c), value) for numbers, value, c in terms]
        weighted.sort(key=lambda pair: pair[0] is None)  # the state itself comes last, so that it is rounded once
        while len(weighted) > 1 or weighted[0][0] is not None:
            some, form = weighted[:MOST_TERMS], self._form(weighted[0][1])
            operands = [value for pair in some for value in pair if value is not None]
            total = self._write("sum", form, *operands, option=tuple(weight is not None for weight, _ in some))
            weighted[:MOST_TERMS] = [(None, total)]
        return weighted[0][1]

    def _weight(self, numbers: tuple[int, ...], c: float) -> int | None:
        if c != 1:
            numbers = (self._write("constant", Form.NUMBER, place=self._place(c)), *numbers)
        return functools.reduce(self._multiplied, numbers) if numbers else None

    def _multiplied(self, a: int, b: int) -> int:
        return self._write("multiply", max(self._form(a), self._form(b)), a, b)


def _alone(value: int, factor: float = 1.0) -> _Polynomial:
    return {_Term((), (value,)): factor}
