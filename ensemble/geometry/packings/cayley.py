"""The Cayley transform of a folded P, less the identity, by products alone.

With H = P², E = (I + P)(I − P)⁻¹ − I = 2 (P + P D + D), where I + D = (I − H)⁻¹ = (I + H)(I + H²)(I + H⁴)…
All these commute, so each product is Hermitian or skew-Hermitian. Its folded form Z⁺ = Re Z + Im Z then holds all
of it, and takes two real products: (A B)⁺ = A⁺ Re B + A⁻ Im B.
"""

from operator import add

from ...simd.flow import Cell, loop, scope, subroutine
from ...simd.lanes import Value, every, sqrt
from ...simd.memory import Rows, Workspace
from ...simd.products import multiply
from ...simd.transposes import unfold, with_transpose

_NEGLIGIBLE = 2.0**-64  # what is cut off E always shrinks the spectrum, and must not add up over long runs
_MOST_FACTORS = 12  # enough for |P| up to 0.99


@subroutine
def _hermitian_times(out: Rows, a: Rows, real: Rows, imaginary: Rows, room: Rows, *, n: int) -> None:
    """(A B)⁺ for a Hermitian A, whose A⁻ is the transpose of A⁺, and the parts of B."""
    for k, mirrored in with_transpose(n, a):
        room[k] = mirrored
    multiply(n, out, a, real)
    multiply(n, out, room, imaginary, add=True)


def squared_norm(space: Workspace, matrix: Rows, n: int) -> Value:
    """Frobenius's, which bounds the spectral norm."""
    total = Cell(0.0, space.width)
    for k in space.entries(n * n):
        total.value += matrix[k] * matrix[k]
    return space.by_sample(add, total.value)


class Cayley:
    """It holds E as (Re E, Im E, E⁺), and E* as its real and imaginary parts."""

    def __init__(self, space: Workspace, n: int) -> None:
        self._space, self._n = space, n
        self.parts, self.adjoint_parts = ([space.reserve(n * n) for _ in range(count)] for count in (3, 2))

    def compute(self, p: Rows, failed: Value) -> Value:
        """Returns the samples for which the product has converged. Nothing waits for those that have `failed`."""
        space, n, (S, T, D) = self._space, self._n, self.parts
        real, imaginary, power, product, room = space.scratch(n * n, 5)
        unfold(S, T, p, n=n)
        for k in space.entries(n * n):
            room[k] = S[k] - T[k]
        multiply(n, power, p, S)
        multiply(n, power, room, T, add=True)
        space.copy(D, power, n * n)
        unfold(imaginary, real, power, n=n)
        turn, converged = sqrt(sqrt(squared_norm(space, power, n))), Cell(False, space.lanes)
        with scope() as leave:
            for _ in loop(_MOST_FACTORS):
                converged.value = turn * squared_norm(space, power, n) <= _NEGLIGIBLE
                leave(every(converged.value | failed))
                _hermitian_times(product, power, real, imaginary, room, n=n)
                space.copy(power, product, n * n)
                unfold(imaginary, real, power, n=n)
                _hermitian_times(product, D, real, imaginary, room, n=n)
                for k in space.entries(n * n):
                    D[k] += power[k] + product[k]
        _hermitian_times(product, D, S, T, room, n=n)
        unfold(real, imaginary, product, n=n)
        unfold(power, product, D, n=n)
        for k in space.entries(n * n):
            skew, hermitian = (S[k] + real[k], T[k] + imaginary[k]), (product[k], power[k])
            of_E = [2.0 * (a + b) for a, b in zip(hermitian, skew, strict=True)]
            for part, value in zip(self.parts, (*of_E, of_E[0] + of_E[1]), strict=True):
                part[k] = value
            for part, a, b in zip(self.adjoint_parts, hermitian, skew, strict=True):
                part[k] = 2.0 * (a - b)
        return converged.value
