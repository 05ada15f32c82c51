"""The products of Ψ/2 = P + εB with Y = C + εM, for each way to pack a field. With A = P C and A′ = P M + B C,

    [Ψ/2, Y] = (A − A*) + ε (A′ − A′*)        (Ψ/2) Y (Ψ/2) = A P + ε (A′ P + A B).

In memory M comes before C, and P before B.
"""

from typing import Protocol

from ....simd.flow import when
from ....simd.lanes import SINGLE, Number, multiply_add
from ....simd.memory import Rows, Workspace
from ....simd.products import multiply
from ....simd.transposes import unfold, with_transpose
from ..base import Packing
from ..folded import Folded, flushed
from ..triangles import pairs, spread
from ..vectors import Vectors, cross, dot


class Products(Protocol):
    def __call__(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows) -> None:
        """`commutator` may be y."""


def products_for(base: Packing, space: Workspace) -> Products:
    if isinstance(base, Vectors):
        return _OfVectors(base.su2)
    return (_OfFolded if isinstance(base, Folded) else _OfTriangles)(base.algebra.order, space)


class _OfVectors:
    """P C P is −(p·c) p on so(3), and −½(p·c) p + ¼|p|² c on su(2)."""

    def __init__(self, su2: bool) -> None:
        self._su2 = su2

    def __call__(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows) -> None:
        P, B, M, C = ([rows[start + k] for k in range(3)] for rows in (p, y) for start in (0, 3))
        for k, value in enumerate(cross(P, M, cross(B, C)) + cross(P, C)):
            commutator[k] = value
        with when(with_PYP):
            share = -0.5 if self._su2 else -1.0
            along, mixed = share * dot(P, C), share * (dot(P, M) + dot(B, C))
            for k in range(3):
                of_M, of_C = multiply_add(mixed, P[k], along * B[k]), along * P[k]
                if self._su2:
                    stretch = 0.25 * dot(P, P)
                    of_M, of_C = of_M + stretch * M[k] + 0.5 * dot(P, B) * C[k], of_C + stretch * C[k]
                PYP[k], PYP[3 + k] = of_M, of_C


class _OfTriangles:
    def __init__(self, n: int, space: Workspace) -> None:
        self._n, self._full = n, [space.reserve(n * n) for _ in range(6)]

    def __call__(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows) -> None:
        n, size, (P, B, M, C, A, mixed) = self._n, self._n * (self._n - 1) // 2, self._full
        for full, packed in ((P, p), (B, p + size), (M, y), (C, y + size)):
            spread(n, full, packed)
        multiply(n, A, P, C)
        multiply(n, mixed, P, M)
        multiply(n, mixed, B, C, add=True)
        for k, upper, lower in pairs(n):
            commutator[k], commutator[size + k] = mixed[upper] - mixed[lower], A[upper] - A[lower]
        with when(with_PYP):
            multiply(n, C, A, P)
            multiply(n, M, mixed, P)
            multiply(n, M, A, B, add=True)
            for k, upper, _ in pairs(n):
                PYP[k], PYP[size + k] = M[upper], C[upper]


class _OfFolded:
    """By the formulas of `folded.py`, in the precision of p: 9 real products, and 6 more for P Y P."""

    def __init__(self, n: int, space: Workspace) -> None:
        self._n, self._space, self._factors = n, space, space.scratch(n * n, 11)

    def __call__(self, commutator: Rows, PYP: Rows, with_PYP: Number, p: Rows, y: Rows) -> None:
        n, size = self._n, self._n**2
        S, T, U, V, plus, minus, S_B, T_B, mixed_plus, mixed_minus, mixed_TV = (
            rows.view(p.lanes, p.scalar) for rows in self._factors
        )
        b, m, c = p + size, y, y + size
        unfold(S, T, p, n=n)
        unfold(U, V, m, n=n)
        for out, left, right in ((mixed_plus, p, m), (mixed_minus, S, U), (mixed_TV, T, V)):
            multiply(n, out, left, right)
        unfold(S_B, T_B, b, n=n)
        unfold(U, V, c, n=n)
        for out, left, right in ((mixed_plus, b, c), (mixed_minus, S_B, U), (mixed_TV, T_B, V)):
            multiply(n, out, left, right, add=True)
        for out, left, right in ((plus, p, c), (minus, S, U), (U, T, V)):
            multiply(n, out, left, right)
        self._combine(commutator + size, plus, minus, U)
        self._combine(commutator, mixed_plus, mixed_minus, mixed_TV)
        with when(with_PYP):
            multiply(n, PYP, mixed_plus, S)
            for left, right in ((mixed_minus, T), (plus, S_B), (minus, T_B)):
                multiply(n, PYP, left, right, add=True)
            multiply(n, PYP + size, plus, S)
            multiply(n, PYP + size, minus, T, add=True)

    def _combine(self, commutator: Rows, plus: Rows, minus: Rows, TV: Rows) -> None:
        """From p y, S U and T V to A⁺ and A⁻ in their places, and the commutator."""
        for k in self._space.entries(self._n**2):
            py = plus[k]
            parts = py - 2.0 * TV[k], 2.0 * minus[k] - py
            plus[k], minus[k] = map(flushed, parts) if plus.scalar == SINGLE else parts
        for k, mirrored in with_transpose(self._n, minus):
            commutator[k] = plus[k] - mirrored
