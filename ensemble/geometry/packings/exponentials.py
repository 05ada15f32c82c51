"""Turning a matrix, X ← e^Ω X e^−Ω, by products alone.

With E = e^Ω − I and A = E X this is X + A − A* + A E*. E is the sum of a Hermitian and a skew-Hermitian part,

    C = H/2! + H²/4! + …        S = (I + H/3! + H²/5! + …) Ω        H = Ω².

Both series are summed three terms at a time by Horner's rule in H³ (Paterson and Stockmeyer, 1973). All factors
commute, so each product is Hermitian or skew-Hermitian again, and folded it takes two real products.
They give E/τ in powers of τΩ, for the τ of `dither_of`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from operator import add

from ...simd.flow import Cell, loop, scope
from ...simd.lanes import WORD, Number, Value, across, convert, maximum, where
from ...simd.memory import Rows, Workspace, stack
from ...simd.products import multiply
from ...simd.transposes import unfold, with_transpose
from .base import NEGLIGIBLE, Packing, Turn, dither_of

_BLOCKS = 4  # of three terms, at most. A longer series would lose digits, so a larger turn is made in pieces
#: The norms of Ω up to which one block is enough, and two, and so on: 0.02, 0.3, 1.0 and 2.1.
_REACH = [(NEGLIGIBLE * math.factorial(6 * m + 2)) ** (1 / (6 * m + 2)) for m in range(1, _BLOCKS + 1)]


class Exponential(ABC):
    """The series, on whole n×n matrices. It works in the workspace's scratch, where E stays until that is used."""

    def __init__(self, packing: Packing, space: Workspace) -> None:
        self._packing, self._space, self._n = packing, space, packing.algebra.order
        self._room = space.scratch(self._n**2, 8)

    @abstractmethod
    def _write_whole(self, z: Rows, omega: Rows, factor: Value) -> None:
        """z = factor · Ω, from the packed Ω."""

    @abstractmethod
    def _take_generator(self, z: Rows) -> Callable[[Rows, Rows, bool], None]:
        """(out, a, skew) sets out = a z, for the skew-Hermitian z and a Hermitian or `skew` a."""

    @abstractmethod
    def _take_hermitian(self, b: Rows) -> Callable[[Rows, Rows], None]:
        """(out, a) sets out = a b, for Hermitian a and b that commute."""

    @abstractmethod
    def _conjugation(self, E: Rows, adjoint: Rows, dither: Value) -> Turn:
        """(out, x) sets out = (I + τE) x (I + τE)*, for packed states."""

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        """As `Arithmetic.turning`. With a single matrix, E is computed once for all that it turns."""
        if self._packing.copies == 1:
            return self._turning(omega, number, failed)

        def turn(out: Rows, x: Rows) -> None:
            for at in loop(0, self._packing.size, self._packing.size // self._packing.copies):
                self._turning(omega + at, number, failed)(out + at, x + at)

        return turn

    def _turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        H, H2, H3, C, S, product = self._room[:6]
        entries, size, dither = self._space.entries, self._n**2, dither_of(number)
        self._write_whole(product, omega, dither)
        self._take_generator(product)(H, product, True)
        times_H = self._take_hermitian(H)
        times_H(H2, H)
        times_H(H3, H2)

        pieces, blocks = self._plan(H3, dither, failed)
        terms = stack(6 * _BLOCKS + 2)  # terms[k] is the coefficient of (τΩ)ᵏ
        terms[0] = 1.0 / dither
        for k in loop(1, 6 * blocks + 2):
            terms[k] = terms[k - 1] / (k * pieces * dither)

        def sum_block(total: Rows, first: Number, rest: Rows | None) -> None:
            a, b, c = (terms[first + 2 * j] for j in range(3))
            for k in entries(size):
                total[k] = a * H[k] + (b * H2[k] + (c * H3[k] + (rest[k] if rest else -0.0)))

        times_H3 = self._take_hermitian(H3)
        for total, first in ((C, 2), (S, 3)):
            sum_block(total, first + 6 * (blocks - 1), None)
            for block in loop(blocks - 2, -1, -1):
                times_H3(product, total)
                sum_block(total, first + 6 * block, product)

        self._write_whole(z := H, omega, dither)
        self._take_generator(z)(product, S, False)
        E, adjoint, linear = H, H2, terms[1]
        for k in entries(size):
            skew = linear * z[k] + product[k]
            E[k], adjoint[k] = C[k] + skew, C[k] - skew
        conjugate = self._conjugation(E, adjoint, dither)

        def turn(out: Rows, x: Rows) -> None:
            for piece in loop(pieces):
                conjugate(out, x.otherwise(piece > 0, out))

        return turn

    def _plan(self, H3: Rows, dither: Value, failed: Value) -> tuple[Value, Value]:
        """The pieces of the turn and the blocks of the series. Frobenius's norm of H³ bounds that of (τΩ)⁶."""
        total, pieces = Cell(0.0, self._space.width), Cell(1)
        for k in self._space.entries(self._n**2):
            total.value += H3[k] * H3[k]
        squared = across(maximum, where(failed, 0.0, self._space.by_sample(add, total.value)))

        def exceeds(reach: float) -> Value:
            angle = reach * pieces.value * dither
            cube = angle * angle * angle
            return squared > (cube * cube) * (cube * cube)

        with scope() as leave:
            for count in loop(1, 2**62):
                pieces.value = count
                leave(~exceeds(_REACH[-1]))
        return pieces.value, sum((convert(exceeds(reach), WORD) for reach in _REACH[:-1]), convert(1))


class FoldedExponential(Exponential):
    """In the notation of `folded.py`, (A B)⁺ = A⁺ Re B + A⁻ Im B, and A⁻ is the transpose of (A*)⁺."""

    def _write_whole(self, z: Rows, omega: Rows, factor: Value) -> None:
        for k in self._space.entries(self._n**2):
            z[k] = factor * omega[k]

    def _take_generator(self, z: Rows) -> Callable[[Rows, Rows, bool], None]:
        n, (real, imaginary), negated = self._n, self._room[6:], self._room[4]
        unfold(real, imaginary, z, n=n)

        def times(out: Rows, a: Rows, skew: bool) -> None:
            if skew:
                for k in self._space.entries(n * n):
                    negated[k] = -a[k]
            multiply(n, out, a, real)
            multiply(n, out, negated if skew else a, imaginary, add=True, transposed=True)

        return times

    def _take_hermitian(self, b: Rows) -> Callable[[Rows, Rows], None]:
        n, (real, imaginary) = self._n, self._room[6:]
        unfold(imaginary, real, b, n=n)

        def times(out: Rows, a: Rows) -> None:
            multiply(n, out, a, real)
            multiply(n, out, a, imaginary, add=True, transposed=True)

        return times

    def _conjugation(self, E: Rows, adjoint: Rows, dither: Value) -> Turn:
        n, entries, (U, V, plus, minus, real, imaginary) = self._n, self._space.entries, self._room[2:]
        for k, mirrored in with_transpose(n, E):  # the parts of E*
            real[k], imaginary[k] = 0.5 * (adjoint[k] + mirrored), 0.5 * (adjoint[k] - mirrored)

        def conjugate(out: Rows, x: Rows) -> None:
            multiply(n, plus, E, x)
            unfold(U, V, x, n=n)
            multiply(n, minus, real, U, transposed=True)
            multiply(n, U, imaginary, V, transposed=True)
            for k in entries(n * n):
                plus[k], minus[k] = plus[k] + 2.0 * U[k], 2.0 * minus[k] - plus[k]
            multiply(n, U, plus, real)
            multiply(n, U, minus, imaginary, add=True)
            for k, mirrored in with_transpose(n, minus):
                V[k] = (plus[k] - mirrored) + dither * U[k]
            for k in entries(n * n):
                out[k] = x[k] + dither * V[k]

        return conjugate
