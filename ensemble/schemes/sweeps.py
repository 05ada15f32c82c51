"""The arithmetic of the midpoint rule for each way of packing a state (see `packings.py`).

With P = Ψ/2, each builder returns two kernels on one factor of the algebra:

    sweep(x, y, p, work, mode) sets y ← x + [P, Y] + P Y P and returns the largest change of an entry;
    finish(x, y, p, work) adds 2[P, Y] to x, using what the last sweep left in `work`.

P Y P is of second order, so it may lag a sweep behind without slowing the iteration. A step opens with a fixed
series of sweeps that use this and are not checked. Only FULL sweeps are checked, and only they end a step.
"""

from typing import Any, NamedTuple

from ..simd.jit import inline
from ..simd.lanes import filler, lanes_of, magnitude, peak
from ..simd.products import product, skew_products
from ..simd.transposes import with_transpose

#: A sweep computes P Y P, or keeps that of the sweep before, or (as a first guess) takes it as zero.
FULL, LAZY, ROUGH = 0, 1, 2


class Arithmetic(NamedTuple):
    sweep: Any
    finish: Any
    work: int  # rows of workspace
    opening: tuple[int, ...]


def vectors(su2: bool) -> Arithmetic:
    """In three dimensions the commutator is a cross product, and only P Y P tells so(3) from su(2)."""

    @inline
    def sweep(x: Any, y: Any, p: Any, base: Any, mode: int) -> Any:
        p0, p1, p2, y0, y1, y2 = p[0], p[1], p[2], y[0], y[1], y[2]
        start = base if su2 or mode == LAZY else x  # base = x + P Y P
        along = p0 * y0 + p1 * y1 + p2 * y2
        if mode == FULL:
            stretch = 0.25 * (p0 * p0 + p1 * p1 + p2 * p2)
            for k in range(3):
                base[k] = x[k] + stretch * y[k] - 0.5 * along * p[k] if su2 else x[k] - along * p[k]
        y[0] = start[0] + p1 * y2 - p2 * y1
        y[1] = start[1] + p2 * y0 - p0 * y2
        y[2] = start[2] + p0 * y1 - p1 * y0
        if mode == FULL and not su2:  # last, so that the cross product need not wait for it
            for k in range(3):
                y[k] -= along * p[k]
        return peak(peak(magnitude(y[0] - y0), y[1] - y1), y[2] - y2)

    @inline
    def finish(x: Any, y: Any, p: Any, base: Any) -> None:
        x[0] += 2.0 * (p[1] * y[2] - p[2] * y[1])
        x[1] += 2.0 * (p[2] * y[0] - p[0] * y[2])
        x[2] += 2.0 * (p[0] * y[1] - p[1] * y[0])

    return Arithmetic(sweep, finish, 3, (FULL, LAZY, FULL, LAZY))


def triangles(n: int, lanes: int) -> Arithmetic:
    """so(n). With A = P Y the commutator is A − Aᵀ, and of A P only the upper half is needed."""
    fill = filler(lanes_of(lanes))
    skew_by_skew, upper_by_skew, spare = skew_products(n, lanes)
    packed = n * (n - 1) // 2

    @inline
    def sweep(x: Any, y: Any, p: Any, work: Any, mode: int) -> Any:
        A, PYP, scratch = work, work + n * n, work + n * n + packed
        skew_by_skew(A, p, y, scratch)
        if mode == FULL:
            upper_by_skew(PYP, A, p, scratch)
        change = fill(0.0)
        k = 0
        for i in range(n):
            for j in range(i + 1, n):
                new = x[k] + (A[i * n + j] - A[j * n + i] + PYP[k])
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

    return Arithmetic(sweep, finish, n * n + packed + spare, (FULL, LAZY, FULL, LAZY))


def folded(n: int, lanes: int) -> Arithmetic:
    """Complex matrices in five real products, where two complex ones would take eight.

    Write Z± = Re Z ± Im Z, so that p = P⁺ and y = Y⁺, and P = S + iT, Y = U + iV. Then for A = P Y

        A⁺ = p y − 2 T V,    A⁻ = 2 S U − p y,    [P, Y]⁺ = A⁺ − (A⁻)ᵀ,    (A P)⁺ = A⁺ S + A⁻ T.
    """
    size = n * n
    stride = size + 8 * (lanes == 1) * 9  # large buffers a power of two apart would share their cache sets
    fill = filler(lanes_of(lanes))
    multiply, multiply_add = product(n, lanes), product(n, lanes, add=True)

    @inline
    def halves(entry: Any, mirrored: Any) -> Any:
        return 0.5 * entry - 0.5 * mirrored, 0.5 * entry + 0.5 * mirrored

    @inline
    def difference(entry: Any, mirrored: Any) -> Any:
        return (entry - mirrored,)

    split, subtract_transpose = with_transpose(n, lanes, halves, 2), with_transpose(n, lanes, difference, 1)

    @inline
    def sweep(x: Any, y: Any, p: Any, work: Any, mode: int) -> Any:
        U, V, S, T = work, work + stride, work + 2 * stride, work + 3 * stride
        plus, PYP = work + 4 * stride, work + 5 * stride
        split((S, T), p, p)
        multiply(plus, p, y)
        split((U, V), y, y)
        minus, TV = p, U  # each result takes the place of a factor that has been used, to stay in cache
        multiply(minus, S, U)
        multiply(TV, T, V)
        for k in range(size):
            py = plus[k]
            plus[k], minus[k] = py - 2.0 * TV[k], 2.0 * minus[k] - py
        commutator = U
        subtract_transpose((commutator,), plus, minus)
        if mode == FULL:
            multiply(PYP, plus, S)
            multiply_add(PYP, minus, T)
        change = fill(0.0)
        for k in range(size):
            new = x[k] + (commutator[k] if mode == ROUGH else commutator[k] + PYP[k])
            change = peak(change, new - y[k])
            y[k] = new
        return change

    @inline
    def finish(x: Any, y: Any, p: Any, commutator: Any) -> None:
        for k in range(size):
            x[k] += 2.0 * commutator[k]

    return Arithmetic(sweep, finish, 6 * stride, (ROUGH, FULL, LAZY))
