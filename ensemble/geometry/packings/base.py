"""What a packing provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...simd.flow import Cell, each, loop, scope
from ...simd.lanes import Number, Value, every
from ...simd.memory import Rows, Workspace
from ...simd.target import WIDTH
from ..algebras import Algebra

#: From these matrix sizes on, samples are taken one at a time. docs/performance.md has the measurements.
BLAS_FROM = {"real": 32, "complex": 24}
#: An iteration computes P Y P, or keeps that of the iteration before, or (as a first guess) takes it as zero. The
#: last two are like the first two, in single precision.
FULL, LAZY, ROUGH, SINGLE_FULL, SINGLE_LAZY = range(5)
_STRETCH_NUMBERS = 2**23  # a block may have to hold the state after each step of a stretch


@dataclass(frozen=True)
class Packing(ABC):
    """`pack` takes matrices [batch, *algebra.shape] to columns [batch, size], and `unpack` takes them back."""

    algebra: Algebra

    @property
    def copies(self) -> int:
        return self.algebra.copies or 1

    @property
    def metric(self) -> float:
        """The squared Frobenius norm of a state whose column has length 1."""
        return 1.0

    @property
    def group(self) -> int:
        """The samples that the widest processor advances together. Blocks hold whole groups, everywhere."""
        kind = "real" if self.algebra.family == "so" else "complex"
        return 1 if self.algebra.order >= BLAS_FROM[kind] else 8

    @property
    def lanes(self) -> int:
        """The samples that this processor advances together. With one, a state's own numbers fill the vectors."""
        return max(1, self.group * WIDTH // 8)

    @property
    def stretch(self) -> int:
        """The steps over which a path without noise may use its past; see `stepping/predictor.py`."""
        return 1

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def flops(self) -> int:
        """The nominal additions and multiplications of one iteration, apart from Ψ. They size blocks."""

    @abstractmethod
    def pack(self, X: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def unpack(self, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def arithmetic(self, space: Workspace) -> "Arithmetic": ...


class Matrices(Packing):
    """Those whose iterations are matrix products."""

    @property
    def stretch(self) -> int:
        steps = min(32, _STRETCH_NUMBERS // self.size)
        return steps if self.group == 1 and steps >= 8 else 1


class Limits(NamedTuple):
    """When an iteration ends. Changes are relative to the size of the state."""

    tolerance: Value
    stall: Value  # a change below this that no longer falls is rounding
    max_iterations: Value
    failed: Value  # the samples that nothing waits for


#: (x, y, well_guessed) solves for the midpoint of x from the guess y. It returns the samples that have converged.
LinearSolver = Callable[[Rows, Rows, Value], Value]
#: (out, x) sets out = e^Ω x e^−Ω, for one Ω. `out` may be x.
Turn = Callable[[Rows, Rows], None]
#: A term of a turn's series, against the state: what is cut off must not add up over long runs.
NEGLIGIBLE = 2.0**-60


def dither_of(number: Value) -> Value:
    """A factor τ between 1 and 2 that changes with the step's number. A turn's series is in powers of τΩ.

    Otherwise a steady Ω would be rounded alike at each step, and the eigenvalues would drift.
    """
    return 1.0 + ((number * 648_055) & (2**20 - 1)) * 2.0**-20


class Arithmetic(ABC):
    """Kernels on packed states: the bracket, its exponential, and with P = Ψ/2 the parts of the midpoint rule.

    P Y P is of second order, so it may lag an iteration behind without slowing the iteration. A step opens with a
    fixed series of iterations that use this and are not checked. Only FULL iterations are checked, and end a step.
    """

    opening: tuple[int, ...] = (FULL, LAZY, FULL, LAZY)
    size: Value  # of each sample's state, in the unit of the change that `iterate` returns
    commutator: Rows  # [P, Y] of the last iteration, where the packing keeps it

    def __init__(self, packing: Packing, space: Workspace) -> None:
        self.packing, self.space = packing, space
        self.n, self.factor = packing.algebra.order, packing.size // packing.copies

    @property
    def in_registers(self) -> bool:
        """Whether an iteration is so short that it is best written out each time."""
        return False

    def factors(self) -> Iterator[Number]:
        """The number of each copy in a product."""
        return each(self.packing.copies, 1)

    def begin(self, x: Rows, size: Value) -> None:
        """A step starts from x, whose orbit has this size."""
        self.size = size

    def extent(self, state: Rows) -> Value:
        """The largest |entry|, or NaN, of the part that the equation keeps bounded: it has the orbit's size."""
        return self.space.largest(state, self.packing.size)

    def largest_turn(self, p: Rows) -> Value:
        """The same of the part of Ψ whose eigenvalues are the angles of a step."""
        return self.space.largest(p, self.packing.size)

    @abstractmethod
    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        """out = [a, b]. `out` may be b."""

    @abstractmethod
    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        """The turn by Ω in the step of this number, to be used before any other arithmetic.

        Ω must be finite, but for the samples that have `failed`.
        """

    def guess(self, y: Rows, x: Rows) -> None:
        """Write where the iteration starts, unless the steps before say better."""
        self.space.copy(y, x, self.packing.size)

    @abstractmethod
    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        """y ← x + [P, Y] + P Y P. Returns the largest change of an entry."""

    def iterate_at_mean(self, x: Rows, y: Rows, p: Rows, mode: Number, mean: Rows) -> Value:
        """The same for a P that is taken at `mean`, and then mean ← x + [P, Y]."""
        change = self.iterate(x, y, p, mode)
        for k in self.space.entries(self.packing.size):
            mean[k] = x[k] + self.commutator[k]
        return change

    def increment(self, k: Number) -> Value:
        """Entry k of [P, Y] + P Y P in the last iteration. Only a packing with a `stretch` needs it."""
        raise NotImplementedError

    def increments(self) -> Iterator[tuple[Number, Value, Number]]:
        """Each index, its `increment`, and the factor that brings this to the unit of `size`."""
        for k in self.space.entries(self.packing.size):
            yield k, self.increment(k), 1.0

    def linear_solver(self, p: Rows, limits: Limits) -> LinearSolver:
        """For one matrix, and a P that stays fixed. After a solve, `increment` and `finish` are as ever."""

        def solve(x: Rows, y: Rows, well_guessed: Value) -> Value:
            before, solved = Cell(math.inf, self.space.lanes), Cell(False, self.space.lanes)
            with scope() as leave:
                for _ in loop(limits.max_iterations):
                    change = self.iterate(x, y, p, FULL)
                    stalled = (change >= before.value) & (change <= limits.stall * self.size)
                    solved.value |= (change <= limits.tolerance * self.size) | stalled
                    before.value = change
                    leave(every(solved.value | limits.failed))
            return solved.value

        return solve

    def step_passive(
        self, x: Rows, y: Rows, p: Rows, guessed: Value, limits: Limits, number: Value
    ) -> Value | None:
        """Once P has converged, advance the fields that it does not depend on, if any. Returns who succeeded."""
        return None

    @abstractmethod
    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        """x ← x + 2[P, Y], after the last iteration of the step of this number."""


#: The last iteration has left [P, Y] for the Y before it, which differs from the new one by some r below the
#: tolerance. Using that spares a product, but moves the eigenvalues by about |P||r| a step, always the same way.
#: So 2[P, r] is added on one step in so many, with that weight: it is far below rounding, and only its mean
#: counts.
RESIDUAL_EVERY = 4
