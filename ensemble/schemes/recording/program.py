"""A recorded scheme as a list of instructions, each of which computes one value from earlier ones.

| operation | gives |
|---|---|
| X, dt, dW, signs, identity | itself |
| constant, constants | one number, or one for each noise, from a `place` among the constants |
| those in `ENTRYWISE` | NumPy's function of that name, of numbers |
| column | the increments of the noise number `place` |
| sum | Σ weight · term. Its option says which terms have a weight, which then stands before the term |
| psi, move | Ψ(Y)/2 and [Ψ(Y)/2, Y], from (Y, dt, dW), at the time `fractions[place]` |
| bracket | the commutator of two packed values |
| unpack, pack | the same matrix in the other form |
| product, solve, exponential | AB, A⁻¹B and e^A |
| flip | for the option (transposed, conjugated) |
"""

import enum
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

from ...simd import elementary
from ...simd.lanes import Number, maximum, minimum, sqrt, where

#: By NumPy's name, on lanes.
ENTRYWISE: dict[str, Callable[..., Number]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "square": lambda a: a * a,
    "sqrt": sqrt,
    "sign": lambda a: where(a > 0.0, 1.0, where(a < 0.0, -1.0, a)),
    "maximum": maximum,
    "minimum": minimum,
    "power": elementary.power,
    "exp": elementary.exp,
    "log": elementary.log,
}


class Form(enum.IntEnum):
    """How a value is held. The first three are as for an `Extent`."""

    NUMBER = 0
    SAMPLE = 1
    NOISE = 2
    STATE = 3  # an element of the algebra, packed
    GENERATOR = 4  # Ψ of a semidirect product, which is packed in another way than its states
    MATRIX = 5  # any matrices, with all their entries


class Action(NamedTuple):
    """All that decides an instruction's code."""

    operation: str
    option: Hashable
    result: Form
    operands: tuple[Form, ...]


class Instruction(NamedTuple):
    action: Action
    operands: tuple[int, ...]  # the numbers of earlier instructions
    place: int


class Program(NamedTuple):
    """Its last instruction gives the next state. Its constants are data, and stand apart."""

    instructions: tuple[Instruction, ...]
    fractions: tuple[float, ...]  # of a step, at which it takes Ψ
    psi_calls: int  # that the function makes, of which some may be the same
