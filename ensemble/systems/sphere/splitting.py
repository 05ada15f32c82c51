"""The step of `SphereFlow` on lanes: R(M(R(A))), where the scheme M moves Q = A + F + topography."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ...simd.flow import each, loop
from ...simd.lanes import Number
from ...simd.memory import Rows, Workspace
from ...stepping.context import Context
from ...stepping.kernel import Field, HalfPsi, Step
from . import damping, planet, spectral

#: A source that changes with time is read from the inputs, as real or as complex entries.
SourceKind = Literal["none", "constant", "real", "complex"]


class Terms(NamedTuple):
    """The terms that a flow has. They decide the code, and where its constants stand."""

    n: int
    transports: int
    band: tuple[int, int] | None
    damping: damping.Kind
    lamb: bool
    topography: bool
    source: SourceKind
    magnetic: bool
    resistive: bool
    diffusing: int  # tracers

    @property
    def forcings(self) -> int:
        return (self.band[1] + 1) ** 2 - self.band[0] ** 2 if self.band else 0

    @property
    def starts(self) -> dict[str, int]:
        """Each part of the constants begins on a cache line."""
        n, found, start = self.n, {}, 0
        sizes = {
            "poisson": planet.constants_size(n) if self.lamb else 2 * n * n,
            "hbar": 1 if self.lamb else 0,
            "laplacian": 2 * n * n if self.magnetic else 0,
            "resistivity": damping.constants_size(n, "viscosity") if self.resistive else 0,
            "diffusivity": damping.constants_size(n, "viscosity") if self.diffusing else 0,
            "planet": n,
            "topography": n * n if self.topography else 0,
            "source": n * n if self.source == "constant" else 0,
            "transport": self.transports * n * n,
            "damping": damping.constants_size(n, self.damping),
            "amplitudes": self.forcings,
            "harmonics": 0,
        }
        for name, size in sizes.items():
            found[name], start = start, start + size + -size % 8
        return found


def field(terms: Terms, parts: dict[str, np.ndarray]) -> Field:
    """From the constants under the names of `Terms.starts`. Those of absent terms are left out."""
    constants = np.zeros(terms.starts["harmonics"] + len(parts.get("harmonics", ())))
    for name, part in parts.items():
        constants[terms.starts[name] :][: part.size] = part.ravel()
    return Field(_half_psi, (terms,), constants, _around)


def folded(X: np.ndarray) -> np.ndarray:
    """As `Folded` holds each matrix."""
    return X.real + X.imag


def _places(step: Step, terms: Terms) -> dict[str, Rows]:
    return {name: step.constants + start for name, start in terms.starts.items()}


def _half_psi(step: Step, context: Context, terms: Terms) -> HalfPsi:
    n, space, at = terms.n, step.space, _places(step, terms)
    if terms.transports:
        kick = _zeros(step, n)
        for j in loop(terms.transports):
            xi, increment = at["transport"] + j * (n * n), context.dW[j]
            for k in space.entries(n * n):
                kick[k] += increment * xi[k]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        if terms.topography:
            for k in space.entries(n * n):
                p[k] = y[k] - at["topography"][k]
        q = p if terms.topography else y
        if terms.lamb:
            scale = 0.5 * context.dt / at["hbar"][0]
            planet.LambOnLanes(space, n, at["poisson"]).stream_function(scale, q, p, at["planet"])
        else:
            spectral.solve_poisson(space, n, at["poisson"], context.dt, q, p, at["planet"])
        for k in space.entries(n * n) if terms.transports else ():
            p[k] += kick[k]
        if terms.magnetic:
            _laplacian(space, n, at["laplacian"], context.dt, y + n * n, p + n * n)

    return half_psi


def _laplacian(space: Workspace, n: int, stencil: Rows, scale: Number, y: Rows, out: Rows) -> None:
    """out = scale · Δy, for (d, e) as `harmonics.stencil` has them. e is zero where a diagonal begins."""
    d, e, gap = stencil, stencil + n * n, n + 1
    for start, stop in itertools.pairwise(sorted({0, gap, n * n - gap, n * n})):
        for k in (entry + start for entry in space.entries(stop - start)):
            total = -d[k] * y[k]
            if start >= gap:
                total += e[k] * y[k - gap]
            if stop <= n * n - gap:
                total += e[k + gap] * y[k + gap]
            out[k] = scale * total


def _zeros(step: Step, n: int) -> Rows:
    matrix = step.space.reserve(n * n)
    for k in step.space.entries(n * n):
        matrix[k] = 0.0
    return matrix


def _forcing(step: Step, terms: Terms) -> Rows | None:
    """What each R adds: (source · dt + Σ σ_lm ΔW_lm T_lm) / 2."""
    if terms.source == "none" and not terms.band:
        return None
    n, space, at, f, half = terms.n, step.space, _places(step, terms), _zeros(step, terms.n), 0.5 * step.dt
    if terms.source == "complex":
        entries = step.context().inputs
        for k in loop(n * n):
            f[k] = half * (entries[2 * k] + entries[2 * k + 1])
    elif terms.source != "none":
        source = at["source"] if terms.source == "constant" else step.context().inputs
        for k in space.entries(n * n):
            f[k] = half * source[k]
    if terms.band:
        w = space.reserve(terms.forcings)
        for k in space.entries(terms.forcings):
            w[k] = at["amplitudes"][k] * step.dW[k + terms.transports]
        spectral.add_harmonics(space, n, terms.band, at["harmonics"], w, None, f)
    return f


@contextlib.contextmanager
def _as_anomaly(step: Step, terms: Terms, x: Rows) -> Iterator[None]:
    """Inside, x holds A and not W. Only its change is taken back, so that the maps' rounding does not add up."""
    space, size = step.space, terms.n**2
    lamb = planet.LambOnLanes(space, terms.n, _places(step, terms)["poisson"])
    W, A, room = (space.reserve(size) for _ in range(3))
    space.copy(W, x, size)
    lamb.to_anomaly(x, room)
    space.copy(A, x, size)
    yield
    for k in space.entries(size):
        x[k] -= A[k]
    lamb.to_vorticity(x, room)
    for k in space.entries(size):
        x[k] += W[k]


@contextlib.contextmanager
def _around(step: Step, terms: Terms) -> Iterator[None]:
    n, x, space, at, f = terms.n, step.x, step.space, _places(step, terms), _forcing(step, terms)
    damped = damping.on_lanes(terms.damping, space, n, at["damping"], step.dt)
    resisted = damping.on_lanes("viscosity", space, n, at["resistivity"], step.dt) if terms.resistive else None
    diffused = damping.on_lanes("viscosity", space, n, at["diffusivity"], step.dt) if terms.diffusing else None

    def relax() -> None:
        damped(x, f)
        if resisted:
            resisted(x + n * n, None)
        if diffused:
            for tracer in each(terms.diffusing, 1):
                diffused(x + (1 + terms.magnetic + tracer) * (n * n), None)

    def add_background(sign: float) -> None:
        for i in loop(n):
            x[i * (n + 1)] += sign * at["planet"][i]
        for k in space.entries(n * n) if terms.topography else ():
            x[k] += sign * at["topography"][k]

    with _as_anomaly(step, terms, x) if terms.lamb else contextlib.nullcontext():
        relax()
        add_background(1.0)
        yield
        add_background(-1.0)
        relax()
