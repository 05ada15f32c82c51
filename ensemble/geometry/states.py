"""A system's states: their forms for users, as matrices and packed, and the orbit that they lie on."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..simd.blas import blas_threads
from ..validation import checks
from . import orbits
from .packings import Packing, Semidirect


class States(ABC):
    """Methods take states in batches, [batch, *initial.shape]. Here users see the matrices themselves."""

    state_dims: ClassVar[tuple[str, ...]] = ("row", "column")
    #: What results call a state.
    state_name: ClassVar[str] = "state"
    initial: Any

    @property
    @abstractmethod
    def packing(self) -> Packing: ...

    @property
    def dims(self) -> tuple[str, ...]:
        """Names for the axes of a state."""
        return self.state_dims

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """For those axes of states, and of what is recorded of them, whose places have names."""
        return {}

    @property
    def metric(self) -> float:
        """The squared strong error of a packed difference of length 1."""
        return self.packing.metric

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self.packing.pack(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self.packing.unpack(columns)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return states

    def from_matrices(self, X: np.ndarray) -> np.ndarray:
        return self.unpack(self.packing.pack(X))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        """[batch, coordinate], as `sine` reads them."""
        return self.pack(states)

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        """A batch of finite numbers as states of this system, or an error that says what they lack."""
        self._require_shape(name, states)
        if self.initial.shape == self.packing.algebra.shape:
            return self.packing.algebra.require(name, states)
        return checks.array(name, states)

    def _require_shape(self, name: str, states: np.ndarray) -> None:
        if states.shape[1:] != self.initial.shape or not len(states):
            wanted = ", ".join(map(str, self.initial.shape))
            raise InputError(f"{name} must have the shape (states, {wanted}), not {states.shape}.")

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        """The eigenvalues of iX, as [batch, copy, eigenvalue] in rising order."""
        order = self.packing.algebra.order
        return np.linalg.eigvalsh(1j * self.matrices(states)).reshape(len(states), -1, order)

    def invariants(self, states: np.ndarray) -> np.ndarray:
        """[batch, invariant]: numbers that tell the orbit, and whose drift results report."""
        return self.spectrum(states).reshape(len(states), -1)

    def mixed_casimirs(self, states: np.ndarray, powers: list[int]) -> np.ndarray | None:
        """[batch, power] of a momentum with the field that it carries, if results should have them."""
        return None

    def tracer_casimirs(self, states: np.ndarray, powers: list[int]) -> np.ndarray | None:
        """[batch, tracer, power] of the passive fields, if there are any."""
        return None

    def sizes(self, states: np.ndarray) -> np.ndarray:
        """The largest |eigenvalue| of each state, the same all along its orbit. Tolerances scale with it."""
        with blas_threads(1):
            return np.abs(self.spectrum(states)).max(axis=(1, 2))

    @cached_property
    def size(self) -> float:
        return float(self.sizes(self.initial[None])[0])

    @cached_property
    def probes(self) -> np.ndarray:
        """The initial state, and other fixed states that paths from it may reach."""
        return self.probes_from(self.initial[None])

    def probes_from(self, starts: np.ndarray) -> np.ndarray:
        """The first start, and fixed states on the orbits of all: 255 of them, or fewer if states are large."""
        count = min(255, max(4, 2**14 // self.initial.size))
        return np.concatenate([starts[:1], self._moved(starts[np.arange(count) % len(starts)])])

    def _moved(self, states: np.ndarray) -> np.ndarray:
        """For each state, a generic one that its paths may reach."""
        with blas_threads(1):
            return self.from_matrices(self.packing.algebra.probes(self.matrices(states)))

    def in_motion(self, states: np.ndarray) -> np.ndarray:
        """States that move as fast as paths from these will. A top at rest tells nothing of that."""
        return states

    def require_bounded_orbit(self, wanted: str, remedy: str) -> None:
        """Refuse what is `wanted` if it needs a uniform law on the orbit, and there is none."""
        if isinstance(self.packing, Semidirect) and self.packing.algebra.active:
            raise InputError(
                f"{wanted} needs a bounded orbit. That of a semidirect product is not bounded, since the carried "
                f"field can give the momentum any size, and so it has no uniform law. {remedy}"
            )

    @property
    def orbit_draws(self) -> int:
        return orbits.draws_for(self.packing)

    def on_orbit(self, normals: np.ndarray) -> np.ndarray:
        """States that are uniform on the orbit of `initial`, from normals[batch, orbit_draws]."""
        return self.from_matrices(orbits.turned(self.packing, self.matrices(self.initial[None])[0], normals))


class VectorStates(States):
    """Users see vectors in ℝ³, the packed form itself, in place of matrices."""

    def pack(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), self.packing.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(len(columns), *self.initial.shape)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return self.packing.unpack(self.pack(states))

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        lengths = np.hypot.reduce(states.reshape(len(states), -1, 3), axis=-1, keepdims=True)
        return lengths * ([-1, 0, 1] if self.packing.algebra.family == "so" else [-0.5, 0.5])


class FieldStates(States):
    """States of a semidirect product, which users see as (fields, n, n): M, then C, then the passive fields."""

    state_dims: ClassVar[tuple[str, ...]] = ("field", "row", "column")

    @property
    @abstractmethod
    def packing(self) -> Semidirect: ...

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self.packing.pack_fields(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self.packing.unpack_fields(columns)

    def fields(self, states: np.ndarray) -> np.ndarray:
        """As matrices [batch, field, n, n]."""
        return states

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.matrices(self.fields(states))

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        self._require_shape(name, states)
        return self.packing.algebra.require(name, states)

    def _spectra(self, states: np.ndarray) -> np.ndarray:
        """[batch, field, eigenvalue]"""
        return np.linalg.eigvalsh(1j * self.fields(states))

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        """Of each field that keeps it. M does not, if C acts on it."""
        return self._spectra(states)[:, int(self.packing.algebra.active) :]

    def sizes(self, states: np.ndarray) -> np.ndarray:
        with blas_threads(1):
            return self.packing.algebra.bounded_part(np.abs(self._spectra(states)).max(axis=2))
