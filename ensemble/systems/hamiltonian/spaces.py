"""What a `Hamiltonian` needs of its states, and the compact kinds: matrices and spins."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import Symbols
from ...errors import InputError
from ...geometry import packings
from ...geometry.algebras import Algebra
from ...geometry.states import States
from ...validation import checks
from ..arguments import checked_matrix
from ..lie_poisson import algebra_of
from ..spins.states import SpinStates, checked_spins


class Space(States):
    """States, and what it takes to differentiate a function of them."""

    algebra_name: str

    @property
    def factor(self) -> float:
        """The packed Ψ/2 over the derivative of H by the packed state."""
        return -0.5 / self.packing.metric

    @abstractmethod
    def symbolic(self, y: Symbols) -> Symbols:
        """The state of a packed column, such that gradients by `y` come out projected onto the algebra."""

    def directions(self, columns: np.ndarray) -> np.ndarray:
        """Any packed columns as directions in which a state can move."""
        return self.from_matrices(self.packing.algebra.project(self.packing.unpack(columns)))

    def generators(self, columns: np.ndarray) -> np.ndarray:
        """Packed gradients as the matrices of Ψ."""
        return self.packing.unpack(columns)

    def adapt_to(self, energy: Callable[[np.ndarray], np.ndarray]) -> None:
        """Learn from H₀, a function of a batch of states, how far its paths may go."""

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {}


def symbolic_matrices(packing: packings.Packing, y: Symbols) -> Symbols:
    if isinstance(packing, packings.Folded):  # its trace is taken off
        return packing.algebra.project((1 + 1j) * y.reshape(packing.algebra.shape)).view(Symbols)
    # Each real or imaginary part is one packed number or none, times a sign and a scale that all share.
    places = packing.unpack(np.arange(1.0, len(y) + 1)[None])[0]
    scale = np.abs(places.view(float)).max() / len(y)
    real, imag = (
        y[np.rint(abs(part) / scale).astype(int) - 1] * (scale * np.sign(part))
        for part in (places.real, places.imag)
    )
    return real + 1j * imag


def named_algebra(name: str) -> Algebra:
    try:
        return Algebra.named(name)
    except InputError as error:
        kinds = 'must be "se(3)", "spins", or like "semidirect su(3)",'
        raise InputError(str(error).replace("must be like", kinds)) from None


class MatrixSpace(Space):
    """A matrix of so(n), su(n) or sp(n), or several."""

    def __init__(self, name: str, initial: ArrayLike) -> None:
        given = checks.array("initial", initial, allow_complex=True)
        named_algebra(name)
        algebra = algebra_of(name, given)
        self.algebra_name, self.initial = str(algebra), checked_matrix(algebra, given)
        self._packing = packings.fastest(algebra)

    @property
    def packing(self) -> packings.Packing:
        return self._packing

    @property
    def dims(self) -> tuple[str, ...]:
        return ("copy", *self.state_dims)[-self.initial.ndim :]

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return self.packing.algebra.coordinates(states)

    def symbolic(self, y: Symbols) -> Symbols:
        return symbolic_matrices(self.packing, y)


class SpinSpace(SpinStates, Space):
    """Vectors (spins, 3), or (3,) for one."""

    algebra_name = "spins"

    def __init__(self, initial: ArrayLike) -> None:
        self.initial = checks.array("initial", initial)
        spins = checked_spins(self.initial[None] if self.initial.shape == (3,) else self.initial)
        self.packing = packings.Vectors(Algebra("su", 2, len(spins)))

    @property
    def dims(self) -> tuple[str, ...]:
        return self.state_dims[-self.initial.ndim :]

    @property
    def factor(self) -> float:
        return 0.5

    def symbolic(self, y: Symbols) -> Symbols:
        return y.reshape(self.initial.shape).view(Symbols)

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        return super().spectrum(states.reshape(len(states), -1, 3))

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {
            name: lambda states, of=function: of(states.reshape(len(states), -1, 3))  # type: ignore[misc]
            for name, function in super().named_observables.items()
        }
