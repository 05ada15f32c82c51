"""The arithmetic of the midpoint rule for each way of packing a state (see `packings.py`).

With P = Ψ/2, each builder returns two kernels on one factor of the algebra:

    sweep(x, y, p, work, rough) sets y ← x + [P, Y] + P Y P and returns the largest change of an entry.
        A `rough` sweep is a first guess: it may leave out P Y P, which is no larger than its own error;
    finish(x, y, p, work) adds 2[P, Y] to x, using what the last sweep left in `work`.
"""

from typing import Any, NamedTuple

from .jit import inline
from .lanes import filler, lanes_of, magnitude, peak
from .products import product


class Arithmetic(NamedTuple):
    sweep: Any
    finish: Any
    work: int  # rows of workspace
    unchecked: int = 1  # sweeps to take before looking at the change


def vectors(su2: bool) -> Arithmetic:
    """In three dimensions the commutator is a cross product, and only P Y P tells so(3) from su(2)."""

    @inline
    def sweep(x: Any, y: Any, p: Any, work: Any, rough: bool) -> Any:
        p0, p1, p2, y0, y1, y2 = p[0], p[1], p[2], y[0], y[1], y[2]
        along = p0 * y0 + p1 * y1 + p2 * y2
        z0 = x[0] + p1 * y2 - p2 * y1
        z1 = x[1] + p2 * y0 - p0 * y2
        z2 = x[2] + p0 * y1 - p1 * y0
        if su2 and not rough:
            along = 0.5 * along
            stretch = 0.25 * (p0 * p0 + p1 * p1 + p2 * p2)
            z0, z1, z2 = z0 + stretch * y0, z1 + stretch * y1, z2 + stretch * y2
        if not rough:
            z0, z1, z2 = z0 - along * p0, z1 - along * p1, z2 - along * p2
        y[0], y[1], y[2] = z0, z1, z2
        return peak(peak(magnitude(z0 - y0), z1 - y1), z2 - y2)

    @inline
    def finish(x: Any, y: Any, p: Any, work: Any) -> None:
        x[0] += 2.0 * (p[1] * y[2] - p[2] * y[1])
        x[1] += 2.0 * (p[2] * y[0] - p[0] * y[2])
        x[2] += 2.0 * (p[0] * y[1] - p[1] * y[0])

    return Arithmetic(sweep, finish, 0, unchecked=3)


def triangles(n: int, lanes: int) -> Arithmetic:
    """so(n). With A = P Y the commutator is A − Aᵀ, and of A P only the upper half is needed."""
    size = n * n
    fill = filler(lanes_of(lanes))
    multiply, multiply_upper = product(n, lanes), product(n, lanes, upper=True)

    @inline
    def sweep(x: Any, y: Any, p: Any, work: Any, rough: bool) -> Any:
        A, P, Y = work, work + size, work + 2 * size
        k = 0
        for i in range(n):
            P[i * n + i], Y[i * n + i] = 0.0, 0.0
            for j in range(i + 1, n):
                p_ij, y_ij = p[k], y[k]
                P[i * n + j], P[j * n + i] = p_ij, -p_ij
                Y[i * n + j], Y[j * n + i] = y_ij, -y_ij
                k += 1
        multiply(A, P, Y)
        PYP = Y
        if not rough:
            multiply_upper(PYP, A, P)
        change = fill(0.0)
        k = 0
        for i in range(n):
            for j in range(i + 1, n):
                commutator = A[i * n + j] - A[j * n + i]
                new = x[k] + (commutator if rough else commutator + PYP[i * n + j])
                change = peak(change, new - y[k])
                y[k] = new
                k += 1
        return change

    @inline
    def finish(x: Any, y: Any, p: Any, A: Any) -> None:
        k = 0
        for i in range(n):
            for j in range(i + 1, n):
                x[k] += 2.0 * (A[i * n + j] - A[j * n + i])
                k += 1

    return Arithmetic(sweep, finish, 3 * size)


def folded(n: int, lanes: int) -> Arithmetic:
    """Complex matrices in five real products, where two complex ones would take eight.

    Write Z± = Re Z ± Im Z, so that p = P⁺ and y = Y⁺, and P = S + iT, Y = U + iV. Then for A = P Y

        A⁺ = p y − 2 T V,    A⁻ = 2 S U − p y,    [P, Y]⁺ = A⁺ − (A⁻)ᵀ,    (A P)⁺ = A⁺ S + A⁻ T.
    """
    size = n * n
    fill = filler(lanes_of(lanes))
    multiply, multiply_add = product(n, lanes), product(n, lanes, add=True)

    @inline
    def split(z: Any, real: Any, imaginary: Any) -> None:
        for i in range(n):
            for j in range(i + 1):
                a, b = 0.5 * z[i * n + j], 0.5 * z[j * n + i]
                real[i * n + j], real[j * n + i] = a - b, b - a
                imaginary[i * n + j], imaginary[j * n + i] = a + b, a + b

    @inline
    def sweep(x: Any, y: Any, p: Any, work: Any, rough: bool) -> Any:
        U, V, S, T, plus = work, work + size, work + 2 * size, work + 3 * size, work + 4 * size
        split(p, S, T)
        multiply(plus, p, y)
        split(y, U, V)
        minus, TV = p, U  # each result takes the place of a factor that has been used, to stay in cache
        multiply(minus, S, U)
        multiply(TV, T, V)
        for k in range(size):
            py = plus[k]
            plus[k], minus[k] = py - 2.0 * TV[k], 2.0 * minus[k] - py
        commutator, PYP = U, V
        if not rough:
            multiply(PYP, plus, S)
            multiply_add(PYP, minus, T)
        for i in range(n):
            for j in range(n):
                commutator[i * n + j] = plus[i * n + j] - minus[j * n + i]
        change = fill(0.0)
        for k in range(size):
            new = x[k] + (commutator[k] if rough else commutator[k] + PYP[k])
            change = peak(change, new - y[k])
            y[k] = new
        return change

    @inline
    def finish(x: Any, y: Any, p: Any, commutator: Any) -> None:
        for k in range(size):
            x[k] += 2.0 * commutator[k]

    return Arithmetic(sweep, finish, 5 * size)
