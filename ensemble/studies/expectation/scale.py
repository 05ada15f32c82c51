"""The units in which an expectation's plan counts: each entry has its own, so that one goal serves for all."""

import math
from collections.abc import Mapping

import numpy as np

from ...geometry.scales import exponent_of
from ...observables.layout import Layout
from ..tolerances import Tolerance, tolerance_of

_UNHEEDED = 2.0**30  # the tolerance of a share that only goes along with a passage


def entry_tolerances(layout: Layout, tolerance: Tolerance) -> np.ndarray:
    """[entry]. The two parts of a complex number share its tolerance."""
    return layout.per_entry(
        tolerance_of(tolerance, name) / math.sqrt(1 + form.is_complex) if name in layout.names else _UNHEEDED
        for name, form in layout.forms.items()
    )


class Scale:
    """Each entry is counted in units of 2**exponent / weight, in which its tolerance is that of all others.

    Values have quantities along their last axis: all entries, at one time after another.
    """

    def __init__(self, layout: Layout, tolerance: Tolerance) -> None:
        self.tolerances = entry_tolerances(layout, tolerance)
        reference = min(tolerance.values()) if isinstance(tolerance, Mapping) else tolerance
        (fraction, power), (fractions, powers) = math.frexp(reference), np.frexp(self.tolerances)
        unit = int(exponent_of(reference))
        self._exponent, self._weight = unit + powers.astype(np.int64) - power, fraction / fractions
        #: For the standard error and the bias alike.
        self.enough = math.ldexp(reference, -unit) / math.sqrt(2)

    def _tiled(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = values.shape[-1] // len(self._weight)
        return np.tile(self._exponent, times), np.tile(self._weight, times)

    def counted(self, values: np.ndarray, exponent: np.ndarray | int = 0, power: int = 1) -> np.ndarray:
        """From values in units of 2**exponent. A variance has the `power` 2."""
        own, weight = self._tiled(values)
        with np.errstate(over="ignore"):
            return np.ldexp(values, power * (exponent - own)) * weight**power

    def plain(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Back in the observables' own units."""
        own, weight = self._tiled(values)
        with np.errstate(over="ignore"):
            return np.ldexp(values / weight**power, power * own)
