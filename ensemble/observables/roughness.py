"""Whether an observable has jumps, kinks or flat stretches, judged from its values on the orbit.

Two nearby paths seldom lie on either side of a jump or a kink, so samples can look tame for long while the
rare ones that decide the error are still to come. Samples cannot tell that; a look at the function can.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..geometry.scales import exponent_of
from ..simd.blas import blas_threads
from ..systems.base import System

_POINTS, _CURVES, _ENTRIES = 513, 4, 2**21  # large states get fewer points, to stay within so many entries
_WINDOW, _SPIKE = 33, 1000  # a fourth difference so many times the median of those around it is no smooth one
ROUNDING = 1e-10


class Survey(NamedTuple):
    """Each field is [observable]."""

    rough: np.ndarray
    reach: np.ndarray  # the range of its values

    def exponent(self, sampled: np.ndarray, known: np.ndarray) -> np.ndarray:
        """log₂ of each observable's unit: as `sampled` where that is `known`, else from its reach."""
        return np.where(known, sampled, exponent_of(self.reach))

    def within(self, exponent: np.ndarray) -> np.ndarray:
        """The reach in units of 2**exponent, kept small enough to be raised to the fourth power."""
        with np.errstate(over="ignore"):
            return np.minimum(np.ldexp(self.reach, -exponent), 2.0**200)


def survey(
    system: System,
    probes: np.ndarray,
    functions: Sequence[Callable[[np.ndarray], np.ndarray]],
    smooth: Sequence[bool],
    sensitivity: np.ndarray,
) -> Survey:
    """`smooth` marks the functions that are known to be so. Rounding scales with `sensitivity`."""
    found = Survey(np.zeros(len(functions), bool), np.zeros(len(functions)))
    with blas_threads(1), np.errstate(all="ignore"):
        curves = [] if all(smooth) else _curves(system, probes)
        for k, function in enumerate(functions):
            probed = np.asarray(function(probes))
            lines = [] if smooth[k] else [np.asarray(function(curve), float) for curve in curves]
            values = np.concatenate([probed, *lines], dtype=float)
            values = values[np.isfinite(values)]
            size, found.reach[k] = np.abs(values).max(initial=0), np.ptp(values) if values.size else 0
            if smooth[k]:
                continue
            if probed.dtype == bool or not size:  # an event, though perhaps none that was met here
                found.rough[k], found.reach[k] = True, 1
            elif found.reach[k] > ROUNDING * max(size, sensitivity[k]):
                flat = len(np.unique(probed)) < 0.9 * len(probed)
                found.rough[k] = flat or any(_has_spike(line / size) for line in lines)
    return found


def _curves(system: System, probes: np.ndarray) -> list[np.ndarray]:
    """States along arcs of the orbit through the first probe: Cayley rotations about some of the others."""
    points = min(_POINTS, _ENTRIES // (_CURVES * system.initial.size))
    if points < 2 * _WINDOW or not probes.any():
        return []
    X, *axes = system.matrices(probes[: _CURVES + 1])
    X = X if X.any() else axes[-1]  # rest has no orbit
    algebra, identity, curves = system.packing.algebra, np.eye(X.shape[-1]), []
    for axis in axes:
        size = np.linalg.norm(algebra.turning_part(axis), 2, axis=(-2, -1)).max() or 1.0
        half = np.multiply.outer(np.linspace(-1, 1, points), axis / size)
        Q = np.linalg.solve(identity - half, identity + half)
        curves.append(system.unpack(system.packing.pack(Q @ X @ algebra.adjoint(Q))))
    return curves


def _has_spike(line: np.ndarray) -> bool:
    windows = sliding_window_view(np.abs(np.diff(line, 4)), _WINDOW)
    return bool((windows[:, _WINDOW // 2] > _SPIKE * np.median(windows, axis=1) + ROUNDING).any())
