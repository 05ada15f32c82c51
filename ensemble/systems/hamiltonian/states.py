"""Choosing a `Hamiltonian`'s states by the name of its algebra."""

import re
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry import packings
from ...geometry.states import States
from .semidirect import SemidirectSpace, TopSpace
from .spaces import MatrixSpace, Space, SpinSpace, named_algebra


def space_of(algebra: str, initial: ArrayLike) -> Space:
    """From the arguments of these names, which it checks."""
    name = "".join(algebra.lower().split()) if isinstance(algebra, str) else ""
    if name == "spins":
        return SpinSpace(initial)
    if name == "se(3)":
        return TopSpace(initial)
    if name == "se(2)":
        raise InputError('se(2) is a part of se(3): take algebra="se(3)", with Π along z and Γ across it.')
    if match := re.fullmatch(r"semidirect[-_]?(.*)", name):
        return SemidirectSpace(named_algebra(match[1]), initial)
    return MatrixSpace(algebra, initial)


class InSpace(States):
    """States that are those of a `Space`, which is chosen when the system is made."""

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @property
    def packing(self) -> packings.Packing:
        return self.space.packing

    @property
    def state_dims(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.space.state_dims

    @property
    def dims(self) -> tuple[str, ...]:
        return self.space.dims

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return self.space.labels

    @property
    def metric(self) -> float:
        return self.space.metric

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return self.space.named_observables

    def pack(self, states: np.ndarray) -> np.ndarray:
        return self.space.pack(states)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return self.space.unpack(columns)

    def matrices(self, states: np.ndarray) -> np.ndarray:
        return self.space.matrices(states)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.space.coordinates(states)

    def require_states(self, name: str, states: np.ndarray) -> np.ndarray:
        return self.space.require_states(name, states)

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        return self.space.spectrum(states)

    def invariants(self, states: np.ndarray) -> np.ndarray:
        return self.space.invariants(states)

    def mixed_casimirs(self, states: np.ndarray, powers: list[int]) -> np.ndarray | None:
        return self.space.mixed_casimirs(states, powers)

    def in_motion(self, states: np.ndarray) -> np.ndarray:
        return self.space.in_motion(states)

    def sizes(self, states: np.ndarray) -> np.ndarray:
        return self.space.sizes(states)

    def _moved(self, states: np.ndarray) -> np.ndarray:
        return self.space._moved(states)
