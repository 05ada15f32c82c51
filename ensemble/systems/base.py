"""What every system provides: its equation, its cost and its description."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.states import States
from ..stepping.kernel import Field
from ..stepping.scheme import Scheme
from ..validation import checks, fingerprints
from ..validation.reprs import short_repr


class Cost(NamedTuple):
    """It sizes blocks, so it must come neither from a clock nor from the processor."""

    group: int  # the samples that are advanced together
    step_seconds: float  # nominal, for one step of one sample


class System(States):
    """A stochastic Lie–Poisson system dX = [∇H₀*, X] dt + Σᵢ [∇Hᵢ*, X] ∘ dWᵢ.

    A subclass is a frozen dataclass. It gives Ψ twice: as `psi` in NumPy, and as a `compiled_field`.
    """

    name: ClassVar[str]
    failure_cause: ClassVar[str] = "The step is too large for this system."

    @property
    @abstractmethod
    def noises(self) -> int:
        """The number of Brownian motions."""

    @abstractmethod
    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
        """Ψ for matrices Y[batch, …] and clipped increments dW[batch, noise]; no columns if not `noisy`."""

    @property
    @abstractmethod
    def compiled_field(self) -> Field: ...

    def split(
        self, X: np.ndarray, dt: float, dW: np.ndarray, step: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A whole step in NumPy, given the scheme's. A system that splits its step also gives `Field.around`."""
        return step(X)

    @abstractmethod
    def energy(self, states: np.ndarray) -> np.ndarray: ...

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Functions of states that studies know by name, beside "sine" and "energy"."""
        return {}

    @property
    def recorded(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Functions of states that trajectories always record, beside the energy."""
        return {}

    @cached_property
    def noisy(self) -> bool:
        return self.noises > 0 and bool(np.any(getattr(self, "noise", True)))

    @property
    def compiled(self) -> bool:
        return True

    @property
    def has_energy(self) -> bool:
        return True

    @property
    def field_flops(self) -> int:
        """The additions and multiplications in one evaluation of Ψ."""
        return 2 * self.packing.size

    @property
    def cost(self) -> Cost:
        """Of the midpoint step."""
        noise = self.noises * self.noisy * (3e-9 if self.packing.group == 1 else 0.7e-9)
        return Cost(self.packing.group, 5 * (self.packing.flops + self.field_flops) / 45e9 + noise)

    def norms(self, first: float, t: float) -> tuple[float, float]:
        """From states of the norm `first`: roughly their norm at t, and the largest that a step has rounded."""
        return first, first

    def weak_order(self, scheme: Scheme) -> int:
        """That of a whole step with this scheme."""
        return scheme.weak_order if self.noisy else scheme.order_without_noise

    @property
    def constants(self) -> dict[str, str]:
        """What its functions read when it was made, as a `Reading` gives it."""
        return vars(self).get("_constants", {})

    def require_regular(self, starts: np.ndarray) -> None:
        """Refuse starts [batch, …] at which the system's functions, as they are written, give a wrong Ψ."""

    def refreshed(self) -> "System":
        """The system as its functions stand now: a global that they read may have changed."""
        return self

    def describe(self) -> dict[str, Any]:
        """The system as plain JSON."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {f.name: fingerprints.exact(getattr(self, f.name)) for f in fields}
        return {"name": self.name, **values, "initial": fingerprints.approximate(self.initial)}

    def __repr__(self) -> str:
        return short_repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(repr(self.describe()))

    def __getstate__(self) -> dict[str, Any]:
        # Tables are rebuilt by each worker: they can be large, and they depend on its processor.
        return {key: value for key, value in vars(self).items() if key not in ("compiled_field", "probes")}


def require_system(system: Any) -> System:
    if not isinstance(system, System):
        raise InputError(f"system must be one such as ensemble.RigidBody(), not {checks.shown(system)}.")
    return system
