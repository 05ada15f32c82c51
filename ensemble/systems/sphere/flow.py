"""Forced, damped flow on a rotating sphere, with transport noise. One step is A⁺ = R(M(R(A))):

R:  c ← [(1 − κ dt/4) c + source · dt/2 + σ ΔW/2] / (1 + κ dt/4)        on each coefficient c_lm of A
M:  the scheme's step on Q = A + F + topography,  with  Ψ = [ψ dt + Σₖ ξₖ ΔWₖ] / ħ

A is the anomaly of the potential vorticity (see `planet.py`). Without Lamb's parameter it is the vorticity W.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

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
from ..time.inputs import OfTime
from . import arguments, functions, planet, spectral, splitting
from .damping import Damping

_RATES = ("viscosity", "drag", "forcing", "lamb", "hyperviscosity")
#: What release 1.1 did not have. Each is described only if it is set, so that older stores go on.
_LATER_NUMBERS, _LATER_MATRICES = ("lamb", "hyperviscosity"), ("topography",)


@dataclass(frozen=True, eq=False, repr=False)
class SphereFlow(System):
    """Flow on the rotating unit sphere, in physical time. A state is the relative vorticity W, a matrix in su(n).

    `initial` is by default at rest. It and the stream functions in `transport`, each of which has its own noise,
    are matrices as `from_harmonics` and `from_grid` make them. `rotation` is the planet's angular velocity Ω.
    Degree l decays at the rate `drag` + `viscosity` · (l(l+1) − 2). White noise on each harmonic from the degree
    `forcing_degrees[0]` to `forcing_degrees[1]` puts in energy at the mean rate `forcing`; its noises follow
    those of the transport, in the order of the c_lm. Energy and enstrophy are means over the sphere.

    lamb: Lamb's parameter γ = (2Ωa)²/gH of a layer with the depth H on a planet with the radius a. The anomaly of
        the potential vorticity is then Δψ − γz²ψ. Damping, forcing and source act on it.
    topography: a matrix that adds to the potential vorticity: 2Ωz times the height of the ground over H.
    hyperviscosity: adds hyperviscosity · (l(l+1) − 2)² to the rate of decay.
    source: a matrix, a `Schedule` of matrices or a function of t: the vorticity that is added in a unit of time.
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
    _: KW_ONLY
    lamb: float = 0.0
    topography: Given[ArrayLike | None, np.ndarray | None] = default(None)
    hyperviscosity: float = 0.0
    source: Given[ArrayLike | OfTime | None, np.ndarray | OfTime | None] = default(None)

    def __post_init__(self) -> None:
        n, band = checks.whole("n", self.n, 2, checks.MAX_MATRIX), self.forcing_degrees
        checks.set_fields(
            self,
            n=n,
            rotation=checks.real("rotation", self.rotation),
            forcing_degrees=None if band is None else checks.band("forcing_degrees", band, n - 1),
            **{name: arguments.rate(name, getattr(self, name)) for name in _RATES},
        )
        if self.forcing and band is None:
            raise InputError("forcing needs forcing_degrees, the lowest and the highest degree that it acts on.")
        if self._band:
            spectral.require_small_table("forcing", n, self._band)
        checks.set_fields(
            self,
            initial=self._checked_initial(),
            transport=arguments.matrices("transport", self.transport, n),
            topography=None if self.topography is None else arguments.matrix("topography", self.topography, n),
            source=arguments.source(self.source, n),
        )
        if self.inputs.has_functions:
            self._note_functions()
            checks.set_fields(self, _constants=vars(self)["_latest"].constants)

    def _checked_initial(self) -> np.ndarray:
        if self.initial is None or _is_default(self.initial):
            return _rest(self.n)
        initial = checks.array("initial", self.initial, allow_complex=True)
        if initial.shape == (self.n**2 - 1,):
            with blas_threads(1):
                initial = harmonics.synthesise(checks.array("initial", initial))
        return arguments.matrix("initial", initial, self.n)

    @cached_property
    def inputs(self) -> arguments.SourceInput:
        return arguments.SourceInput(self.source, self.n)

    def refreshed(self) -> Self:
        return self._remade() if self.inputs.has_functions else self

    @cached_property
    def packing(self) -> Packing:
        return Folded(Algebra("su", self.n))

    @property
    def _hbar(self) -> float:
        return planet.hbar(self.n)

    @property
    def _planet(self) -> np.ndarray:
        """F = 2Ω √(N/3) T₁₀, the vorticity 2Ωz."""
        return np.diag(2j * self.rotation * self._hbar * (np.arange(self.n) - (self.n - 1) / 2))

    @property
    def _background(self) -> np.ndarray:
        """Q − A"""
        return self._planet if self.topography is None else self._planet + self.topography

    @cached_property
    def _lamb(self) -> planet.Lamb:
        return planet.Lamb(self.n, self.lamb)

    @property
    def _damping(self) -> Damping:
        return Damping(self.drag, self.viscosity, self.hyperviscosity)

    def _source_at(self, t: float) -> np.ndarray:
        return self.inputs.value("source", t) if self.inputs else np.asarray(self.source)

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
        kinetic = functions.energy(states)
        return (kinetic + self._lamb.potential_energy(states) if self.lamb else kinetic) / self.n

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
        """That of the potential vorticity Q, which only damping, forcing and source change."""
        return super().spectrum(self._lamb.anomaly(states) + self._background)

    def on_orbit(self, normals: np.ndarray) -> np.ndarray:
        Q = orbits.turned(self.packing, self._lamb.anomaly(self.initial) + self._background, normals)
        return self.from_matrices(self._lamb.vorticity(Q - self._background))

    def norms(self, first: float, t: float) -> tuple[float, float]:
        """From states of the norm `first`: roughly their norm at t, and the largest that a step has rounded.

        By the balance of enstrophy, as if no degree passed any on to another.
        """
        background = float(np.linalg.norm(self._background))
        forced = self._sigma**2 @ _memory(self._damping.rates(self._forced), t)
        with blas_threads(1):
            stirring = sum(np.linalg.norm(bracket(xi, self._background)) ** 2 for xi in self._xi) / self._hbar**2
        stirred = min(stirring * float(_memory(np.array(self.drag), t)), 2 * background**2)
        last = math.hypot(first * math.exp(-self.drag * t), math.sqrt(forced + stirred)) + self._sourced(t)
        return last, max(first, last) * (1 + self.lamb / 6) + background

    def _sourced(self, t: float) -> float:
        """Roughly the norm of what the source has added to W by the time t."""
        if self.source is None:
            return 0.0
        with blas_threads(1):
            values = np.array([self._source_at(time) for time in np.linspace(0, t, 17 if self.inputs else 1)])
            c = harmonics.analyse(self._lamb.vorticity(values.astype(complex)))
        kept = c * _memory(self._damping.rates(harmonics.degrees(self.n)) / 2, t)
        return float(np.hypot.reduce(kept, axis=1).mean())

    def cautions(self, steps: Sequence[float]) -> list[str]:
        notes = []
        for name, damping in {"vorticity": self._damping}.items():
            if flipping := [h for h in sorted(set(steps), reverse=True) if damping.flipped(self.n, h).size]:
                notes.append(
                    f"Step too large for the damping of the {name}: at h = {', '.join(f'{h:g}' for h in flipping)}"
                    f", κ h exceeds 4, and each half step flips the sign of a harmonic instead of damping it. At "
                    f"h = {flipping[0]:g} the degrees from {damping.flipped(self.n, flipping[0])[0]} on therefore "
                    f"decay too slowly. Take h below {damping.longest_step(self.n):.3g}, or weaken the damping."
                )
        return notes

    def weak_order(self, scheme: Scheme) -> int:
        """No more than the splitting allows: it lacks the Lévy areas between forcing and transport."""
        if self.noisy:
            return 1 if self._band and len(self._xi) else min(2, scheme.weak_order)
        is_split = any(self._damping) or self.source is not None
        return min(2, scheme.order_without_noise) if is_split else scheme.order_without_noise

    def _moved(self, states: np.ndarray) -> np.ndarray:
        """Smooth fixed states, up to twice as large as these become: no orbit holds them."""
        count, first = len(states), max(float(np.linalg.norm(state)) for state in states)
        steady = dataclasses.replace(self, source=None) if self.inputs else self  # a run may end before that time
        norm = max(first, steady.norms(first, 1 / self.drag if self.drag else 1.0)[0]) or 1.0
        generic = self.unpack(default_coordinates(count * self.n**2).reshape(count, -1))
        smooth = harmonics.inverse_laplacian(self.packing.algebra.project(generic))
        factors = 2 * norm * np.linspace(1, 0, count, endpoint=False) / np.sqrt(functions.squared_norm(smooth))
        return self.from_matrices(factors[:, None, None] * smooth)

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        """At potential vorticities Y."""
        psi = dt * self._lamb.stream_function(Y - self._background)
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
        if self.source is not None:
            f = f + dt / 2 * self._source_at(t)
        A = self._lamb.anomaly(X)
        Q = step(self._damping.relaxed(A, f, dt) + self._background)
        stepped = self._damping.relaxed(Q - self._background, f, dt)
        return X + self._lamb.vorticity(stepped - A) if self.lamb else stepped

    @cached_property
    def compiled_field(self) -> Field:
        n, band = self.n, self._band
        parts = {
            "poisson": self._lamb.constants() if self.lamb else spectral.poisson_constants(n, 1 / self._hbar),
            "planet": self._planet.diagonal().imag,
            "transport": _folded(self._xi) / (2 * self._hbar),
            "damping": self._damping.constants(n),
            "amplitudes": self._sigma / 2,
        }
        source: splitting.SourceKind = "none"
        if self.inputs:
            source = "complex" if np.iscomplexobj(self.inputs["source"].example) else "real"
        elif self.source is not None:
            source, parts["source"] = "constant", _folded(np.asarray(self.source))
        if band:
            parts["harmonics"] = spectral.harmonics_table(n, self.packing.lanes, band)
        if self.lamb:
            parts["hbar"] = np.array(self._hbar)
        if self.topography is not None:
            parts["topography"] = _folded(self.topography)
        terms = splitting.Terms(
            n=n,
            transports=len(self._xi),
            band=band,
            damping=self._damping.kind,
            lamb=self.lamb > 0,
            topography=self.topography is not None,
            source=source,
        )
        return splitting.field(terms, parts)

    def describe(self) -> dict[str, Any]:
        described = {**super().describe(), "transport": fingerprints.approximate(self._xi, listed=0)}
        for name in _LATER_MATRICES:
            if np.ndim(given := described.pop(name)) > 1:
                described[name] = fingerprints.approximate(given, listed=0)
        if described.pop("source") is not None:
            described["source"] = self.inputs.described("source", self.source)
        return {name: value for name, value in described.items() if name not in _LATER_NUMBERS or value}

    def __getstate__(self) -> dict[str, Any]:
        tables = ("_forced_basis", "_lamb")
        state = {key: value for key, value in super().__getstate__().items() if key not in tables}
        return {**state, "initial": None} if _is_default(self.initial) else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, initial=_rest(state["n"]) if state["initial"] is None else state["initial"])


def _rest(n: int) -> np.ndarray:
    """One zero, seen n × n times. By that it is known again as the default, when `replace` changes n."""
    return np.broadcast_to(0j, (n, n))


def _is_default(initial: object) -> bool:
    return isinstance(initial, np.ndarray) and initial.strides == (0, 0) and not initial.any()


def _folded(X: np.ndarray) -> np.ndarray:
    """As `Folded` holds each matrix."""
    return X.real + X.imag


def _memory(kappa: np.ndarray, t: float) -> np.ndarray:
    """∫ exp(−2κs) ds from 0 to t."""
    return t * scipy.special.exprel(-2 * kappa * t)
