"""Forced, damped flow on a rotating sphere, with transport noise. One step is W⁺ = R(M(R(W))):

R:  c ← [(1 − κ dt/4) c + σ ΔW/2] / (1 + κ dt/4)        on each coefficient c_lm of W
M:  the scheme's step on Q = W + F,  with  Ψ = [Δ⁻¹(Q − F) dt + Σₖ ξₖ ΔWₖ] / ħ
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import harmonics, orbits
from ...geometry.algebras import Algebra, bracket
from ...geometry.packings import Folded, Packing
from ...simd.blas import blas_threads
from ...stepping.kernel import Field
from ...stepping.scheme import Scheme
from ...validation import checks, fingerprints
from ...validation.arguments import Given, default
from ..arguments import Initial, default_coordinates
from ..base import System
from . import damping, functions, spectral, splitting

_FROM_GRID = "A field on a latitude–longitude grid becomes one through ensemble.from_grid."


@dataclass(frozen=True, eq=False, repr=False)
class SphereFlow(System):
    """Flow on the rotating unit sphere, in physical time. A state is the relative vorticity W, a matrix in su(n).

    `initial` is by default at rest. It and the stream functions in `transport`, each of which has its own noise,
    are matrices as `from_harmonics` and `from_grid` make them. `rotation` is the planet's angular velocity Ω.
    Degree l decays at the rate `drag` + `viscosity` · (l(l+1) − 2). White noise on each harmonic from the degree
    `forcing_degrees[0]` to `forcing_degrees[1]` puts in energy at the mean rate `forcing`; its noises follow
    those of the transport, in the order of the c_lm. Energy and enstrophy are means over the sphere.
    """

    name = "sphere-flow"
    state_name = "relative vorticity matrix"

    n: int
    initial: Initial = default(None)
    rotation: float = 0.0
    viscosity: float = 0.0
    drag: float = 0.0
    forcing: float = 0.0
    forcing_degrees: Given[Sequence[int] | None, tuple[int, int] | None] = default(None)
    transport: Given[ArrayLike, np.ndarray | tuple[()]] = default(())

    def __post_init__(self) -> None:
        n, band = checks.whole("n", self.n, 2, checks.MAX_MATRIX), self.forcing_degrees
        checks.set_fields(
            self,
            n=n,
            rotation=checks.real("rotation", self.rotation),
            forcing_degrees=None if band is None else checks.band("forcing_degrees", band, n - 1),
            **{name: _rate(name, getattr(self, name)) for name in ("viscosity", "drag", "forcing")},
        )
        if self.forcing and band is None:
            raise InputError("forcing needs forcing_degrees, the lowest and the highest degree that it acts on.")
        if self._band:
            spectral.require_small_table("forcing", n, self._band)
        checks.set_fields(self, initial=self._checked_initial(), transport=self._checked_transport())

    def _checked_initial(self) -> np.ndarray:
        if self.initial is None or _is_default(self.initial):
            return _rest(self.n)
        initial = checks.array("initial", self.initial, allow_complex=True)
        if initial.shape == (self.n**2 - 1,):
            with blas_threads(1):
                initial = harmonics.synthesise(checks.array("initial", initial))
        if initial.shape != (self.n, self.n):
            raise InputError(
                f"initial must be a matrix of the shape {(self.n, self.n)}, not {initial.shape}. {_FROM_GRID}"
            )
        return self.packing.algebra.require("initial", initial)

    def _checked_transport(self) -> np.ndarray | tuple[()]:
        given = checks.array("transport", self.transport, allow_complex=True)
        if given.shape[:1] == (0,):
            return ()
        if given.shape[-2:] != (self.n, self.n) or given.ndim > 3:
            raise InputError(
                f"transport must hold matrices of the shape {(self.n, self.n)}, but has the shape {given.shape}. "
                + _FROM_GRID
            )
        matrices = given.reshape(-1, self.n, self.n)
        return np.array([self.packing.algebra.require(f"transport[{k}]", xi) for k, xi in enumerate(matrices)])

    @cached_property
    def packing(self) -> Packing:
        return Folded(Algebra("su", self.n))

    @property
    def _hbar(self) -> float:
        return 2 / math.sqrt(self.n**2 - 1)

    @property
    def _planet(self) -> np.ndarray:
        """F = 2Ω √(N/3) T₁₀, the vorticity 2Ωz."""
        return np.diag(2j * self.rotation * self._hbar * (np.arange(self.n) - (self.n - 1) / 2))

    @property
    def _xi(self) -> np.ndarray:
        return np.reshape(self.transport, (-1, self.n, self.n))

    @property
    def _band(self) -> tuple[int, int] | None:
        return self.forcing_degrees if self.forcing else None

    @cached_property
    def _forced(self) -> np.ndarray:
        """The degree of each forced harmonic."""
        return harmonics.degrees(self._band[1] + 1)[harmonics.places(self._band)] if self._band else np.zeros(0)

    @property
    def _sigma(self) -> np.ndarray:
        l = self._forced
        return np.sqrt(2 * self.forcing * self.n * l * (l + 1) / len(l))

    @property
    def noises(self) -> int:
        return len(self._xi) + len(self._forced)

    @property
    def field_flops(self) -> int:
        table = spectral.table_bytes(self.n, self._band) if self._band else 0
        return (12 + 2 * len(self._xi)) * self.n**2 + table // 3  # all but the solve is done once a step

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return harmonics.analyse(states)

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        return functions.energy(states) / self.n

    def enstrophy(self, states: np.ndarray) -> np.ndarray:
        """The mean square of the relative vorticity of states (batch, n, n)."""
        return functions.squared_norm(states) / self.n

    @property
    def recorded(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {"enstrophy": self.enstrophy}

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return self.recorded

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        """That of the absolute vorticity Q, which only damping and forcing change."""
        return super().spectrum(states + self._planet)

    def on_orbit(self, normals: np.ndarray) -> np.ndarray:
        Q = orbits.turned(self.packing, self.initial + self._planet, normals)
        return self.from_matrices(Q - self._planet)

    def norms(self, first: float, t: float) -> tuple[float, float]:
        """From states of the norm `first`: roughly their norm at t, and the largest that a step has rounded.

        By the balance of enstrophy, as if no degree passed any on to another.
        """
        planet = float(np.linalg.norm(self._planet))
        forced = self._sigma**2 @ _memory(damping.rates(self._forced, self.viscosity, self.drag), t)
        with blas_threads(1):
            stirring = sum(np.linalg.norm(bracket(xi, self._planet)) ** 2 for xi in self._xi) / self._hbar**2
        stirred = min(stirring * float(_memory(np.array(self.drag), t)), 2 * planet**2)
        last = math.hypot(first * math.exp(-self.drag * t), math.sqrt(forced + stirred))
        return last, max(first, last) + planet

    def weak_order(self, scheme: Scheme) -> int:
        """No more than the splitting allows: it lacks the Lévy areas between forcing and transport."""
        if self.noisy:
            return 1 if self._band and len(self._xi) else min(2, scheme.weak_order)
        return min(2, scheme.order_without_noise) if self.viscosity or self.drag else scheme.order_without_noise

    def _moved(self, states: np.ndarray) -> np.ndarray:
        """Smooth fixed states, up to twice as large as these become: no orbit holds them."""
        count, first = len(states), max(float(np.linalg.norm(state)) for state in states)
        norm = max(first, self.norms(first, 1 / self.drag if self.drag else 1.0)[0]) or 1.0
        generic = self.unpack(default_coordinates(count * self.n**2).reshape(count, -1))
        smooth = harmonics.inverse_laplacian(self.packing.algebra.project(generic))
        factors = 2 * norm * np.linspace(1, 0, count, endpoint=False) / np.sqrt(functions.squared_norm(smooth))
        return self.from_matrices(factors[:, None, None] * smooth)

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        """At absolute vorticities Y."""
        psi = dt * harmonics.inverse_laplacian(Y - self._planet)
        for k, xi in enumerate(self._xi):
            psi += dW[:, k, None, None] * xi
        return psi / self._hbar

    @cached_property
    def _forced_basis(self) -> list[np.ndarray]:
        return (
            [harmonics.band_basis(self.n, m, self._band) for m in range(self._band[1] + 1)] if self._band else []
        )

    def split(
        self, X: np.ndarray, dt: float, dW: np.ndarray, step: Callable[[np.ndarray], np.ndarray], t: float = 0.0
    ) -> np.ndarray:
        f: np.ndarray | float = 0.0
        if self._band:
            kicks = self._sigma / 2 * dW[:, len(self._xi) :]
            f = harmonics.synthesise_band(self.n, self._band, kicks, self._forced_basis.__getitem__)
        Q = step(damping.relaxed(X, f, dt, self.viscosity, self.drag) + self._planet)
        return damping.relaxed(Q - self._planet, f, dt, self.viscosity, self.drag)

    @cached_property
    def compiled_field(self) -> Field:
        n, band = self.n, self._band
        parts = {
            "poisson": spectral.poisson_constants(n, 1 / self._hbar),
            "planet": self._planet.diagonal().imag,
            "transport": self.pack(self._xi) / (2 * self._hbar),
            "damping": damping.constants(n, self.viscosity, self.drag) if self.viscosity else np.array(self.drag),
            "amplitudes": self._sigma / 2,
            "harmonics": spectral.harmonics_table(n, self.packing.lanes, band) if band else np.zeros(0),
        }
        return splitting.field(splitting.Terms(n, len(self._xi), band, self.viscosity > 0, self.drag > 0), parts)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "transport": fingerprints.approximate(self._xi, listed=0)}

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_forced_basis"}
        return {**state, "initial": None} if _is_default(self.initial) else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, initial=_rest(state["n"]) if state["initial"] is None else state["initial"])


def _rest(n: int) -> np.ndarray:
    """One zero, seen n × n times. By that it is known again as the default, when `replace` changes n."""
    return np.broadcast_to(0j, (n, n))


def _is_default(initial: object) -> bool:
    return isinstance(initial, np.ndarray) and initial.strides == (0, 0) and not initial.any()


def _rate(name: str, value: object) -> float:
    if (number := checks.real(name, value)) < 0:
        raise InputError(f"{name} cannot be negative, but is {number:g}.")
    return number


def _memory(kappa: np.ndarray, t: float) -> np.ndarray:
    """∫ exp(−2κs) ds from 0 to t."""
    return t * scipy.special.exprel(-2 * kappa * t)
