"""The states of a `Hamiltonian` on a semidirect product."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import Symbols
from ...errors import InputError
from ...geometry import packings
from ...geometry.algebras import Algebra
from ...geometry.momenta import MomentumStates, TopStates
from ...validation import checks
from ..arguments import checked_top
from .spaces import Space, symbolic_matrices

_SCALES = (4.0 ** np.arange(-80, 81)).tolist()  # that a momentum may have, in any system of units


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
        parts = (symbolic_matrices(self.packing.base, part) for part in y.reshape(2, -1).view(Symbols))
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
