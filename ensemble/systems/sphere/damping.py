"""Half a step of damping and forcing, in NumPy and on lanes. With κ = drag + viscosity · (−Δ − 2) it is

    R(W) = W + (1 + κ dt/4)⁻¹ (f − κ W dt/2),        f = Σ σ_lm ΔW_lm T_lm / 2.

Written as a change of W, the rounding of the factors does not add up from step to step. κ is tridiagonal on each
diagonal of W. On the main one it also acts on the trace, where it is drag − 2·viscosity and may make 1 + κ dt/4
singular, so that diagonal is solved among the traceless vectors.
"""

import functools

import numpy as np

from ...geometry import harmonics
from ...simd.flow import Cell, loop, when
from ...simd.lanes import Value
from ...simd.memory import Rows, Workspace, spans
from . import spectral


def rates(l: np.ndarray, viscosity: float, drag: float) -> np.ndarray:
    """κ on the degrees l. Viscosity spares l = 1, a solid rotation."""
    return drag + viscosity * (l * (l + 1.0) - 2)


def _stencil(n: int, viscosity: float, drag: float) -> tuple[np.ndarray, np.ndarray]:
    d, e = harmonics.stencil(n)
    return drag + viscosity * (d - 2), viscosity * e


def relaxed(W: np.ndarray, f: np.ndarray | float, dt: float, viscosity: float, drag: float) -> np.ndarray:
    """R(W) for W[batch, N, N]."""
    if not viscosity:
        return W + (f - dt / 2 * drag * W) / (1 + dt / 4 * drag)
    multipliers, reciprocals, zonal = _factors(W.shape[-1], dt, viscosity, drag)
    change = f - dt / 2 * ((drag - 2 * viscosity) * W - viscosity * harmonics.laplacian(W))
    diagonal = np.einsum("...ii->...i", change)
    solved = 1j * (diagonal.imag.copy()[..., None, :] @ zonal)[..., 0, :]
    harmonics.substitute(multipliers, reciprocals, change)
    diagonal[:] = solved
    return W + change


@functools.lru_cache(maxsize=8)
def _factors(n: int, dt: float, viscosity: float, drag: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of 1 + κ dt/4 off the main diagonal, as `harmonics.elimination` has them; and its inverse on that one."""
    d, e = (dt / 4 * part for part in _stencil(n, viscosity, drag))
    np.fill_diagonal(d, 0)
    np.fill_diagonal(e, 0)
    pivots, multipliers = 1 + d, np.zeros((n, n))
    for r in range(1, n):
        multipliers[r, 1:] = e[r, 1:] / pivots[r - 1, :-1]
        pivots[r] -= multipliers[r] * e[r]
    A = harmonics.diagonal_basis(n, 0)[1:]
    return multipliers, 1 / pivots, A.T / (1 + dt / 4 * rates(np.arange(1, n), viscosity, drag)) @ A


def constants(n: int, viscosity: float, drag: float) -> np.ndarray:
    """What `Viscous` reads, and room for its factors and the dt that they belong to."""
    i = np.arange(1.0, n)
    roots = np.sqrt(i * (n - i))
    stencil = np.ravel(_stencil(n, viscosity, drag))
    return np.concatenate([stencil, np.zeros(2 * n * n), roots, [0], 1 / roots, [0], [np.nan]])


def constants_size(n: int) -> int:
    return 4 * n * n + 2 * n + 1


class Viscous:
    """R on lanes. It keeps its factors among the stepper's own copy of the constants, until dt changes.

    The running sums of a traceless main diagonal, divided by √(i(N − i)), obey the equations of the diagonal next
    to it. So that one's factors serve both.
    """

    def __init__(self, space: Workspace, n: int, constants: Rows, dt: Value) -> None:
        self._space, self._n, self._dt, self._change = space, n, dt, space.reserve(n * n)
        self._d, self._e, self._factors = constants, constants + n * n, constants + 2 * n * n
        self._roots, self._inverse_roots, factored_at = (constants + (4 * n * n + k * n) for k in range(3))
        with when(factored_at[0] != dt, likely=False):
            self._factorise()
            factored_at[0] = dt

    def _factorise(self) -> None:
        n, d, e, quarter = self._n, self._d, self._e, 0.25 * self._dt
        multipliers, reciprocals = self._factors, self._factors + n * n
        for c in spans(n):
            reciprocals[c] = 1.0 / (1.0 + quarter * d[c])
        for r in loop(1, n):
            reciprocals[r * n] = 1.0 / (1.0 + quarter * d[r * n])
            for c in spans(n - 1):
                k = c + (r * n + 1)
                multipliers[k] = multiplier = quarter * e[k] * reciprocals[k - (n + 1)]
                reciprocals[k] = 1.0 / (1.0 + quarter * (d[k] - multiplier * e[k]))
        for factor in (multipliers, reciprocals):
            for i in loop(0, n * n - 1, n + 1):
                factor[i] = factor[i + n]
            factor[n * n - 1] = 0.0

    def __call__(self, x: Rows, f: Rows | None) -> None:
        space, n, z, half = self._space, self._n, self._change, 0.5 * self._dt
        for k in space.entries(n * n):
            z[k] = (f[k] if f else 0.0) - half * self._d[k] * x[k]
        for target, source in ((n + 1, 0), (0, n + 1)):  # e is zero where a diagonal begins
            for k in space.entries(n * n - n - 1):
                z[k + target] += half * self._e[k + (n + 1)] * x[k + source]
        running = Cell(0.0, x.lanes)
        for i in loop(n):
            running.value += z[i * (n + 1)]
            z[i * (n + 1)] = self._inverse_roots[i] * running.value
        spectral.substitute(space, n, self._factors, 1.0, z, z, lambda r: 0.0)
        running.value = 0.0
        for i in loop(n):
            total = self._roots[i] * z[i * (n + 1)]
            z[i * (n + 1)], running.value = total - running.value, total
        for k in space.entries(n * n):
            x[k] += z[k]
        spectral.remove_trace(n, x)  # rounding leaves one, which nothing else would damp
