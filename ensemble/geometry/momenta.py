"""States of a momentum M and the field C that it carries, whose orbits are not bounded: tops, and their kin."""

from functools import cached_property

import numpy as np

from ..simd.blas import blas_threads
from ..validation import checks
from ..validation.functions import generic
from .algebras import Algebra, adjoint
from .packings import Semidirect, Vectors
from .states import FieldStates


class MomentumStates(FieldStates):
    """A state is (2, n, n): M, and C."""

    @property
    def momentum_scale(self) -> float:
        """The entries that M may come to have, even from rest."""
        return 0.0

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {"field": ("momentum", "carried")}

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.base.coordinates(states)

    def _along_eigenvectors(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of iC, and the diagonal of iM in its eigenvectors."""
        M, C = 1j * self.fields(states).swapaxes(0, 1)
        eigenvalues, Q = np.linalg.eigh(C)
        return eigenvalues, np.einsum("bii->bi", adjoint(Q) @ M @ Q).real

    def mixed_casimirs(self, states: np.ndarray, powers: list[int]) -> np.ndarray:
        """[batch, power]: tr iM (iC)ᵏ⁻¹ for each power k."""
        eigenvalues, diagonal = self._along_eigenvectors(states)
        return np.stack([(diagonal * eigenvalues ** (k - 1)).sum(axis=1) for k in powers], axis=1)

    def invariants(self, states: np.ndarray) -> np.ndarray:
        """The eigenvalues of iC, and each tr iM (iC/‖C‖)ᵏ. Where C is zero, M keeps its own eigenvalues."""
        eigenvalues, diagonal = self._along_eigenvectors(states)
        norms = np.abs(eigenvalues).max(axis=1, keepdims=True)
        powers = (eigenvalues / np.where(norms > 0, norms, 1))[:, :, None] ** np.arange(1, diagonal.shape[1] + 1)
        mixed = np.einsum("bi,bik->bk", diagonal, powers)
        if (alone := norms[:, 0] == 0).any():
            mixed[alone] = self._spectra(states[alone])[:, 0]
        return np.hstack([eigenvalues, mixed])

    def with_momenta(self, states: np.ndarray, scale: float) -> np.ndarray:
        """The states, with a fixed, generic momentum of about this size added to each."""
        added = self.unpack(scale * generic(len(states), self.packing.size))
        added[:, 1] = 0
        return self.from_matrices(self.packing.algebra.project(self.matrices(states + added)))

    def turned(self, states: np.ndarray) -> np.ndarray:
        """M and C, each turned in a fixed, generic way."""
        with blas_threads(1):
            return self.from_matrices(self.packing.algebra.probes(self.matrices(states)))

    def _moved(self, states: np.ndarray) -> np.ndarray:
        return self.with_momenta(self.turned(states), self.momentum_scale)

    def in_motion(self, states: np.ndarray) -> np.ndarray:
        return self._moved(states)


class TopStates(MomentumStates):
    """se(3). A state is (2, 3): the vectors Π and Γ, which stand for M = hat(Π) and C = hat(Γ)."""

    state_dims = ("field", "component")

    @cached_property
    def packing(self) -> Semidirect:
        return Semidirect.of(Vectors(Algebra("so", 3)))

    def pack(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), 6)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(len(columns), 2, 3)

    def fields(self, states: np.ndarray) -> np.ndarray:
        return self.packing.unpack_fields(self.pack(states))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.pack(states)

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        self._require_shape(name, states)
        return checks.array(name, states)

    def _spectra(self, states: np.ndarray) -> np.ndarray:
        return np.hypot.reduce(states, axis=-1, keepdims=True) * [-1, 0, 1]

    def _along_eigenvectors(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        length = np.hypot.reduce(states[:, 1], axis=-1, keepdims=True)
        along = (states[:, 0] * (states[:, 1] / np.where(length > 0, length, 1))).sum(axis=1, keepdims=True)
        return length * [-1, 0, 1], along * [-1, 0, 1]
