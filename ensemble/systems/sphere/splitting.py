"""The step of `SphereFlow` on lanes: W⁺ = R(M(R(W))), where the scheme M moves Q = W + F."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...simd.flow import loop
from ...simd.lanes import Number
from ...simd.memory import Rows
from ...stepping.context import Context
from ...stepping.kernel import Field, HalfPsi, Step
from . import damping, spectral


class Terms(NamedTuple):
    """The terms that a flow has. They decide the code, and where its constants stand."""

    n: int
    transports: int
    band: tuple[int, int] | None
    viscous: bool
    dragged: bool

    @property
    def forcings(self) -> int:
        return (self.band[1] + 1) ** 2 - self.band[0] ** 2 if self.band else 0

    @property
    def starts(self) -> dict[str, int]:
        """Each part of the constants begins on a cache line."""
        n, found, start = self.n, {}, 0
        sizes = {
            "poisson": 2 * n * n,
            "planet": n,
            "transport": self.transports * n * n,
            "damping": damping.constants_size(n) if self.viscous else 1,
            "amplitudes": self.forcings,
            "harmonics": 0,
        }
        for name, size in sizes.items():
            found[name], start = start, start + size + -size % 8
        return found


def field(terms: Terms, parts: dict[str, np.ndarray]) -> Field:
    """From the constants under the names of `Terms.starts`."""
    constants = np.zeros(terms.starts["harmonics"] + len(parts["harmonics"]))
    for name, start in terms.starts.items():
        constants[start : start + parts[name].size] = parts[name].ravel()
    return Field(_half_psi, (terms,), constants, _around)


def _half_psi(step: Step, context: Context, terms: Terms) -> HalfPsi:
    n, planet = terms.n, step.constants + terms.starts["planet"]
    if terms.transports:
        kick = _zeros(step)
        for j in loop(terms.transports):
            xi, increment = step.constants + (terms.starts["transport"] + j * (n * n)), context.dW[j]
            for k in step.entries():
                kick[k] += increment * xi[k]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        spectral.solve_poisson(step.space, n, step.constants, context.dt, y, p, planet)
        for k in step.entries() if terms.transports else ():
            p[k] += kick[k]

    return half_psi


def _zeros(step: Step) -> Rows:
    state = step.state()
    for k in step.entries():
        state[k] = 0.0
    return state


@contextlib.contextmanager
def _around(step: Step, terms: Terms) -> Iterator[None]:
    n, x, space, f = terms.n, step.x, step.space, None
    at = {name: step.constants + start for name, start in terms.starts.items()}
    if terms.band:
        f, w = _zeros(step), space.reserve(terms.forcings)
        for k in space.entries(terms.forcings):
            w[k] = at["amplitudes"][k] * step.dW[k + terms.transports]
        spectral.add_harmonics(space, n, terms.band, at["harmonics"], w, None, f)
    viscous = damping.Viscous(space, n, at["damping"], step.dt) if terms.viscous else None

    def relax() -> None:
        if viscous:
            viscous(x, f)
        elif f or terms.dragged:
            loss = 0.5 * step.dt * at["damping"][0]
            share = 1.0 / (1.0 + 0.5 * loss)
            for k in step.entries():
                x[k] += share * ((f[k] if f else 0.0) - loss * x[k])

    relax()
    for i in loop(n):
        x[i * (n + 1)] += at["planet"][i]
    yield
    for i in loop(n):
        x[i * (n + 1)] -= at["planet"][i]
    relax()
