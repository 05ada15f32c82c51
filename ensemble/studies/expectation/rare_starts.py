"""A look at many starts alone, which are far cheaper than paths, for a rare kind that a pilot would miss."""

import math
from typing import NamedTuple

import numpy as np

from ...observables.roughness import ROUNDING
from ...simd.blas import blas_threads
from ..estimation.moments import Moments
from ..sampled import Sampled

# So many starts for each tolerance in an observable's range. A kind that moves the mean by the tolerance is then
# expected four times, even if its values are 500 times that range.
_PER_TOLERANCE = 2000
_FEWEST, _MOST = 2**14, 2**18
_ENTRIES, _ENTRIES_AT_A_TIME = 2**22, 2**16  # large states get fewer starts


class RareStarts(NamedTuple):
    one_in: float  # so many starts carries the variance of some coordinate or observable: the largest kurtosis
    size: np.ndarray  # [entry]: its range over the starts, and over the orbits of the farthest ones


def _count(study: Sampled, tolerances: np.ndarray) -> int:
    if study.starts and study.starts.turn:
        return study.starts.turn
    wanted = min(_MOST, max(_FEWEST, float((_PER_TOLERANCE * study.observed.survey.reach / tolerances).max())))
    size = max(study.system.initial.size, study.observed.layout.array_entries // 4)
    return max(64, min(math.ceil(wanted), _ENTRIES // size))


def survey_starts(study: Sampled, tolerances: np.ndarray) -> RareStarts:
    """Coordinates count too, since a start may stand out long before an observable shows it."""
    system, observed, count = study.system, study.observed, _count(study, tolerances)
    at_a_time = max(16, _ENTRIES_AT_A_TIME // (system.initial.size + observed.count))
    total, extremes, farthest = Moments.of(np.empty((0, 1, 0))), np.empty((0, observed.count)), []
    with blas_threads(1):
        for first in range(0, count, at_a_time):
            states = np.array(study.starts_of(range(first, min(count, first + at_a_time))))
            columns, values = system.pack(states).T, np.nan_to_num(observed.values_or_nan(states))
            total = total.merged(Moments.of(np.concatenate([columns, values])[:, None]))
            extremes = np.vstack([extremes, values.T])
            extremes = np.array([extremes.min(axis=0), extremes.max(axis=0)])
            farthest.append(states[np.abs(columns - columns.mean(axis=1, keepdims=True)).max(axis=0).argmax()])
        probes = system.probes_from(np.array(farthest))[: max(16, _ENTRIES // observed.count)]
        extremes = np.vstack([extremes, observed.values_or_nan(probes).T])

    coordinates = system.packing.size
    mean, spread = (np.ldexp(x, total.exponent)[:, 0] for x in (total.mean, np.sqrt(total.squares / count)))
    scale = np.abs(mean) + spread
    scale = np.append(np.full(coordinates, scale[:coordinates].max()), scale[coordinates:] + observed.sensitivity)
    one_in = total.kurtosis[spread > ROUNDING * scale].max(initial=0)
    return RareStarts(float(one_in), np.nanmax(extremes, axis=0) - np.nanmin(extremes, axis=0))
