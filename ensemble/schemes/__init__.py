"""One step: a file for each scheme, in NumPy and on lanes."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from ..errors import InputError
from ..stepping.scheme import Psi, Scheme
from ..validation import checks
from .composed import COMPOSED
from .energy_midpoint import ENERGY_MIDPOINT
from .heun import HEUN
from .lie_heun import LIE_HEUN
from .midpoint import MIDPOINT
from .own import own_scheme

BUILT_IN = {scheme.name: scheme for scheme in (MIDPOINT, ENERGY_MIDPOINT, COMPOSED, HEUN, LIE_HEUN)}

#: A scheme as users give it: a name, or a function step(X, psi, dt, dW), which may take `signs` too.
SchemeLike: TypeAlias = (
    Literal["midpoint", "energy-midpoint", "composed-midpoint", "heun", "lie-heun"]
    | Callable[[np.ndarray, Psi, float, np.ndarray], np.ndarray]
    | Callable[[np.ndarray, Psi, float, np.ndarray, np.ndarray], np.ndarray]
)


def scheme_of(given: object, name: str = "scheme") -> Scheme:
    if callable(given):
        return own_scheme(given)
    if not isinstance(given, str):
        raise InputError(f"{name} must be a name or a function step(X, psi, dt, dW), not {checks.shown(given)}.")
    return BUILT_IN[checks.choice(name, given, BUILT_IN)]
