"""Point vortices on the sphere, in su(2)ⁿ. With uᵢ = xᵢ/|xᵢ| and cᵢⱼ = uᵢ·uⱼ,

energy = −(1/4π) Σ_{i<j} Γᵢ Γⱼ ln(1 − cᵢⱼ)
ψᵢ     = dt Σ_{j≠i} Γⱼ (uⱼ − cᵢⱼ uᵢ) / (4π (1 − cᵢⱼ) |xᵢ|)  +  α ΔW ⊙ xᵢ
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry.algebras import Algebra
from ..geometry.packings import FULL, LAZY, Packing, Vectors
from ..geometry.packings.vectors import dot
from ..geometry.states import VectorStates
from ..simd.flow import Cell, each, loop, when
from ..simd.lanes import Number, Value, multiply_add, sqrt
from ..simd.memory import Rows
from ..stepping.context import Context
from ..stepping.kernel import Field, HalfPsi, Step
from ..validation import checks
from ..validation.arguments import Given, default
from .arguments import Initial, Noise, NoiseKind, checked_noise
from .base import System

MAX_VORTICES = 4096
_DEFAULT = np.array([[1, 2, 2], [-2, 3, 6], [4, -8, 1], [-6, -2, -9]]) / np.array([[3], [7], [9], [11]])


def _interact(step: Step, dt: Value, y: Rows, drift: Rows) -> None:
    """With qᵢ = Σⱼ Γⱼ xⱼ / (|xᵢ||xⱼ| − xᵢ·xⱼ), the drift is the part of qᵢ across xᵢ."""
    count, strengths = step.packing.copies, step.constants + 3
    length, counting = step.space.reserve(count), range if step.arithmetic.in_registers else loop

    def vector(rows: Rows, i: Number) -> list[Value]:
        return [rows[3 * i + k] for k in range(3)]

    for i in counting(count):
        length[i] = sqrt(dot(vector(y, i), vector(y, i)))
        for k in range(3):
            drift[3 * i + k] = -0.0  # adding to this zero, unlike to +0.0, is no operation
    for i in counting(count):
        a, q = vector(y, i), [Cell(part) for part in vector(drift, i)]
        for j in counting(i + 1, count):
            b = vector(y, j)
            pull = dt / multiply_add(length[i], length[j], -dot(a, b))
            for k in range(3):
                q[k].value = multiply_add(strengths[j] * pull, b[k], q[k].value)
                drift[3 * j + k] = multiply_add(strengths[i] * pull, a[k], drift[3 * j + k])
        along = dot([part.value for part in q], a) * (1.0 / dot(a, a))
        for k in range(3):
            drift[3 * i + k] = multiply_add(-along, a[k], q[k].value)


def _add_noise(step: Step, dW: Rows, drift: Rows, y: Rows, p: Rows, noise_kind: str | None) -> None:
    w = [step.constants[k] * dW[k] if noise_kind else -0.0 for k in range(3)]
    for i in each(step.packing.copies, 8):
        for k in range(3):
            p[3 * i + k] = multiply_add(w[k], y[3 * i + k] if noise_kind == "quadratic" else 1.0, drift[3 * i + k])


def _half_psi(step: Step, context: Context, noise_kind: str | None) -> HalfPsi:
    drift = step.state()

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        with when(mode != LAZY if noise_kind == "quadratic" else True):
            _interact(step, context.dt, y, drift)
        _add_noise(step, context.dW, drift, y, p, noise_kind)

    return half_psi


def _guess(step: Step, context: Context, y: Rows, noise_kind: str) -> None:
    """The drift is dear, and small beside the noise. The second iteration can do without, but not the last."""
    drift, p = step.state(), step.state()
    for mode, renewed in ((FULL, True), (LAZY, False), (FULL, True), (LAZY, True)):
        if renewed:
            _interact(step, context.dt, y, drift)
        _add_noise(step, context.dW, drift, y, p, noise_kind)
        step.arithmetic.iterate(step.x, y, p, mode)


@dataclass(frozen=True, eq=False, repr=False)
class PointVortices(VectorStates, System):
    """Point vortices of the given `strengths` Γ (by default 1). A state is their positions, (vortices, 3).

    All vortices share three noises. `noise` is one amplitude or three.
    """

    name = "point-vortices"
    state_dims = ("vortex", "component")
    failure_cause = "The step is too large, or two vortices have come too close."

    strengths: Given[ArrayLike | None, tuple[float, ...]] = default(None)
    noise: Noise = default(0.1)
    initial: Initial = default(None)
    noise_kind: NoiseKind = "quadratic"

    def __post_init__(self) -> None:
        initial = checks.array("initial", _DEFAULT if self.initial is None else self.initial)
        if initial.ndim != 2 or initial.shape[1] != 3:
            raise InputError(f"initial must have the shape (vortices, 3), not {initial.shape}.")
        count = checks.whole("the number of vortices", len(initial), 1, MAX_VORTICES)
        each = "vortex in initial" if self.initial is not None else "default vortex (give initial for others)"
        strengths = np.ones(count) if self.strengths is None else self.strengths
        checks.set_fields(
            self,
            initial=initial,
            strengths=checks.vector("strengths", strengths, count, each),
            **checked_noise(self.noise, self.noise_kind, 3),
        )
        _require_apart("initial", initial[None])

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        _require_apart(name, states := super().require_states(name, states))
        return states

    @cached_property
    def packing(self) -> Packing:
        return Vectors(Algebra("su", 2, len(self.initial)))

    @property
    def noises(self) -> int:
        return 3

    @property
    def metric(self) -> float:
        return 1.0

    @property
    def field_flops(self) -> int:
        count = len(self.initial)
        return 22 * count * (count - 1) // 2 + 26 * count

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        pairs = np.outer(self.strengths, self.strengths) / (-8 * math.pi)
        return np.concatenate([(pairs * np.log1p(-c)).sum(axis=(1, 2)) for c in _cosines(states)])

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        x = self.unpack(self.packing.pack(Y))
        u, c = _geometry(x)
        pull = np.array(self.strengths) * (1 - np.eye(len(self.initial))) / (4 * math.pi * (1 - c))
        psi = dt * (pull @ u - (pull * c).sum(axis=2)[..., None] * u) / np.linalg.norm(x, axis=2)[..., None]
        if self.noisy:
            psi += np.multiply(self.noise, dW)[:, None] * (x if self.noise_kind == "quadratic" else 1)
        return self.matrices(psi)

    @cached_property
    def compiled_field(self) -> Field:
        constants = np.append(0.5 * np.full(3, self.noise), np.array(self.strengths) / (8 * math.pi))
        kind = self.noise_kind if self.noisy else None
        return Field(_half_psi, (kind,), constants, guess=_guess if kind == "quadratic" else None)


def _geometry(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors u, and the cosines cᵢⱼ with zeros for i = j."""
    u = x / np.linalg.norm(x, axis=2, keepdims=True)
    c = np.einsum("bik,bjk->bij", u, u)
    k = np.arange(c.shape[-1])
    c[:, k, k] = 0
    return u, c


def _cosines(states: np.ndarray) -> Iterator[np.ndarray]:
    """Of all states, a million pairs at a time."""
    for part in np.array_split(states, max(1, len(states) * states.shape[1] ** 2 >> 20)):
        yield _geometry(part)[1]


def _require_apart(name: str, states: np.ndarray) -> None:
    if (lost := np.argwhere(np.linalg.norm(states, axis=2) == 0)).size:
        raise InputError(f"{name} puts vortex {lost[0, 1] + 1} at the origin, off every sphere.")
    for cosines in _cosines(states):
        if (together := np.argwhere(cosines > 1 - 1e-14)).size:
            _, i, j = together[0] + 1
            raise InputError(f"vortices {i} and {j} coincide in {name}: they start on top of each other.")
