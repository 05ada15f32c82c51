"""Ψ/2 for Zeitlin's model on folded matrices: a Poisson solve for the drift, and harmonics for the noise.

On diagonal m of a folded matrix, with v below the main diagonal and u above it, c_lm = A·(v + u)/√2 and
c_l,−m = A·(u − v)/√2 for a row A of `harmonics.diagonal_basis`. A row is even or odd about the diagonal's
middle as l − m is, so the table holds only its first half.
"""

import math
from typing import Any

import numpy as np

from ..mathematics import harmonics
from ..schemes.stepper import Field
from ..simd.jit import inline
from ..simd.lanes import WIDTH, filler, lanes_of, total, view

MAX_TABLE_BYTES = 4 * 10**9


def table_bytes(n: int, band: tuple[int, int]) -> int:
    """The size of the table of harmonics. Each of its bytes costs one floating-point operation a sweep."""
    return sum(8 * (band[1] + 1 - max(band[0], m)) * ((n - m + 1) // 2) for m in range(band[1] + 1))


def field(
    n: int, lanes: int, rate: float, band: tuple[int, int] | None, weights: np.ndarray, transport: bool
) -> Field:
    """Ψ = rate·dt·Δ⁻¹Y + Σ weights_lm ΔW_lm c_lm T_lm over the band of degrees; with `transport`, c_lm = 1."""
    multipliers, reciprocals = harmonics.elimination(n)
    parts = [multipliers.ravel(), -0.5 * rate * reciprocals.ravel(), np.zeros(-2 * n * n % 8)]
    for m in range(band[1] + 1) if band else ():
        assert band is not None
        half = (n - m + 1) // 2
        rows = harmonics.diagonal_basis(n, m)[max(band[0], m) - m : band[1] + 1 - m, :half] / math.sqrt(2)
        parts.append(np.pad(rows, ((0, 0), (0, -half % _pack(lanes)))).ravel())
    work = 8 * _stride(n) if band else 0
    return Field(_half_psi, (n, band, transport), 0.5 * weights, np.concatenate(parts), work)


def _pack(lanes: int) -> int:
    """Places on a diagonal per vector: a single sample is vectorised along the diagonal."""
    return WIDTH if lanes == 1 else 1


def _stride(n: int) -> int:
    return ((n + 1) // 2 + 7) // 8 * 8


def _half_psi(lanes: int, n: int, band: tuple[int, int] | None, transport: bool) -> Any:
    solve = _poisson(lanes, n)
    if band is None:
        return solve
    add_noise, table = _noise(lanes, n, *band, transport), (2 * n * n + 7) // 8 * 8

    @inline
    def half_psi(constants: Any, dt: float, w: Any, y: Any, p: Any, work: Any, mode: int) -> None:
        solve(constants, dt, w, y, p, work, mode)
        add_noise(constants + table, w, y, p, work)

    return half_psi


def _poisson(lanes: int, n: int) -> Any:
    fill = filler(lanes_of(lanes))

    @inline
    def mean_of_diagonal(z: Any) -> Any:
        trace = fill(0.0)
        for i in range(n):
            trace += z[i * (n + 1)]
        return trace * (1 / n)

    @inline
    def solve(constants: Any, dt: float, w: Any, y: Any, p: Any, work: Any, mode: int) -> None:
        """All the tridiagonal systems at once, row by row, on the traceless part of y."""
        multipliers, reciprocals = constants, constants + n * n
        mean = mean_of_diagonal(y)
        for c in range(n):
            p[c] = y[c]
        p[0] -= mean
        for r in range(1, n):
            p[r * n] = y[r * n]
            for k in range(r * n + 1, r * n + n):
                p[k] = y[k] + multipliers[k] * p[k - n - 1]
            p[r * (n + 1)] -= mean
        for k in range(n * n - n, n * n):
            p[k] *= dt * reciprocals[k]
        for r in range(n - 2, -1, -1):
            for k in range(r * n, r * n + n - 1):
                p[k] = dt * reciprocals[k] * p[k] + multipliers[k + n + 1] * p[k + n + 1]
            p[r * n + n - 1] *= dt * reciprocals[r * n + n - 1]
        mean = mean_of_diagonal(p)
        for i in range(n):
            p[i * (n + 1)] -= mean

    return solve


def _noise(lanes: int, n: int, low: int, high: int, transport: bool) -> Any:
    pack, stride = _pack(lanes), _stride(n)
    as_packs, as_table = view(lanes_of(lanes * pack)), view(lanes_of(pack))
    zero = filler(lanes_of(lanes * pack))
    across = total if pack > 1 else inline(lambda sums: sums)
    root2 = math.sqrt(2)

    @inline
    def add_noise(table: Any, w: Any, y: Any, p: Any, work: Any) -> None:
        # Four halves of a diagonal come in, and four go out: [even or odd in place][order +m or −m]
        halves, kicks = work, work + 4 * stride
        A = as_table(table)
        for m in range(high + 1):
            length = n - m
            half = (length + 1) // 2
            packs = (half + pack - 1) // pack
            for i in range(half):
                near, far = i * (n + 1), (length - 1 - i) * (n + 1)
                u, v = y[near + m], y[near + m * n]
                U, V = (y[far + m], y[far + m * n]) if far > near else (0.0 * u, 0.0 * v)
                halves[i], halves[stride + i] = (v + u) + (V + U), (u - v) + (U - V)
                halves[2 * stride + i], halves[3 * stride + i] = (v + u) - (V + U), (u - v) - (U - V)
            for part in range(4):
                for i in range(half, packs * pack):
                    halves[part * stride + i] = 0.0
                for i in range(packs):
                    as_packs(kicks + part * stride)[i] = 0.0

            for l in range(max(low, m), high + 1):
                side, noise = 2 * stride * ((l - m) & 1), l * (l + 1) - low * low
                plus, minus = w[noise + m], w[noise - m]
                if not transport:
                    a, b = zero(0.0), zero(0.0)
                    for i in range(packs):
                        a += A[i] * as_packs(halves + side)[i]
                        b += A[i] * as_packs(halves + side + stride)[i]
                    plus, minus = plus * across(a), minus * across(b)
                for i in range(packs):
                    as_packs(kicks + side)[i] += plus * A[i]
                    as_packs(kicks + side + stride)[i] += minus * A[i]
                A = A + packs

            for i in range(half):
                near, far = i * (n + 1), (length - 1 - i) * (n + 1)
                for place, sign in ((near, 1.0), (far, -1.0)):
                    plus = kicks[i] + sign * kicks[2 * stride + i]
                    minus = kicks[stride + i] + sign * kicks[3 * stride + i]
                    if m == 0:  # u and v are one entry, and T_l0 has no 1/√2
                        p[place] += (root2 if transport else 1.0) * plus
                    else:
                        p[place + m] += plus + minus
                        p[place + m * n] += plus - minus
                    if far == near:
                        break

    return add_noise
