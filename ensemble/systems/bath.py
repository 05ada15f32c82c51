"""The heat bath of damping λ and temperature kT, under which a state's law tends to exp(−H₀/kT) on its orbit.

    spins      ψ += −λ S × ∇H₀ dt + √(2λkT) ΔW
    matrices   Ψ += −λ [X, ∇H₀] dt + √(2λkT) Σₐ Eₐ ΔWₐ

It has one noise for each copy and coordinate, in that order and after the system's own.
"""

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..validation import checks
from .time.inputs import Inputs, OfTime
from .time.varying import Varying

NAMES = ("damping", "temperature")


class Bath(NamedTuple):
    damping: float | Varying
    temperature: float | Varying

    @classmethod
    def of(cls, damping: float | OfTime, temperature: float | OfTime, inputs: Inputs) -> "Bath":
        """From a system's arguments, and its inputs."""
        for name in inputs.keys() & NAMES:
            if (example := inputs[name].example).ndim or np.iscomplexobj(example):
                raise InputError(f"{name} must be one real number at each time, not {checks.shown(example)}.")
        given = zip(NAMES, (damping, temperature), strict=True)
        return cls(*(inputs[name] if callable(value) else value for name, value in given))

    @property
    def damped(self) -> bool:
        return _ever_positive(self.damping)

    @property
    def noisy(self) -> bool:
        return self.damped and _ever_positive(self.temperature)

    def noises(self, coordinates: int) -> int:
        """The Brownian motions that it adds to a state of so many coordinates in all."""
        return coordinates if self.noisy else 0

    def at(self, t: float, inputs: Inputs) -> tuple[float, float]:
        """λ and the noise's amplitude √(2λkT)."""
        damping, temperature = (
            float(inputs.value(name, t)) if isinstance(value, Varying) else value
            for name, value in zip(NAMES, self, strict=True)
        )
        return damping, math.sqrt(2 * damping) * math.sqrt(temperature)


def _ever_positive(value: float | Varying) -> bool:
    return not value.vanishes if isinstance(value, Varying) else value > 0


def checked_bath(damping: object, temperature: object) -> dict[str, object]:
    """The fields `damping` and `temperature`. What changes with time is checked among the system's `Inputs`."""
    fields = dict(zip(NAMES, (damping, temperature), strict=True))
    for name, given in fields.items():
        if not callable(given):
            if (value := checks.real(name, given)) < 0:
                raise InputError(f"{name} cannot be negative, but is {value:g}.")
            fields[name] = abs(value)  # −0.0 is the same system as 0.0
    return fields
