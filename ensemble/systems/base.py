"""What every system provides, and the checks that the built-in ones share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..mathematics.algebras import Algebra
from ..packings import Packing
from ..schemes.base import Scheme
from ..schemes.kernel import Field
from ..simd.blas import blas_threads
from ..validation import checks, fingerprints
from ..validation.arguments import Given
from ..validation.reprs import short_repr
from . import orbits

NoiseKind: TypeAlias = Literal["quadratic", "transport"]
#: One amplitude, or one for each noise.
Noise: TypeAlias = Given[ArrayLike, float | tuple[float, ...]]
Initial: TypeAlias = Given[ArrayLike | None, np.ndarray]
_DENSE_UP_TO = 1024  # rows; a larger matrix's whole spectrum takes too long for the sake of its norm


class System(ABC):
    """A stochastic Lie–Poisson system dX = [∇H₀*, X] dt + Σᵢ [∇Hᵢ*, X] ∘ dWᵢ.

    A subclass is a frozen dataclass. It gives Ψ twice: as `psi` in NumPy, and as a compiled `field`.
    Methods take states in batches, [batch, *initial.shape].
    """

    name: ClassVar[str]
    state_dims: ClassVar[tuple[str, ...]] = ("row", "column")
    failure_cause: ClassVar[str] = "The step is too large for this system."
    #: What results call a state.
    state_name: ClassVar[str] = "state"
    initial: Any

    @property
    @abstractmethod
    def packing(self) -> Packing: ...

    @property
    @abstractmethod
    def noises(self) -> int:
        """The number of Brownian motions."""

    @abstractmethod
    def psi(self, Y: np.ndarray, dt: float, dW: np.ndarray) -> np.ndarray:
        """Ψ for matrices Y[batch, …] and clipped increments dW[batch, noise]; no columns if not `noisy`."""

    @property
    @abstractmethod
    def field(self) -> Field: ...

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

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        """A batch of finite numbers as states of this system, or an error that says what they lack."""
        if states.shape[1:] != self.initial.shape or not len(states):
            wanted = ", ".join(map(str, self.initial.shape))
            raise InputError(f"{name} must have the shape (states, {wanted}), not {states.shape}.")
        if self.initial.shape == self.packing.algebra.shape:
            return self.packing.algebra.require(name, states)
        return checks.array(name, states)

    @property
    def orbit_draws(self) -> int:
        return orbits.draws_for(self.packing)

    def on_orbit(self, normals: np.ndarray) -> np.ndarray:
        """States that are uniform on the orbit of `initial`, from normals[batch, orbit_draws]."""
        return self.from_matrices(orbits.turned(self.packing, self.matrices(self.initial[None])[0], normals))

    def from_matrices(self, X: np.ndarray) -> np.ndarray:
        return self.unpack(self.packing.pack(X))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        """[batch, coordinate], as `sine` reads them."""
        return self.pack(states)

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self.packing.pack(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self.packing.unpack(columns)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return states

    @property
    def dims(self) -> tuple[str, ...]:
        """Names for the axes of a state."""
        return self.state_dims

    @property
    def metric(self) -> float:
        """The squared strong error of a packed difference of length 1."""
        return self.packing.metric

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
    def lanes(self) -> int:
        """The samples that are advanced together."""
        return self.packing.lanes

    @property
    def group(self) -> int:
        """The lanes on the widest processor. Blocks hold whole groups, and so are the same everywhere."""
        return self.packing.group if self.compiled else self.lanes

    @property
    def field_flops(self) -> int:
        """The additions and multiplications in one evaluation of Ψ."""
        return 2 * self.packing.size

    @property
    def step_seconds(self) -> float:
        """A nominal time for one step of one sample. It sizes blocks, so it must not come from a clock."""
        sweep = self.packing.flops + self.field_flops
        return 5 * sweep / 45e9 + self.noises * self.noisy * (3e-9 if self.lanes == 1 else 0.7e-9)

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        """The eigenvalues of iX, as [batch, copy, eigenvalue] in rising order."""
        order = self.packing.algebra.order
        return np.linalg.eigvalsh(1j * self.matrices(states)).reshape(len(states), -1, order)

    def sizes(self, states: np.ndarray) -> np.ndarray:
        """The largest |eigenvalue| of each state, the same all along its orbit. Tolerances scale with it."""
        with blas_threads(1):
            return np.abs(self.spectrum(states)).max(axis=(1, 2))

    def norms(self, first: float, t: float) -> tuple[float, float]:
        """From states of the norm `first`: roughly their norm at t, and the largest that a step has rounded."""
        return first, first

    @cached_property
    def size(self) -> float:
        return float(self.sizes(self.initial[None])[0])

    @cached_property
    def probes(self) -> np.ndarray:
        """The initial state and other fixed states on its orbit: 255 of them, or fewer if states are large."""
        count = min(255, max(4, 2**14 // self.initial.size))
        with blas_threads(1):
            moved = self.packing.algebra.probes(self.matrices(self.initial[None])[0], count)
        return np.concatenate([self.initial[None], self.from_matrices(moved)])

    def weak_order(self, scheme: Scheme) -> int:
        """That of a whole step with this scheme."""
        return scheme.weak_order if self.noisy else scheme.order_without_noise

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
        return {key: value for key, value in vars(self).items() if key not in ("field", "probes")}


class VectorStates(System):
    """A system whose users see vectors in ℝ³, the packed form itself, in place of matrices."""

    def pack(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), self.packing.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(len(columns), *self.initial.shape)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return self.packing.unpack(self.pack(states))

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        lengths = np.hypot.reduce(states.reshape(len(states), -1, 3), axis=-1, keepdims=True)
        return lengths * ([-1, 0, 1] if self.packing.algebra.family == "so" else [-0.5, 0.5])


def require_system(system: Any) -> System:
    if not isinstance(system, System):
        raise InputError(f"system must be one such as ensemble.RigidBody(), not {checks.shown(system)}.")
    return system


def checked_noise(noise: Any, kind: Any, count: int) -> dict[str, Any]:
    """The fields `noise` (one amplitude, or one per noise) and `noise_kind`."""
    values = checks.array("noise", noise)
    if (values < 0).any():
        raise InputError(f"noise is an amplitude and cannot be negative, but holds {values.min():g}.")
    return {
        "noise": checks.vector("noise", values, count, "noise") if values.ndim else float(values),
        "noise_kind": checks.choice("noise_kind", kind, get_args(NoiseKind)),
    }


def checked_matrix(algebra: Algebra, initial: np.ndarray) -> np.ndarray:
    if initial.shape != algebra.shape:
        raise InputError(f"initial must have the shape {algebra.shape} for {algebra}, not {initial.shape}.")
    return algebra.require("initial", initial)


def default_coordinates(count: int) -> np.ndarray:
    return np.sin(np.arange(1.0, count + 1) ** 2)


def with_unit_spectrum(X: np.ndarray) -> np.ndarray:
    with blas_threads(1):
        if len(X) <= _DENSE_UP_TO:
            return X / np.abs(np.linalg.eigvalsh(1j * X)).max()
        # Lanczos on X*X. The error of its value is about the square of the tolerance.
        from scipy.sparse.linalg import LinearOperator, eigsh

        square = LinearOperator(X.shape, lambda v: -(X @ (X @ v)), dtype=X.dtype)
        top = eigsh(square, 1, v0=default_coordinates(len(X)), ncv=60, tol=1e-10, return_eigenvectors=False)
        return X / np.sqrt(top[0])
