"""Half a step of damping and forcing, in NumPy and on lanes. With D = −Δ − 2 it is

    R(W) = W + (1 + κ dt/4)⁻¹ (f − κ W dt/2),        κ = drag + viscosity · D + hyperviscosity · D²,

where f = (source · dt + Σ σ_lm ΔW_lm T_lm) / 2. Written as a change of W, the rounding of the factors does not add
up from step to step. On each diagonal of W, κ is tridiagonal, or with hyperviscosity has five bands. On the main
one it also acts on the trace, where D = −2 may make 1 + κ dt/4 singular, so that diagonal is solved among the
traceless vectors.
"""

import cmath
import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.special

from ...geometry import harmonics
from ...simd.flow import Cell, loop, when
from ...simd.lanes import Value
from ...simd.memory import Rows, Workspace, spans
from . import spectral

#: The highest term of κ, which decides the code.
Kind = Literal["none", "drag", "viscosity", "hyperviscosity"]
_FLIPS_ABOVE = 4  # κ dt


def memory(kappa: np.ndarray, t: float) -> np.ndarray:
    """∫ exp(−2κs) ds from 0 to t."""
    return t * scipy.special.exprel(-2 * kappa * t)


class Damping(NamedTuple):
    drag: float = 0.0
    viscosity: float = 0.0
    hyperviscosity: float = 0.0

    @classmethod
    def of_diffusion(cls, diffusivity: float) -> "Damping":
        """κ = diffusivity · l(l+1)"""
        return cls(2 * diffusivity, diffusivity)

    @property
    def kind(self) -> Kind:
        if self.hyperviscosity:
            return "hyperviscosity"
        return "viscosity" if self.viscosity else "drag" if self.drag else "none"

    def rates(self, l: np.ndarray) -> np.ndarray:
        """κ on the degrees l. Both viscosities spare l = 1, a solid rotation."""
        D = l * (l + 1.0) - 2
        return self.drag + self.viscosity * D + self.hyperviscosity * D**2

    def flipped(self, n: int, h: float) -> np.ndarray:
        """The degrees whose sign R flips."""
        l = np.arange(1, n)
        return l[self.rates(l) * h > _FLIPS_ABOVE]

    def longest_step(self, n: int) -> float:
        """At which R flips no sign."""
        return _FLIPS_ABOVE / float(self.rates(np.array(n - 1)))

    def caution(self, field: str, n: int, steps: Sequence[float]) -> str | None:
        """A note, if R flips a sign at any of these steps."""
        flipping = [h for h in sorted(set(steps), reverse=True) if self.flipped(n, h).size]
        if not flipping:
            return None
        return (
            f"Step too large for the damping of the {field}: at h = {', '.join(f'{h:g}' for h in flipping)}, "
            "κ h exceeds 4, and each half step flips the sign of a harmonic instead of damping it. At "
            f"h = {flipping[0]:g} the degrees from {self.flipped(n, flipping[0])[0]} on therefore "
            f"decay too slowly. Take h below {self.longest_step(n):.3g}, or weaken the damping."
        )

    def relaxed(self, W: np.ndarray, f: np.ndarray | float, dt: float) -> np.ndarray:
        """R(W) for W[…, N, N]."""
        (drag, viscosity, hyperviscosity), n = self, W.shape[-1]
        if not (viscosity or hyperviscosity):
            return W + (f - dt / 2 * drag * W) / (1 + dt / 4 * drag)
        laplacian = harmonics.laplacian(W)
        loss = (drag - 2 * viscosity) * W - viscosity * laplacian
        if hyperviscosity:
            minus_DW = laplacian + 2 * W
            loss += hyperviscosity * (harmonics.laplacian(minus_DW) + 2 * minus_DW)
        change = f - dt / 2 * loss
        diagonal = np.einsum("...ii->...i", change)
        factors, zonal = _inverse(n, dt, self)
        solved = 1j * (diagonal.imag.copy()[..., None, :] @ zonal)[..., 0, :]
        for multipliers, reciprocals in factors:
            harmonics.substitute(multipliers, reciprocals, change)
        diagonal[:] = solved
        return W + change

    def constants(self, n: int) -> np.ndarray:
        """What `on_lanes` reads: the bands of κ, and room for the factors and the dt that they belong to."""
        if self.kind in ("none", "drag"):
            return np.array([self.drag])
        d, e = harmonics.stencil(n)
        bands = [self.drag + self.viscosity * (d - 2), self.viscosity * e]
        if self.hyperviscosity:
            e_after = np.pad(e[1:, 1:], (0, 1))
            d_before, e_before = (np.pad(part[:-1, :-1], (1, 0)) for part in (d, e))
            bands[0] += self.hyperviscosity * ((d - 2) ** 2 + e**2 + e_after**2)
            bands[1] += self.hyperviscosity * e * (d + d_before - 4)
            bands.append(-self.hyperviscosity * e * e_before)
        i = np.arange(1.0, n)
        roots = np.sqrt(i * (n - i))
        return np.concatenate(
            [np.ravel(bands), np.zeros(len(bands) * n * n), roots, [0], 1 / roots, [0], [np.nan]]
        )


def constants_size(n: int, kind: Kind) -> int:
    return {"viscosity": 4 * n * n + 2 * n + 1, "hyperviscosity": 6 * n * n + 2 * n + 1}.get(kind, 1)


@functools.lru_cache(maxsize=8)
def _inverse(n: int, dt: float, damping: Damping) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Of 1 + κ dt/4: the factors of one or two tridiagonal solves off the main diagonal, and a matrix on that."""
    d, e = harmonics.stencil(n)
    if dt / 4 * damping.hyperviscosity:  # a + bD + cD² = (a + rD)(1 + cD/r), where r² − br + ac = 0
        a, b, c = 1 + dt / 4 * damping.drag, dt / 4 * damping.viscosity, dt / 4 * damping.hyperviscosity
        r = (b + cmath.sqrt(b * b - 4 * a * c)) / 2
        factors = [_eliminated(a - 1 + r * (d - 2), r * e), _eliminated(c / r * (d - 2), c / r * e)]
    else:
        bands = damping.drag + damping.viscosity * (d - 2), damping.viscosity * e
        factors = [_eliminated(*(dt / 4 * band for band in bands))]
    A = harmonics.diagonal_basis(n, 0)[1:]
    return factors, A.T / (1 + dt / 4 * damping.rates(np.arange(1, n))) @ A


def _eliminated(d: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors of one plus this stencil off the main diagonal, as `harmonics.elimination` has them."""
    np.fill_diagonal(d, 0)
    np.fill_diagonal(e, 0)
    pivots, multipliers = 1 + d, np.zeros_like(d)
    for r in range(1, len(d)):
        multipliers[r, 1:] = e[r, 1:] / pivots[r - 1, :-1]
        pivots[r] -= multipliers[r] * e[r]
    return multipliers, 1 / pivots


def on_lanes(kind: Kind, space: Workspace, n: int, constants: Rows, dt: Value) -> "_Uniform | _Viscous":
    """R as a function (x, f) that changes x. `f` may be None."""
    if kind in ("none", "drag"):
        return _Uniform(space, n, constants, dt, dragged=kind == "drag")
    return (_Viscous if kind == "viscosity" else _Hyperviscous)(space, n, constants, dt)


class _Uniform(NamedTuple):
    space: Workspace
    n: int
    drag: Rows
    dt: Value
    dragged: bool

    def __call__(self, x: Rows, f: Rows | None) -> None:
        if f or self.dragged:
            loss = 0.5 * self.dt * self.drag[0]
            share = 1.0 / (1.0 + 0.5 * loss)
            for k in self.space.entries(self.n**2):
                x[k] += share * ((f[k] if f else 0.0) - loss * x[k])


class _Viscous:
    """It keeps its factors among the stepper's own copy of the constants, until dt changes.

    The running sums of a traceless main diagonal, divided by √(i(N − i)), obey the equations of the diagonal next
    to it. So that one's factors serve both.
    """

    #: κ has the diagonal `_bands[0]`, and minus `_bands[j]` between an entry and the j-th before it.
    _BANDS = 2

    def __init__(self, space: Workspace, n: int, constants: Rows, dt: Value) -> None:
        self._space, self._n, self._dt, self._change = space, n, dt, space.reserve(n * n)
        self._bands = [constants + j * n * n for j in range(self._BANDS)]
        self._factors = constants + self._BANDS * n * n
        self._roots, self._inverse_roots, factored_at = (
            constants + (2 * self._BANDS * n * n + k * n) for k in range(3)
        )
        with when(factored_at[0] != dt, likely=False):
            self._factorise()
            for factor in (self._factors + j * n * n for j in range(self._BANDS)):
                for i in loop(0, n * n - 1, n + 1):
                    factor[i] = factor[i + n]
                factor[n * n - 1] = 0.0
            factored_at[0] = dt

    def _factorise(self) -> None:
        n, (d, e), quarter = self._n, self._bands, 0.25 * self._dt
        multipliers, reciprocals = self._factors, self._factors + n * n
        for c in spans(n):
            reciprocals[c] = 1.0 / (1.0 + quarter * d[c])
        for r in loop(1, n):
            reciprocals[r * n] = 1.0 / (1.0 + quarter * d[r * n])
            for c in spans(n - 1):
                k = c + (r * n + 1)
                multipliers[k] = multiplier = quarter * e[k] * reciprocals[k - (n + 1)]
                reciprocals[k] = 1.0 / (1.0 + quarter * (d[k] - multiplier * e[k]))

    def _solve(self, z: Rows) -> None:
        spectral.substitute(self._space, self._n, self._factors, 1.0, z, z, lambda r: 0.0)

    def __call__(self, x: Rows, f: Rows | None) -> None:
        space, n, z, half = self._space, self._n, self._change, 0.5 * self._dt
        for k in space.entries(n * n):
            z[k] = (f[k] if f else 0.0) - half * self._bands[0][k] * x[k]
        for j, band in enumerate(self._bands[1:], 1):
            gap = j * (n + 1)
            for target, source in ((gap, 0), (0, gap)):  # a band is zero where a diagonal begins
                for k in space.entries(max(0, n * n - gap)):
                    z[k + target] += half * band[k + gap] * x[k + source]
        running = Cell(0.0, x.lanes)
        for i in loop(n):
            running.value += z[i * (n + 1)]
            z[i * (n + 1)] = self._inverse_roots[i] * running.value
        self._solve(z)
        running.value = 0.0
        for i in loop(n):
            total = self._roots[i] * z[i * (n + 1)]
            z[i * (n + 1)], running.value = total - running.value, total
        for k in space.entries(n * n):
            x[k] += z[k]
        spectral.remove_trace(n, x)  # rounding leaves one, which nothing else would damp


class _Hyperviscous(_Viscous):
    """1 + κ dt/4 = L D Lᵀ with two bands in L. Its factors are minus these bands, the near one first, and 1/D."""

    _BANDS = 3

    def _factorise(self) -> None:
        n, (d, e, g), quarter = self._n, self._bands, 0.25 * self._dt
        near, far, reciprocals = (self._factors + j * n * n for j in range(3))
        for k in loop(n * n):
            coupling, pivot = Cell(quarter * e[k]), Cell(1.0 + quarter * d[k])
            with when(k >= 2 * (n + 1)):
                far[k] = quarter * g[k] * reciprocals[k - 2 * (n + 1)]
                coupling.value += quarter * g[k] * near[k - (n + 1)]
                pivot.value -= quarter * g[k] * far[k]
            with when(k >= n + 1):
                near[k] = coupling.value * reciprocals[k - (n + 1)]
                pivot.value -= coupling.value * near[k]
            with when(k % (n + 1) != 0):  # the main diagonal may be singular, and takes its neighbour's factors
                reciprocals[k] = 1.0 / pivot.value

    def _solve(self, z: Rows) -> None:
        space, n, gap = self._space, self._n, self._n + 1
        near, far, reciprocals = (self._factors + j * n * n for j in range(3))
        for r in loop(1, n):
            for c in space.entries(n - 1):
                z[c + (r * n + 1)] += near[c + (r * n + 1)] * z[c + (r * n + 1 - gap)]
            with when(r > 1):
                for c in space.entries(n - 2):
                    z[c + (r * n + 2)] += far[c + (r * n + 2)] * z[c + (r * n + 2 - 2 * gap)]
        for k in space.entries(n * n):
            z[k] *= reciprocals[k]
        for r in loop(n - 2, -1, -1):
            for c in space.entries(n - 1):
                z[c + r * n] += near[c + (r * n + gap)] * z[c + (r * n + gap)]
            with when(r < n - 2):
                for c in space.entries(n - 2):
                    z[c + r * n] += far[c + (r * n + 2 * gap)] * z[c + (r * n + 2 * gap)]
