"""The heavy top: a rigid body on a fixed pivot, under gravity.

P = −hat((dt/I + α ΔW) Π)        B = −hat(χ) dt        with χ = weight · centre of mass
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry.momenta import TopStates
from ..simd.lanes import Number
from ..simd.memory import Rows
from ..stepping.context import Context
from ..stepping.kernel import Field, HalfPsi, Step
from ..validation import checks
from ..validation.arguments import Given, default
from .arguments import Initial, Noise, NoiseKind, checked_noise, checked_top
from .base import System
from .tops import checked_inertia


def _half_psi(step: Step, context: Context, noise_kind: str | None) -> HalfPsi:
    drift, amplitudes, torque, dt = step.constants, step.constants + 3, step.constants + 6, context.dt
    kicks = [amplitudes[k] * context.dW[k] for k in range(3)] if noise_kind else []
    rates = [kicks[k] + dt * drift[k] if noise_kind == "quadratic" else dt * drift[k] for k in range(3)]

    def half_psi(y: Rows, p: Rows, mode: Number) -> None:
        for k in range(3):
            p[k] = rates[k] * y[k] + kicks[k] if noise_kind == "transport" else rates[k] * y[k]
            p[3 + k] = dt * torque[k]

    return half_psi


@dataclass(frozen=True, eq=False, repr=False)
class HeavyTop(TopStates, System):
    """A rigid body on a pivot, under gravity, with H₀ = ½ Σ Πₐ²/Iₐ + weight · (centre_of_mass · Γ).

    A state is (2, 3): the angular momentum Π, and the upward unit vector Γ, both in the body's principal axes.
    `inertia` and `centre_of_mass` are taken about the pivot, and `weight` is m g. By default it is a symmetric
    top that spins about its axis, tilted by 0.5 rad. `noise` and `noise_kind` are those of `RigidBody`: the noise
    Hamiltonians are ½ αₐ Πₐ² if "quadratic", and αₐ Πₐ if "transport".
    """

    name = "heavy-top"
    noises = 3

    inertia: Given[ArrayLike, tuple[float, ...]] = default((1.0, 1.0, 0.5))
    weight: float = 1.0
    centre_of_mass: Given[ArrayLike, tuple[float, ...]] = default((0.0, 0.0, 1.0))
    noise: Noise = default(0.1)
    initial: Initial = default(None)
    noise_kind: NoiseKind = "quadratic"

    def __post_init__(self) -> None:
        initial = ((0, 0, 2.5), (math.sin(0.5), 0, math.cos(0.5))) if self.initial is None else self.initial
        checks.set_fields(
            self,
            inertia=checked_inertia(self.inertia, 3),
            weight=checks.real("weight", self.weight),
            centre_of_mass=checks.vector("centre_of_mass", self.centre_of_mass, 3, "component"),
            initial=checked_top(initial),
            **checked_noise(self.noise, self.noise_kind, 3),
        )
        if self.weight < 0:
            raise InputError(f"weight cannot be negative, but is {self.weight:g}. Γ points upward.")

    @property
    def _chi(self) -> np.ndarray:
        return self.weight * np.array(self.centre_of_mass)

    @property
    def momentum_scale(self) -> float:
        """What it gains in a fall."""
        return math.sqrt(max(self.inertia)) * math.sqrt(math.hypot(*self._chi) * math.hypot(*self.initial[1]))

    def energy(self, states: np.ndarray, t: ArrayLike = 0.0) -> np.ndarray:
        return 0.5 * (states[:, 0] ** 2 / self.inertia).sum(axis=1) + states[:, 1] @ self._chi

    def height(self, states: np.ndarray) -> np.ndarray:
        """Of the centre of mass above the pivot, for states (batch, 2, 3)."""
        return states[:, 1] @ self.centre_of_mass

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {"height": self.height}

    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray, t: float = 0.0) -> np.ndarray:
        momentum, hat = self.from_matrices(Y)[:, 0], self.packing.base.unpack
        kick = (
            np.multiply(self.noise, dW) * (momentum if self.noise_kind == "quadratic" else 1) if self.noisy else 0
        )
        P, B = hat(-(dt * momentum / self.inertia + kick)), hat(np.tile(-dt * self._chi, (len(Y), 1)))
        return self.packing.algebra.generator(P, B)

    @cached_property
    def compiled_field(self) -> Field:
        constants = -0.5 * np.concatenate([1 / np.array(self.inertia), np.full(3, self.noise), self._chi])
        return Field(_half_psi, (self.noise_kind if self.noisy else None,), constants)
