"""Ψ/2 for Zeitlin's model on folded matrices: a Poisson solve for the drift, and harmonics for the noise.

On diagonal m of a folded matrix, with v below the main diagonal and u above it, c_lm = A·(v + u)/√2 and
c_l,−m = A·(u − v)/√2 for a row A of `harmonics.diagonal_basis`. A row is even or odd about the diagonal's
middle as l − m is, so the table holds only its first half.
"""

import math
from collections.abc import Callable
from operator import add

import numpy as np

from ...errors import InputError
from ...geometry import harmonics
from ...operating_system.memory import require_room
from ...simd.flow import Cell, each, loop, when
from ...simd.lanes import Number, Value, maximum, where
from ...simd.memory import Rows, Span, Workspace
from ...simd.target import WIDTH
from ...stepping.context import Context
from ...stepping.kernel import Field, HalfPsi, Step

_MAX_TABLE_BYTES = 4 * 10**9
_WRITTEN_OUT = 16  # up to this size the sums over harmonics have no loops, and stay in registers


def table_bytes(n: int, band: tuple[int, int]) -> int:
    """The size of the table of harmonics. Each of its bytes costs one floating-point operation an iteration."""
    return sum(8 * (band[1] + 1 - max(band[0], m)) * ((n - m + 1) // 2) for m in range(band[1] + 1))


def require_small_table(name: str, n: int, band: tuple[int, int]) -> None:
    if (size := table_bytes(n, band)) > _MAX_TABLE_BYTES:
        raise InputError(
            f"{name} on the degrees {band} at n = {n} needs {size / 1e9:.1f} GB of harmonics, "
            f"above the limit of {_MAX_TABLE_BYTES / 1e9:.0f} GB. Narrow {name}_degrees."
        )
    require_room(size, f"the table of harmonics at n = {n}", f"Narrow {name}_degrees, or allow more memory")


def poisson_constants(n: int, rate: float) -> np.ndarray:
    """What `solve_poisson` reads, to give rate·dt·Δ⁻¹Y/2. Its length is a whole number of cache lines."""
    multipliers, reciprocals = harmonics.elimination(n)
    return np.concatenate([multipliers.ravel(), -0.5 * rate * reciprocals.ravel(), np.zeros(-2 * n * n % 8)])


def harmonics_table(n: int, lanes: int, band: tuple[int, int]) -> np.ndarray:
    """What `add_harmonics` reads."""
    parts = []
    for m in range(band[1] + 1):
        half = (n - m + 1) // 2
        rows = harmonics.band_basis(n, m, band)[:, :half] / math.sqrt(2)
        parts.append(np.pad(rows, ((0, 0), (0, -half % _pack(lanes)))).ravel())
    return np.concatenate(parts)


def field(
    n: int, lanes: int, rate: float, band: tuple[int, int] | None, weights: np.ndarray, transport: bool
) -> Field:
    """Ψ = rate·dt·Δ⁻¹Y + Σ weights_lm ΔW_lm c_lm T_lm over the band of degrees; with `transport`, c_lm = 1."""
    noise = [np.pad(0.5 * weights, (0, -len(weights) % 8)), harmonics_table(n, lanes, band)] if band else []
    return Field(_half_psi, (band, transport), np.concatenate([poisson_constants(n, rate), *noise]))


def _pack(lanes: int) -> int:
    """Places on a diagonal per vector: a single sample is vectorised along the diagonal."""
    return WIDTH if lanes == 1 else 1


def _half_psi(step: Step, context: Context, band: tuple[int, int] | None, transport: bool) -> HalfPsi:
    n, space = step.packing.algebra.n, step.space
    amplitudes = step.constants + (2 * n * n + 7) // 8 * 8
    table, w = amplitudes + (step.noises + 7) // 8 * 8, space.reserve(step.noises)
    for k in space.entries(step.noises):
        w[k] = amplitudes[k] * context.dW[k]
    if band and transport:
        kick = step.state()
        for k in step.entries():
            kick[k] = 0.0
        add_harmonics(space, n, band, table, w, None, kick)

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        solve_poisson(space, n, step.constants, context.dt, y, p)
        if band and transport:
            for k in step.entries():
                p[k] += kick[k]
        elif band:
            add_harmonics(space, n, band, table, w, y, p)

    return half_psi


def mean_of_diagonal(n: int, z: Rows) -> Value:
    trace = Cell(0.0, z.lanes)
    for i in each(n, _WRITTEN_OUT):
        trace.value += z[i * (n + 1)]
    return trace.value * (1 / n)


def remove_trace(n: int, z: Rows) -> None:
    mean = mean_of_diagonal(n, z)
    for i in each(n, _WRITTEN_OUT):
        z[i * (n + 1)] -= mean


def solve_poisson(
    space: Workspace, n: int, constants: Rows, dt: Value, y: Rows, p: Rows, less: Rows | None = None
) -> None:
    """On the traceless part of y, `less` a traceless diagonal matrix. `p` may be y."""
    mean = mean_of_diagonal(n, y)
    substitute(space, n, constants, dt, y, p, lambda r: mean if less is None else mean + less[r])
    remove_trace(n, p)


def substitute(
    space: Workspace, n: int, factors: Rows, scale: Number, y: Rows, p: Rows, shift: Callable[[Number], Number]
) -> None:
    """p = scale · (L D Lᵀ)⁻¹ (y − diag(shift)): the tridiagonal systems of all diagonals at once, row by row."""
    multipliers, reciprocals = factors, factors + n * n
    space.copy(p, y, n)
    p[0] -= shift(0)
    for r in loop(1, n):
        p[r * n] = y[r * n]
        for c in space.entries(n - 1):
            k = c + (r * n + 1)
            p[k] = y[k] + multipliers[k] * p[k - (n + 1)]
        p[r * (n + 1)] -= shift(r)
    for c in space.entries(n):
        p[c + (n * n - n)] *= scale * reciprocals[c + (n * n - n)]
    for r in loop(n - 2, -1, -1):
        for c in space.entries(n - 1):
            k = c + r * n
            p[k] = scale * reciprocals[k] * p[k] + multipliers[k + (n + 1)] * p[k + (n + 1)]
        p[r * n + (n - 1)] *= scale * reciprocals[r * n + (n - 1)]


def add_harmonics(
    space: Workspace, n: int, band: tuple[int, int], table: Rows, w: Rows, y: Rows | None, p: Rows
) -> None:
    """p += Σ w_lm c_lm T_lm over the band, with the c_lm of y, or without y with c_lm = 1."""
    (low, high), pack, stride = band, _pack(space.lanes), ((n + 1) // 2 + 7) // 8 * 8
    counting = range if n <= _WRITTEN_OUT and space.lanes > 1 else loop
    # Four halves of a diagonal come in, and four go out: [even or odd in place][order +m or −m]
    halves, kicks, start = space.reserve(4 * stride), space.reserve(4 * stride), Cell(0)
    for m in counting(high + 1):
        length = n - m
        half = (length + 1) // 2
        padded = (half + (pack - 1)) & -pack
        for i in counting(half) if y else ():
            assert y is not None
            near, far = i * (n + 1), (length - 1 - i) * (n + 1)
            u, v = y[near + m], y[near + m * n]
            U, V = where(far > near, y[far + m], 0.0), where(far > near, y[far + m * n], 0.0)
            halves[i], halves[stride + i] = (v + u) + (V + U), (u - v) + (U - V)
            halves[2 * stride + i], halves[3 * stride + i] = (v + u) - (V + U), (u - v) - (U - V)
        for i in counting(half, padded):
            for part in range(4):
                halves[part * stride + i] = 0.0
        for i in counting(0, padded, pack):
            for part in range(4):
                kicks[Span(part * stride + i, pack)] = -0.0

        for l in counting(maximum(low, m), high + 1):
            side, noise, A = 2 * stride * ((l - m) & 1), l * (l + 1) - low * low, table + start.value
            plus, minus = w[noise + m], w[noise - m]
            if y:
                a, b = Cell(-0.0, space.width), Cell(-0.0, space.width)
                for i in counting(0, padded, pack):
                    a.value += A[Span(i, pack)] * halves[Span(side + i, pack)]
                    b.value += A[Span(i, pack)] * halves[Span(side + stride + i, pack)]
                plus, minus = plus * space.by_sample(add, a.value), minus * space.by_sample(add, b.value)
            for i in counting(0, padded, pack):
                kicks[Span(side + i, pack)] += plus * A[Span(i, pack)]
                kicks[Span(side + stride + i, pack)] += minus * A[Span(i, pack)]
            start.value += padded

        for i in counting(half):
            near, far = i * (n + 1), (length - 1 - i) * (n + 1)
            for place, sign, wanted in ((near, 1.0, True), (far, -1.0, far > near)):
                plus = kicks[i] + sign * kicks[2 * stride + i]
                minus = kicks[stride + i] + sign * kicks[3 * stride + i]
                with when(wanted & (m == 0)):  # u and v are one entry, and T_l0 has no 1/√2
                    p[place] += plus if y else math.sqrt(2) * plus
                with when(wanted & (m > 0)):
                    p[place + m] += plus + minus
                    p[place + m * n] += plus - minus
