"""What all systems of spins share: a state is (spins, 3), and stands for an element of su(2)ⁿ."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ...errors import InputError
from ...geometry.algebras import Algebra
from ...geometry.packings import Packing, Vectors
from ...geometry.states import VectorStates
from ...validation import checks


def checked_spins(initial: object) -> np.ndarray:
    """A state (spins, 3). Spins may have any length, and one of length zero is a vacancy."""
    state = checks.array("initial", initial)
    if state.ndim != 2 or state.shape[1] != 3:
        hint = " Write one spin as [[x, y, z]]." if state.shape == (3,) else ""
        raise InputError(f"initial must have the shape (spins, 3), not {state.shape}.{hint}")
    checks.whole("the number of spins", len(state), 1, checks.MAX_COPIES)
    if not state.any():
        raise InputError("initial is zero everywhere: spins of no length cannot move.")
    return state


def _lengths(spins: np.ndarray) -> np.ndarray:
    return np.sqrt(spins[..., 0] ** 2 + spins[..., 1] ** 2 + spins[..., 2] ** 2)


def magnetisation_squared(states: np.ndarray) -> np.ndarray:
    return (np.einsum("bik->bk", states) ** 2).sum(axis=1) / states.shape[1] ** 2


def magnetisation(states: np.ndarray) -> np.ndarray:
    """|Σ Sᵢ|/spins for states [batch, spin, 3]."""
    return np.sqrt(magnetisation_squared(states))


def magnetisation_fourth(states: np.ndarray) -> np.ndarray:
    return magnetisation_squared(states) ** 2


def magnetisation_along(states: np.ndarray, axis: int) -> np.ndarray:
    """One component of Σ Sᵢ/spins, with its sign."""
    return states[:, :, axis].mean(axis=1)


class SpinStates(VectorStates):
    """Spins that move by dS = ψ × S. The strong error is the Euclidean distance over all of them."""

    state_dims = ("spin", "component")

    @cached_property
    def packing(self) -> Packing:
        return Vectors(Algebra("su", 2, len(self.initial)))

    @property
    def metric(self) -> float:
        return 1.0

    def spectrum(self, states: np.ndarray) -> np.ndarray:
        half = 0.5 * _lengths(states)
        return np.stack([-half, half], axis=-1)

    def _moved(self, states: np.ndarray) -> np.ndarray:
        entries = np.arange(1.0, states.size + 1).reshape(states.shape)
        moved = np.sin(entries**2 % 1_000_003)  # the sine of a huge number is slow
        return moved * (_lengths(states) / _lengths(moved))[..., None]

    @property
    def named_observables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {
            "magnetisation": magnetisation,
            "magnetisation-squared": magnetisation_squared,
            "magnetisation-fourth": magnetisation_fourth,
            **{f"magnetisation-{axis}": partial(magnetisation_along, axis=k) for k, axis in enumerate("xyz")},
        }
