"""Point vortices on the sphere, in su(2)ⁿ. With uᵢ = xᵢ/|xᵢ| and cᵢⱼ = uᵢ·uⱼ,

energy = −(1/4π) Σ_{i<j} Γᵢ Γⱼ ln(1 − cᵢⱼ)
ψᵢ     = dt Σ_{j≠i} Γⱼ (uⱼ − cᵢⱼ uᵢ) / (4π (1 − cᵢⱼ) |xᵢ|)  +  α ΔW ⊙ xᵢ
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..mathematics.algebras import Algebra
from ..schemes.packings import Packing, Vectors
from ..schemes.stepper import Field
from ..schemes.sweeps import LAZY
from ..simd.jit import inline
from ..simd.lanes import sqrt
from ..validation import checks
from .base import VectorStates, checked_noise

MAX_VORTICES = 4096
_DEFAULT = np.array([[1, 2, 2], [-2, 3, 6], [4, -8, 1], [-6, -2, -9]]) / np.array([[3], [7], [9], [11]])


def _half_psi(lanes: int, count: int, noise_kind: str | None) -> Any:
    quadratic, transport = noise_kind == "quadratic", noise_kind == "transport"

    @inline
    def interact(strengths: Any, dt: float, y: Any, drift: Any, length: Any) -> None:
        """With qᵢ = Σⱼ Γⱼ xⱼ / (|xᵢ||xⱼ| − xᵢ·xⱼ), the drift is the part of qᵢ across xᵢ."""
        for i in range(count):
            a = y + 3 * i
            length[i] = sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])
            for k in range(3):
                drift[3 * i + k] = -0.0  # adding to this zero, unlike to +0.0, is no operation
        for i in range(count):
            for j in range(count):
                if j > i:
                    a, b = y + 3 * i, y + 3 * j
                    pull = dt / (length[i] * length[j] - (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]))
                    for k in range(3):
                        drift[3 * i + k] += strengths[j] * pull * b[k]
                        drift[3 * j + k] += strengths[i] * pull * a[k]
        for i in range(count):
            a, q = y + 3 * i, drift + 3 * i
            along = (q[0] * a[0] + q[1] * a[1] + q[2] * a[2]) * (1.0 / (a[0] * a[0] + a[1] * a[1] + a[2] * a[2]))
            for k in range(3):
                q[k] -= along * a[k]

    @inline
    def half_psi(strengths: Any, dt: float, w: Any, y: Any, p: Any, drift: Any, mode: int) -> None:
        if mode != LAZY or not quadratic:
            interact(strengths, dt, y, drift, drift + 3 * count)
        for i in range(count):
            for k in range(3):
                a = 3 * i + k
                p[a] = drift[a] + w[k] * y[a] if quadratic else drift[a] + w[k] if transport else drift[a]

    return half_psi


@dataclass(frozen=True, eq=False)
class PointVortices(VectorStates):
    """Point vortices of the given `strengths` Γ (by default 1). A state is their positions, (vortices, 3).

    All vortices share three noises. `noise` is one amplitude or three.
    """

    name = "point-vortices"
    state_dims = ("vortex", "component")
    failure_cause = "The step is too large, or two vortices have come too close."

    strengths: Any = None
    noise: Any = 0.1
    initial: Any = None
    noise_kind: str = "quadratic"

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
        if not (lengths := np.linalg.norm(initial, axis=1)).all():
            raise InputError(f"initial puts vortex {lengths.argmin() + 1} at the origin, off every sphere.")
        if (together := np.argwhere(_geometry(initial[None])[1][0] > 1 - 1e-14)).size:
            i, j = together[0] + 1
            raise InputError(f"vortices {i} and {j} coincide in initial: they start on top of each other.")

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

    def energy(self, states: np.ndarray) -> np.ndarray:
        pairs = np.outer(self.strengths, self.strengths) / (-8 * math.pi)
        parts = np.array_split(states, max(1, len(states) * pairs.size >> 20))  # a million pairs at a time
        return np.concatenate([(pairs * np.log1p(-_geometry(part)[1])).sum(axis=(1, 2)) for part in parts])

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
        x = self.unpack(self.packing.pack(Y))
        u, c = _geometry(x)
        pull = np.array(self.strengths) * (1 - np.eye(len(self.initial))) / (4 * math.pi * (1 - c))
        psi = dt * (pull @ u - (pull * c).sum(axis=2)[..., None] * u) / np.linalg.norm(x, axis=2)[..., None]
        if self.noisy:
            psi += np.multiply(self.noise, dW)[:, None] * (x if self.noise_kind == "quadratic" else 1)
        return self.matrices(psi)

    @cached_property
    def field(self) -> Field:
        count = len(self.initial)
        amplitudes = 0.5 * np.full(3, self.noise) if self.noisy else np.empty(0)
        options = (count, self.noise_kind if self.noisy else None)
        return Field(_half_psi, options, amplitudes, np.array(self.strengths) / (8 * math.pi), 4 * count)


def _geometry(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors u, and the cosines cᵢⱼ with zeros for i = j."""
    u = x / np.linalg.norm(x, axis=2, keepdims=True)
    c = np.einsum("bik,bjk->bij", u, u)
    np.einsum("bii->bi", c)[:] = 0
    return u, c
