"""The states of a flow: the vorticity alone as (n, n), or with the fields that it carries as (fields, n, n)."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...geometry import harmonics
from ...geometry.algebras import Algebra
from ...geometry.momenta import MomentumStates
from ...geometry.packings import Folded, Packing, Semidirect
from ...geometry.states import FieldStates, States
from ..arguments import default_coordinates
from . import functions


class _OneField(States):
    def __init__(self, initial: np.ndarray) -> None:
        self.initial = initial

    @cached_property
    def packing(self) -> Packing:
        return Folded(Algebra("su", len(self.initial)))


class _SeveralFields(FieldStates):
    def __init__(self, initial: np.ndarray, magnetic: bool) -> None:
        self.initial, self._magnetic = initial, magnetic

    @cached_property
    def packing(self) -> Semidirect:
        base, tracers = Folded(Algebra("su", self.initial.shape[-1])), len(self.initial) - 1 - self._magnetic
        return Semidirect.of(base, active=self._magnetic, passive=tracers)


class _MagneticPair(MomentumStates):
    """Q and Θ."""

    def __init__(self, n: int) -> None:
        self._n = n

    @cached_property
    def packing(self) -> Semidirect:
        return Semidirect.of(Folded(Algebra("su", self._n)))


class FlowStates(States):
    """Either form, by the shape of `initial`. What the scheme keeps is kept by the potential vorticity."""

    @property
    @abstractmethod
    def is_magnetic(self) -> bool: ...

    @abstractmethod
    def _potential_vorticity(self, W: np.ndarray) -> np.ndarray: ...

    @cached_property
    def _form(self) -> States:
        return (
            _SeveralFields(self.initial, self.is_magnetic) if self.initial.ndim == 3 else _OneField(self.initial)
        )

    @property
    def _first_tracer(self) -> int:
        return 1 + self.is_magnetic

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        if self.initial.ndim == 2:
            return {}
        tracers = tuple(f"tracer-{k}" for k in range(len(self.initial) - self._first_tracer))
        leading = ("vorticity", "magnetic") if self.is_magnetic else ("vorticity",)
        return {"field": leading + tracers, "tracer": tracers}

    def _fields(self, states: np.ndarray) -> np.ndarray:
        """A view [batch, field, n, n]."""
        return states if self.initial.ndim == 3 else states[:, None]

    def _from_fields(self, fields: np.ndarray) -> np.ndarray:
        return fields if self.initial.ndim == 3 else fields[:, 0]

    def _fields_of_matrices(self, X: np.ndarray) -> np.ndarray:
        """The same from the matrices that schemes see."""
        return self.packing.algebra.fields_of(X) if isinstance(self.packing, Semidirect) else X[:, None]

    def _as_stepped(self, states: np.ndarray) -> np.ndarray:
        """With the potential vorticity in the place of the relative one."""
        fields = self._fields(states).astype(complex)
        fields[:, 0] = self._potential_vorticity(fields[:, 0])
        return self._from_fields(fields)

    @cached_property
    def packing(self) -> Packing:
        return self._form.packing

    @property
    def _one_field(self) -> Packing:
        return self.packing.base if isinstance(self.packing, Semidirect) else self.packing

    def _smooth_states(self, count: int, norms: np.ndarray) -> np.ndarray:
        """Fixed and generic ones. The fields of the first have these norms, and those of the others ever less."""
        matrices, packing = count * len(norms), self._one_field
        generic = packing.unpack(default_coordinates(matrices * packing.size).reshape(matrices, -1))
        smooth = harmonics.inverse_laplacian(packing.algebra.project(generic))
        sizes = np.outer(np.linspace(1, 0, count, endpoint=False), norms).ravel()
        factors = sizes / np.sqrt(functions.squared_norm(smooth))
        return self.unpack(packing.pack(factors[:, None, None] * smooth).reshape(count, -1))

    @property
    def dims(self) -> tuple[str, ...]:
        return self._form.dims

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self._form.pack(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self._form.unpack(columns)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return self._form.matrices(states)

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        if self.initial.ndim == 3 and self.initial.shape[1:] in (states.shape, states.shape[1:]):
            raise InputError(
                f"{name} holds single matrices, but a state of this flow has the shape {self.initial.shape}, with "
                f"the fields {', '.join(self.labels['field'])}. Stack them for each start."
            )
        return self._form.require_states(name, states)

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        """Of the potential vorticity Q, or of Θ where that acts on Q."""
        X = states[:, 1] if self.is_magnetic else self._potential_vorticity(self._fields(states)[:, 0])
        return np.linalg.eigvalsh(1j * X)[:, None]

    def _tracer_spectra(self, states: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(1j * self._fields(states)[:, self._first_tracer :])

    def invariants(self, states: np.ndarray) -> np.ndarray:
        if self.is_magnetic:
            leading = _MagneticPair(states.shape[-1]).invariants(self._as_stepped(states[:, :2]))
        else:
            leading = super().invariants(states)
        return np.hstack([leading, *self._tracer_spectra(states).swapaxes(0, 1)])

    def mixed_casimirs(self, states: np.ndarray, powers: list[int]) -> np.ndarray | None:
        if not self.is_magnetic:
            return None
        return _MagneticPair(states.shape[-1]).mixed_casimirs(self._as_stepped(states[:, :2]), powers)

    def tracer_casimirs(self, states: np.ndarray, powers: list[int]) -> np.ndarray | None:
        spectra = self._tracer_spectra(states)
        return np.stack([(spectra**k).sum(axis=2) for k in powers], axis=2) if spectra.shape[1] else None

    def in_motion(self, states: np.ndarray) -> np.ndarray:
        """A flow may come to hold the magnetic energy, and Alfvén waves are as fast as that flow would be."""
        if not self.is_magnetic:
            return states
        moving, slow = states.copy(), functions.energy(states[:, 0]) < functions.magnetic_energy(states[:, 1])
        moving[slow, 0] = harmonics.laplacian(states[slow, 1])
        return moving

    def sizes(self, states: np.ndarray) -> np.ndarray:
        return self._form.sizes(self._as_stepped(states))
