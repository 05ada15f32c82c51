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
from ..validation.functions import generic
from .forms import Form

_POINTS, _CURVES, _ENTRIES = 513, 4, 2**21  # large states get fewer points, to stay within so many entries
_WINDOW, _SPIKE = 33, 1000  # a fourth difference so many times the median of those around it is no smooth one
_EXAMINED = 128  # entries of an array
ROUNDING = 1e-10


class Survey(NamedTuple):
    """Each field is [entry]."""

    rough: np.ndarray
    reach: np.ndarray  # the range of its values

    def exponent(self, sampled: np.ndarray, known: np.ndarray) -> np.ndarray:
        """log₂ of each observable's unit: as `sampled` where that is `known`, else from its reach."""
        return np.where(known, sampled, exponent_of(self.reach))

    def within(self, exponent: np.ndarray) -> np.ndarray:
        """The reach in units of 2**exponent, kept small enough to be raised to the fourth power."""
        with np.errstate(over="ignore"):
            return np.minimum(np.ldexp(self.reach, -exponent), 2.0**200)


class Surveyed(NamedTuple):
    entries: Callable[[np.ndarray], np.ndarray]  # from states to [entry, state]
    form: Form
    smooth: bool  # whether it is known to be so
    sensitivity: np.ndarray  # [entry]: rounding scales with it


def survey(system: System, probes: np.ndarray, functions: Sequence[Surveyed]) -> Survey:
    with blas_threads(1), np.errstate(all="ignore"):
        curves = [] if all(function.smooth for function in functions) else _curves(system, probes)
        parts = [_survey_of(function, probes, [] if function.smooth else curves) for function in functions]
    nothing = Survey(np.zeros(0, bool), np.zeros(0))
    return Survey(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def _survey_of(function: Surveyed, probes: np.ndarray, curves: list[np.ndarray]) -> Survey:
    """Of a large array only some entries are examined. The others count as rough if any of those is."""
    form = function.form
    examined = np.sort(np.argsort(generic(form.count), kind="stable")[:_EXAMINED])
    low, high, lines, is_event = np.full(form.count, np.inf), np.full(form.count, -np.inf), [], False
    for states in (probes, *curves):
        kept = []
        for part in np.array_split(states, min(len(states), 1 + len(states) * form.count // _ENTRIES)):
            values = function.entries(part)
            is_event, values = values.dtype == bool, values.astype(float)
            low = np.minimum(low, values.min(axis=1, initial=np.inf, where=np.isfinite(values)))
            high = np.maximum(high, values.max(axis=1, initial=-np.inf, where=np.isfinite(values)))
            kept.append(values[examined])
        lines.append(np.hstack(kept))
    low, high = np.where(low <= high, [low, high], 0)
    reach, size = high - low, form.larger_part(np.maximum(-low, high))
    if function.smooth:
        return Survey(np.zeros(form.count, bool), reach)
    varies = reach > ROUNDING * np.maximum(size, function.sensitivity)
    shown = [
        varies[k]
        and (len(np.unique(probed)) < 0.9 * len(probed) or any(_has_spike(line / size[k]) for line in along))
        for k, probed, *along in zip(examined, *lines, strict=True)
    ]
    rough = varies & any(shown)
    rough[examined] = shown
    # What is zero may be an event that was not met here, unless it stands among smooth entries, as on a diagonal.
    event = is_event | ((size == 0) & (rough.any() or not varies.any()))
    return Survey(rough | event, np.where(event, 1.0 if is_event else size.max() or 1.0, reach))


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
