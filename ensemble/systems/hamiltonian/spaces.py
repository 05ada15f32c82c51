"""The kinds of state that a `Hamiltonian` may have, by the name of its algebra."""

import re
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import Symbols
from ...errors import InputError
from ...geometry import packings
from ...geometry.algebras import Algebra
from ...geometry.momenta import MomentumStates, TopStates
from ...geometry.states import States
from ...validation import checks
from ..arguments import checked_matrix, checked_top
from ..lie_poisson import algebra_of
from ..spins.states import SpinStates, checked_spins

_SCALES = (4.0 ** np.arange(-80, 81)).tolist()  # that a momentum may have, in any system of units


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


def _symbolic_matrices(packing: packings.Packing, y: Symbols) -> Symbols:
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


def _named(name: str) -> Algebra:
    try:
        return Algebra.named(name)
    except InputError as error:
        kinds = 'must be "spins", "se(3)", like "semidirect su(3)", or like'
        raise InputError(str(error).replace("must be like", kinds)) from None


class MatrixSpace(Space):
    """A matrix of so(n), su(n) or sp(n), or several."""

    def __init__(self, name: str, initial: ArrayLike) -> None:
        given = checks.array("initial", initial, allow_complex=True)
        _named(name)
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
        return _symbolic_matrices(self.packing, y)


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


class SemidirectSpace(MomentumStates, Space):
    """The matrices M and C. Their gradients P and B are packed in the same order."""

    _momentum_scale = 0.0

    def __init__(self, base: Algebra, initial: ArrayLike) -> None:
        self._packing = packings.Semidirect.of(packings.fastest(base))
        self.algebra_name, given = str(self._packing.algebra), checks.array("initial", initial, allow_complex=True)
        if given.shape != (2, *base.shape):
            hint = ' Two vectors are a state of "se(3)".' if given.shape == (2, 3) else ""
            raise InputError(
                f"initial must have the shape {(2, *base.shape)} for {self.algebra_name}, not {given.shape}: "
                f"the momentum M, and then the carried matrix C.{hint}"
            )
        self.initial = self._packing.algebra.require("initial", given)

    @property
    def packing(self) -> packings.Semidirect:
        return self._packing

    @property
    def momentum_scale(self) -> float:
        return self._momentum_scale

    def adapt_to(self, energy: Callable[[np.ndarray], np.ndarray]) -> None:
        """M may grow until it holds as much energy as a turn of C can set free."""
        at_rest = self.turned(np.repeat(self.initial[None], 4, axis=0))
        at_rest[:, 0] = 0
        potential = energy(at_rest)
        if (freed := np.ptp(potential)) > 1e-9 * np.abs(potential).max():
            for scale in _SCALES:
                if (np.abs(energy(self.with_momenta(at_rest, scale)) - potential) >= freed).any():
                    self._momentum_scale = scale
                    return
        if not self.initial[0].any():
            self._momentum_scale = float(np.abs(self.initial).max()) or 1.0

    def symbolic(self, y: Symbols) -> Symbols:
        parts = (_symbolic_matrices(self.packing.base, part) for part in y.reshape(2, -1).view(Symbols))
        return np.stack(list(parts)).view(Symbols)

    def generators(self, columns: np.ndarray) -> np.ndarray:
        return self.packing.algebra.generator(*self.packing.unpack_fields(columns).swapaxes(0, 1))


class TopSpace(TopStates, SemidirectSpace):
    """The vectors Π and Γ, with gradients in the dot product."""

    algebra_name = "se(3)"

    def __init__(self, initial: ArrayLike) -> None:
        self.initial = checked_top(initial)

    @property
    def factor(self) -> float:
        return -0.5

    def symbolic(self, y: Symbols) -> Symbols:
        return y.reshape(2, 3).view(Symbols)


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
        return SemidirectSpace(_named(match[1]), initial)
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
