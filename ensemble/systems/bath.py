"""The heat bath of damping λ and temperature kT, under which a state's law tends to exp(−H₀/kT) on its orbit.

    spins      ψ += −λ S × ∇H₀ dt + √(2λkT) ΔW
    matrices   Ψ += −λ [X, ∇H₀] dt + √(2λkT) Σₐ Eₐ ΔWₐ

It has one noise for each copy and coordinate, in that order and after the system's own.
"""

import math
from typing import NamedTuple

from ..errors import InputError
from ..validation import checks


class Bath(NamedTuple):
    damping: float
    temperature: float

    @property
    def noisy(self) -> bool:
        return self.damping > 0 and self.temperature > 0

    @property
    def amplitude(self) -> float:
        """√(2λkT)"""
        return math.sqrt(2 * self.damping) * math.sqrt(self.temperature)

    def noises(self, coordinates: int) -> int:
        """The Brownian motions that it adds to a state of so many coordinates in all."""
        return coordinates if self.noisy else 0


def checked_bath(damping: object, temperature: object) -> dict[str, float]:
    """The fields `damping` and `temperature`."""
    values = {"damping": checks.real("damping", damping), "temperature": checks.real("temperature", temperature)}
    for name, value in values.items():
        if value < 0:
            raise InputError(f"{name} cannot be negative, but is {value:g}.")
    return {name: abs(value) for name, value in values.items()}  # −0.0 is the same system as 0.0
