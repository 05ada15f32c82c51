"""Free rigid bodies in three and in n dimensions: Ψ = −Σₐ (dt/Iₐ + αₐ ΔWₐ) cₐEₐ."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry.algebras import Algebra
from ..geometry.packings import Packing, Triangles, Vectors
from ..geometry.packings.vectors import dot
from ..geometry.states import VectorStates
from ..simd.lanes import Number, Value, multiply_add
from ..simd.memory import Rows
from ..stepping.context import Context
from ..stepping.kernel import Field, HalfMove, HalfPsi, Step
from ..validation import checks
from ..validation.arguments import Given, default
from .arguments import (
    Initial,
    Noise,
    NoiseKind,
    checked_matrix,
    checked_noise,
    default_coordinates,
    with_unit_spectrum,
)
from .base import System


def _half_psi(step: Step, context: Context, noise_kind: str | None) -> HalfPsi:
    drift, amplitudes = step.constants, step.constants + step.packing.size
    rates, dt, dW = step.state(), context.dt, context.dW
    for a in step.entries():
        rates[a] = amplitudes[a] * dW[a] + dt * drift[a] if noise_kind == "quadratic" else dt * drift[a]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        for a in step.entries():
            p[a] = rates[a] * y[a] + amplitudes[a] * dW[a] if noise_kind == "transport" else rates[a] * y[a]

    return half_psi


def _rates(step: Step, context: Context, noise_kind: str | None) -> tuple[list[Value], list[Value]]:
    """In three dimensions: r and f, where p = r ⊙ y and (p × y)ₖ is fₖ times the other two components of y."""
    drift, amplitudes, dt, dW = step.constants, step.constants + 3, context.dt, context.dW
    r = [amplitudes[k] * dW[k] + dt * drift[k] if noise_kind else dt * drift[k] for k in range(3)]
    return r, [r[k - 2] - r[k - 1] for k in range(3)]


def _half_move(step: Step, context: Context, noise_kind: str | None) -> HalfMove:
    _, factors = _rates(step, context, noise_kind)

    def move(out: Rows, start: Rows, y: Rows) -> None:
        z = [y[k] for k in range(3)]
        for k in range(3):
            out[k] = multiply_add(factors[k] * z[k - 2], z[k - 1], start[k])

    return move


def _guess(step: Step, context: Context, y: Rows, noise_kind: str | None) -> None:
    """Each update takes the newest values, so ten of them gain what four iterations would, at half the cost."""
    x, (r, factors) = [step.x[k] for k in range(3)], _rates(step, context, noise_kind)
    z = list(x)
    for updates in ((0, 1, 2, 0, 1), (2, 0, 1, 2, 0)):
        p = [r[k] * z[k] for k in range(3)]
        along = dot(p, z)
        base = [multiply_add(-along, p[k], x[k]) for k in range(3)]
        for k in updates:
            z[k] = multiply_add(factors[k] * z[k - 2], z[k - 1], base[k])
    for k in range(3):
        y[k] = z[k]


class _Top(System):
    """The packed numbers are the coordinates cₐ, with energy ½ Σ cₐ²/Iₐ and one noise each."""

    inertia: Any
    noise: Any
    noise_kind: str

    @property
    def noises(self) -> int:
        return self.packing.size

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        return 0.5 * (self.pack(states) ** 2 / self.inertia).sum(axis=1)

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        c = self.packing.pack(Y)
        kick = np.multiply(self.noise, dW) * (c if self.noise_kind == "quadratic" else 1) if self.noisy else 0
        return self.packing.unpack(-(dt * c / self.inertia + kick))

    @cached_property
    def compiled_field(self) -> Field:
        constants = -0.5 * np.append(1 / np.array(self.inertia), np.full(self.noises, self.noise))
        kind = self.noise_kind if self.noisy else None
        if isinstance(self.packing, Vectors) and kind != "transport":
            return Field(_half_psi, (kind,), constants, guess=_guess, half_move=_half_move)
        return Field(_half_psi, (kind,), constants)


def checked_inertia(inertia: Any, count: int, name: str = "inertia") -> tuple[float, ...]:
    values = checks.vector(name, inertia, count, "coordinate")
    if min(values) < 1e-300:
        raise InputError(
            f"{name} is singular or negative: entry {np.argmin(values) + 1} is {min(values):g}. "
            "Every moment of inertia must be positive."
        )
    return values


@dataclass(frozen=True, eq=False, repr=False)
class RigidBody(_Top, VectorStates):
    """The stochastic rigid body. A state is the angular momentum x ∈ ℝ³, standing for hat(x) in so(3).

    `noise` is one amplitude or three; `noise_kind` is "quadratic" or "transport".
    """

    name = "rigid-body"
    state_dims = ("component",)

    inertia: Given[ArrayLike, tuple[float, ...]] = default((2.0, 1.0, 2 / 3))
    noise: Noise = default(0.1)
    initial: Initial = default(None)
    noise_kind: NoiseKind = "quadratic"

    def __post_init__(self) -> None:
        initial = (math.sin(1.1), 0, math.cos(1.1)) if self.initial is None else self.initial
        checks.set_fields(
            self,
            inertia=checked_inertia(self.inertia, 3),
            initial=np.array(checks.vector("initial", initial, 3, "component")),
            **checked_noise(self.noise, self.noise_kind, 3),
        )

    @cached_property
    def packing(self) -> Packing:
        return Vectors(Algebra("so", 3))


@dataclass(frozen=True, eq=False, repr=False)
class Manakov(_Top):
    """The rigid body in n dimensions. A state is a real skew-symmetric n×n matrix.

    Its coordinates are Xᵢⱼ for i < j, row by row. `inertia` has one number for each (by default 1, 2, …), or
    `moments` gives n numbers J for Manakov's integrable case Iᵢⱼ = Jᵢ + Jⱼ. `initial` is a matrix or its
    coordinates. `n` is 10, unless `initial` or `moments` shows another.
    """

    name = "manakov"

    n: Given[int | None, int] = default(None)
    inertia: Given[ArrayLike | None, tuple[float, ...]] = default(None)
    noise: Noise = default(0.1)
    initial: Initial = default(None)
    noise_kind: NoiseKind = "quadratic"
    moments: Given[ArrayLike | None, tuple[float, ...] | None] = default(None)

    def __post_init__(self) -> None:
        initial = None if self.initial is None else checks.array("initial", self.initial, allow_complex=True)
        n = self.n
        if n is None and initial is not None and initial.ndim == 2:
            n = len(initial)
        if n is None:
            n = 10 if self.moments is None else checks.array("moments", self.moments).size
        checks.set_fields(self, n=checks.whole("n", n, 2, checks.MAX_MATRIX))
        size = self.packing.size
        if initial is None:
            initial = with_unit_spectrum(self.unpack(default_coordinates(size)[None])[0])
        elif initial.shape == (size,):
            initial = self.unpack(checks.array("initial", initial)[None])[0]
        checks.set_fields(
            self,
            initial=checked_matrix(self.packing.algebra, initial),
            **self._checked_mass(size),
            **checked_noise(self.noise, self.noise_kind, size),
        )

    def _checked_mass(self, size: int) -> dict[str, Any]:
        if self.moments is None:
            return {
                "inertia": checked_inertia(np.arange(1, size + 1) if self.inertia is None else self.inertia, size)
            }
        moments = checks.vector("moments", self.moments, self.n, "axis")
        sums = np.add.outer(moments, moments)[np.triu_indices(self.n, 1)]
        if self.inertia is not None and not np.array_equal(self.inertia, sums):
            raise InputError("give either inertia or moments: moments J set the inertia to Jᵢ + Jⱼ.")
        return {
            "moments": moments,
            "inertia": checked_inertia(sums, size, "the inertia Jᵢ + Jⱼ from moments"),
        }

    @cached_property
    def packing(self) -> Packing:
        return Triangles(Algebra("so", self.n))
