"""The potential vorticity of a planet's layer of fluid, in NumPy and on lanes.

With Z = ħ·diag(−s, …, s), which stands for z, and Lamb's parameter γ,

    W = Δψ        A = Δψ − Gψ,  Gψ = (γ/2)(Z²ψ + ψZ²)        Q = A + F + topography

G multiplies entry by entry, so Δ − G is tridiagonal on each diagonal, as Δ is. The mean of ψ follows from
tr A = 0, that is from Σ z²ψᵢᵢ = 0. On the main diagonal Δ − G is nearly singular for a small γ. So, as for Δ, the
last unknown is set to zero, and then that multiple of the homogeneous solution is added which meets the condition.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry import harmonics
from ...geometry.algebras import traceless
from ...simd.flow import Cell, loop
from ...simd.lanes import Number
from ...simd.memory import Rows, Workspace
from . import spectral


def hbar(n: int) -> float:
    return 2 / math.sqrt(n**2 - 1)


@dataclass(frozen=True)
class Lamb:
    """The maps between W, A and ψ, for matrices [batch, n, n]. With γ = 0, A is W."""

    n: int
    gamma: float

    @cached_property
    def _z_squared(self) -> np.ndarray:
        return (hbar(self.n) * (np.arange(self.n) - (self.n - 1) / 2)) ** 2

    @cached_property
    def _G(self) -> np.ndarray:
        return self.gamma / 2 * np.add.outer(self._z_squared, self._z_squared)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of G − Δ, as `harmonics.elimination` has them. What G adds to each pivot is a sum of positive terms."""
        _, e = harmonics.stencil(self.n)
        plain_multipliers, plain_reciprocals = harmonics.elimination(self.n)
        added, multipliers = self._G.copy(), np.zeros((self.n, self.n))
        for r in range(1, self.n):
            above = plain_reciprocals[r - 1, :-1]
            multipliers[r, 1:] = e[r, 1:] * above / (1 + above * added[r - 1, :-1])
            added[r, 1:] += plain_multipliers[r, 1:] * multipliers[r, 1:] * added[r - 1, :-1]
        return multipliers, plain_reciprocals / (1 + plain_reciprocals * added)

    @cached_property
    def _free(self) -> np.ndarray:
        """The diagonal v that Δ − G takes to zero in all places but the last, with Σ z²v = 1."""
        v = np.append(np.cumprod(self._factors[0].diagonal()[:0:-1])[::-1], 1.0)
        return v / (self._z_squared * v).sum()

    def _levelled(self, psi: np.ndarray, free: np.ndarray | float) -> np.ndarray:
        k = np.arange(self.n)
        psi[..., k, k] -= (np.einsum("...ii->...i", psi) * self._z_squared).sum(axis=-1, keepdims=True) * free
        return psi

    def _psi(self, A: np.ndarray) -> np.ndarray:
        return self._levelled(harmonics.substitute(*self._factors, -A), self._free)

    def stream_function(self, A: np.ndarray) -> np.ndarray:
        """ψ without its mean, which moves nothing."""
        return traceless(self._psi(A)) if self.gamma else harmonics.inverse_laplacian(A)

    def vorticity(self, A: np.ndarray) -> np.ndarray:
        return A + self._G * self._psi(A) if self.gamma else A

    def _psi_of_vorticity(self, W: np.ndarray) -> np.ndarray:
        return self._levelled(harmonics.inverse_laplacian(W), 1 / self._z_squared.sum())

    def anomaly(self, W: np.ndarray) -> np.ndarray:
        return W - self._G * self._psi_of_vorticity(W) if self.gamma else W

    def potential_energy(self, W: np.ndarray) -> np.ndarray:
        """⟨ψ, Gψ⟩/2"""
        psi = self._psi_of_vorticity(W)
        return 0.5 * (self._G * (psi.real**2 + psi.imag**2)).sum(axis=(1, 2))

    def constants(self) -> np.ndarray:
        """What `LambOnLanes` reads."""
        n = self.n
        mean = np.full(n, 1 / self._z_squared.sum())
        parts = [*self._factors, *harmonics.elimination(n), self._G, self._z_squared, self._free, mean]
        return np.concatenate([part.ravel() for part in parts])


def constants_size(n: int) -> int:
    return 5 * n * n + 3 * n


class LambOnLanes:
    def __init__(self, space: Workspace, n: int, constants: Rows) -> None:
        self._space, self._n = space, n
        self._factors, self._plain_factors, self._G = constants, constants + 2 * n * n, constants + 4 * n * n
        self._z_squared, self._free, self._mean = (constants + (5 * n * n + k * n) for k in range(3))

    def _solve(self, factors: Rows, free: Rows, scale: Number, y: Rows, psi: Rows, less: Rows | None) -> None:
        n, mean = self._n, spectral.mean_of_diagonal(self._n, y)
        spectral.substitute(self._space, n, factors, -scale, y, psi, lambda r: mean + less[r] if less else mean)
        moment = Cell(0.0, psi.lanes)
        for i in loop(n):
            moment.value += self._z_squared[i] * psi[i * (n + 1)]
        for i in loop(n):
            psi[i * (n + 1)] -= moment.value * free[i]

    def stream_function(self, scale: Number, y: Rows, psi: Rows, less: Rows) -> None:
        """scale · ψ, without its mean, for the traceless part of y `less` a diagonal matrix. `psi` may be y."""
        self._solve(self._factors, self._free, scale, y, psi, less)
        spectral.remove_trace(self._n, psi)

    def to_anomaly(self, x: Rows, room: Rows) -> None:
        """x holds W, and then A."""
        self._solve(self._plain_factors, self._mean, 1.0, x, room, None)
        for k in self._space.entries(self._n**2):
            x[k] -= self._G[k] * room[k]

    def to_vorticity(self, x: Rows, room: Rows) -> None:
        """x holds A, and then W."""
        self._solve(self._factors, self._free, 1.0, x, room, None)
        for k in self._space.entries(self._n**2):
            x[k] += self._G[k] * room[k]
