"""Forced, damped flow on a rotating sphere, with transport noise. One step is A⁺ = R(M(R(A))):

R:  c ← [(1 − κ dt/4) c + source · dt/2 + σ ΔW/2] / (1 + κ dt/4)        on each coefficient c_lm of A
M:  the scheme's step on Q = A + F + topography,  with  Ψ = [ψ dt + Σₖ ξₖ ΔWₖ] / ħ

A is the anomaly of the potential vorticity (see `planet.py`). Without Lamb's parameter it is the vorticity W.

A magnetic potential Θ makes M the semidirect step on Q and Θ, with B = ΔΘ dt/ħ. Tracers take the step that Θ
takes, and act on nothing. Both decay in R, as A does.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import harmonics, orbits
from ...geometry.algebras import bracket
from ...geometry.packings import Semidirect
from ...simd.blas import blas_threads
from ...stepping.kernel import Field
from ...stepping.scheme import Scheme
from ...validation import checks, fingerprints
from ...validation.arguments import Given, default
from ..arguments import Initial
from ..base import System
from ..time.inputs import OfTime
from . import arguments, functions, planet, spectral, splitting
from .damping import Damping, memory
from .states import FlowStates

_RATES = ("viscosity", "drag", "forcing", "lamb", "hyperviscosity", "resistivity", "diffusivity")
#: What release 1.1 did not have. Each is described only if it is set, so that older stores go on.
_LATER_NUMBERS = ("lamb", "hyperviscosity", "resistivity", "diffusivity")
_LATER_MATRICES = ("topography", "magnetic", "tracers")


@dataclass(frozen=True, eq=False, repr=False)
class SphereFlow(FlowStates, System):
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
    magnetic: the initial potential Θ of a magnetic field ∇Θ × r, in units of the Alfvén speed.
    tracers: the initial values of fields that the flow carries, and that act on nothing.
    resistivity, diffusivity: degree l of Θ, and of each tracer, decays at this times l(l+1).

    With `magnetic` or `tracers`, a state is (fields, n, n): the vorticity, the potential, and the tracers.
    `initial` then reads as such a state.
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
    magnetic: Given[ArrayLike | None, np.ndarray | None] = default(None)
    resistivity: float = 0.0
    tracers: Given[ArrayLike, np.ndarray | tuple[()]] = default(())
    diffusivity: float = 0.0
    #: `dataclasses.replace` hands on the old `initial` here, which shows whether that or another field is new.
    _replaced: InitVar[np.ndarray | None] = None

    def __post_init__(self, _replaced: np.ndarray | None) -> None:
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
            **arguments.fields(n, self.initial, self.magnetic, self.tracers, _replaced),
            transport=arguments.matrices("transport", self.transport, n),
            topography=None if self.topography is None else arguments.matrix("topography", self.topography, n),
            source=arguments.source(self.source, n),
        )
        if self.initial.ndim == 3:
            checks.set_fields(self, _replaced=self.initial)
        if self.inputs.has_functions:
            self._note_constants()

    @property
    def is_magnetic(self) -> bool:
        return self.magnetic is not None

    @cached_property
    def inputs(self) -> arguments.SourceInput:
        return arguments.SourceInput(self.source, self.n)

    def refreshed(self) -> Self:
        return self._remade() if self.inputs.has_functions else self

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

    def _potential_vorticity(self, W: np.ndarray) -> np.ndarray:
        return self._lamb.anomaly(W) + self._background

    @property
    def _damping(self) -> Damping:
        return Damping(self.drag, self.viscosity, self.hyperviscosity)

    @property
    def _dampings(self) -> list[Damping]:
        """Of each field."""
        magnetic = [Damping.of_diffusion(self.resistivity)] if self.is_magnetic else []
        return [self._damping, *magnetic, *[Damping.of_diffusion(self.diffusivity)] * len(self.tracers)]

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
        return harmonics.analyse(states).reshape(len(states), -1)

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        first, *others = (part(states) for part in self._energies.values())
        return sum(others, first)

    def kinetic_energy(self, states: np.ndarray) -> np.ndarray:
        return functions.energy(self._fields(states)[:, 0]) / self.n

    def potential_energy(self, states: np.ndarray) -> np.ndarray:
        """The mean of γz²ψ²/2."""
        return self._lamb.potential_energy(self._fields(states)[:, 0]) / self.n

    def magnetic_energy(self, states: np.ndarray) -> np.ndarray:
        return functions.magnetic_energy(states[:, 1]) / self.n if self.is_magnetic else np.zeros(len(states))

    def cross_helicity(self, states: np.ndarray) -> np.ndarray:
        """The mean of QΘ. Where Q is the relative vorticity, this is the mean of wind · magnetic field."""
        if not self.is_magnetic:
            return np.zeros(len(states))
        return functions.inner(self._potential_vorticity(states[:, 0]), states[:, 1]) / self.n

    def enstrophy(self, states: np.ndarray) -> np.ndarray:
        """The mean square of the relative vorticity of a batch of states."""
        return functions.squared_norm(self._fields(states)[:, 0]) / self.n

    @property
    def _energies(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        parts = {"kinetic_energy": self.kinetic_energy}
        if self.lamb:
            parts["potential_energy"] = self.potential_energy
        if self.is_magnetic:
            parts["magnetic_energy"] = self.magnetic_energy
        return dict(parts)

    @property
    def recorded(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        found = {"enstrophy": self.enstrophy, **(self._energies if len(self._energies) > 1 else {})}
        return found | {"cross_helicity": self.cross_helicity} if self.is_magnetic else found

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Also those that vanish, as they may at one point of a sweep."""
        names = ("enstrophy", "kinetic_energy", "potential_energy", "magnetic_energy", "cross_helicity")
        return {name: getattr(self, name) for name in names}

    @property
    def orbit_draws(self) -> int:
        return orbits.draws_for(self._one_field)

    def on_orbit(self, normals: np.ndarray) -> np.ndarray:
        """Tracers are turned as the potential vorticity is."""
        stepped = self._fields(self._as_stepped(self.initial[None]))[0]
        fields = np.stack([orbits.turned(self._one_field, X, normals) for X in stepped], axis=1)
        fields[:, 0] = self._lamb.vorticity(fields[:, 0] - self._background)
        return self.unpack(self.pack(self._from_fields(fields)))

    def norms(self, first: float, t: float) -> tuple[float, float]:
        """From states of the norm `first`: roughly their norm at t, and the largest that a step has rounded.

        By the balance of enstrophy, as if no degree passed any on to another.
        """
        background = float(np.linalg.norm(self._background))
        forced = self._sigma**2 @ memory(self._damping.rates(self._forced), t)
        with blas_threads(1):
            stirring = sum(np.linalg.norm(bracket(xi, self._background)) ** 2 for xi in self._xi) / self._hbar**2
        stirred = min(stirring * float(memory(np.array(self.drag), t)), 2 * background**2)
        last = math.hypot(first * math.exp(-self.drag * t), math.sqrt(forced + stirred)) + self._sourced(t)
        last = max(last, float(np.linalg.norm(self._fields(self.initial[None])[0, 1:])))  # drag spares these
        return last, max(first, last) * (1 + self.lamb / 6) + background

    def _sourced(self, t: float) -> float:
        """Roughly the norm of what the source has added to W by the time t."""
        if self.source is None:
            return 0.0
        with blas_threads(1):
            values = np.array([self._source_at(time) for time in np.linspace(0, t, 17 if self.inputs else 1)])
            c = harmonics.analyse(self._lamb.vorticity(values.astype(complex)))
        kept = c * memory(self._damping.rates(harmonics.degrees(self.n)) / 2, t)
        return float(np.hypot.reduce(kept, axis=1).mean())

    def cautions(self, steps: Sequence[float]) -> list[str]:
        names = ["vorticity", "magnetic field", "tracers"] if self.is_magnetic else ["vorticity", "tracers"]
        notes = (
            damping.caution(name, self.n, steps) for name, damping in zip(names, self._dampings, strict=False)
        )
        return [note for note in notes if note]

    def weak_order(self, scheme: Scheme) -> int:
        """No more than the splitting allows: it lacks the Lévy areas between forcing and transport."""
        if self.noisy:
            return 1 if self._band and len(self._xi) else min(2, scheme.weak_order)
        is_split = any(map(any, self._dampings)) or self.source is not None
        return min(2, scheme.order_without_noise) if is_split else scheme.order_without_noise

    def _moved(self, states: np.ndarray) -> np.ndarray:
        """Smooth fixed states, up to twice as large as these become: no orbit holds them."""
        norms = [max(float(np.linalg.norm(X)) for X in field) for field in self._fields(states).swapaxes(0, 1)]
        steady = None if self.inputs else self.source  # a run may end before the time that is asked for below
        vorticity_alone = dataclasses.replace(self, initial=None, magnetic=None, tracers=(), source=steady)
        norms[0] = max(norms[0], vorticity_alone.norms(norms[0], 1 / self.drag if self.drag else 1.0)[0]) or 1.0
        return self._smooth_states(len(states), 2 * np.array(norms))

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        """At potential vorticities Y, with the fields that they carry."""
        fields = self._fields_of_matrices(Y)
        P = dt * self._lamb.stream_function(fields[:, 0] - self._background)
        for k, xi in enumerate(self._xi):
            P += dW[:, k, None, None] * xi
        if not isinstance(self.packing, Semidirect):
            return P / self._hbar
        B = dt / self._hbar * harmonics.laplacian(fields[:, 1]) if self.is_magnetic else None
        return self.packing.algebra.generator(P / self._hbar, B)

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

        def relax(fields: np.ndarray) -> None:
            for k, damping in enumerate(self._dampings):
                fields[:, k] = damping.relaxed(fields[:, k], 0.0 if k else f, dt)

        fields = self._fields_of_matrices(X).astype(complex)
        W = fields[:, 0].copy()
        fields[:, 0] = A = self._lamb.anomaly(W)
        relax(fields)
        fields[:, 0] += self._background
        fields = self._fields_of_matrices(step(self.matrices(self._from_fields(fields)))).astype(complex)
        fields[:, 0] -= self._background
        relax(fields)
        if self.lamb:
            fields[:, 0] = W + self._lamb.vorticity(fields[:, 0] - A)
        return self.matrices(self._from_fields(fields))

    @cached_property
    def compiled_field(self) -> Field:
        n, band = self.n, self._band
        parts = {
            "poisson": self._lamb.constants() if self.lamb else spectral.poisson_constants(n, 1 / self._hbar),
            "planet": self._planet.diagonal().imag,
            "transport": splitting.folded(self._xi) / (2 * self._hbar),
            "damping": self._damping.constants(n),
            "amplitudes": self._sigma / 2,
        }
        source: splitting.SourceKind = "none"
        if self.inputs:
            source = "complex" if np.iscomplexobj(self.inputs["source"].example) else "real"
        elif self.source is not None:
            source, parts["source"] = "constant", splitting.folded(np.asarray(self.source))
        if band:
            parts["harmonics"] = spectral.harmonics_table(n, self.packing.lanes, band)
        if self.lamb:
            parts["hbar"] = np.array(self._hbar)
        if self.topography is not None:
            parts["topography"] = splitting.folded(self.topography)
        if self.is_magnetic:
            parts["laplacian"] = np.array(harmonics.stencil(n)) / (2 * self._hbar)
        for name, present in (("resistivity", self.is_magnetic), ("diffusivity", len(self.tracers))):
            if present and (rate := getattr(self, name)):
                parts[name] = Damping.of_diffusion(rate).constants(n)
        terms = splitting.Terms(
            n=n,
            transports=len(self._xi),
            band=band,
            damping=self._damping.kind,
            lamb=self.lamb > 0,
            topography=self.topography is not None,
            source=source,
            magnetic=self.is_magnetic,
            resistive="resistivity" in parts,
            diffusing=len(self.tracers) if self.diffusivity else 0,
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
        tables = ("_forced_basis", "_lamb", "_form")
        state = {key: value for key, value in super().__getstate__().items() if key not in tables}
        return {**state, "initial": None} if arguments.is_default(self.initial) else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            state, initial=arguments.rest(state["n"]) if state["initial"] is None else state["initial"]
        )
