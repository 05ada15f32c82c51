"""The states of a flow: the vorticity alone as (n, n), or with the fields that it carries as (fields, n, n)."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...geometry.algebras import Algebra
from ...geometry.packings import Folded, Packing, Semidirect
from ...geometry.states import FieldStates, States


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
    def field_names(self) -> tuple[str, ...]:
        tracers = len(self.initial) - 1 - self.is_magnetic if self.initial.ndim == 3 else 0
        return ("vorticity", *["magnetic"][: self.is_magnetic], *(f"tracer-{k}" for k in range(tracers)))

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
    def dims(self) -> tuple[str, ...]:
        return self._form.dims

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self._form.pack(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self._form.unpack(columns)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return self._form.matrices(states)

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        return self._form.require_states(name, states)

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        return self._form.spectrum(self._as_stepped(states))

    def sizes(self, states: np.ndarray) -> np.ndarray:
        return self._form.sizes(self._as_stepped(states))
