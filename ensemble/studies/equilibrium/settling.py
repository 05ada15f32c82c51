"""Whether paths have forgotten their starts, judged on the finest level, for each entry and for its square.

The octave before the burn-in's end must already look like the later times. What is left of the start after the
burn-in is then far below what this test can see, and so below the error bars.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy.special

from .estimates import long_run_variance
from .population import ByOctave
from .sums import Columns

_FALSE_ALARMS = 1e-3  # the chance that settled paths fail one of the tests
_TESTS = 5
_CORRELATION_TIMES = 20  # that a path must last after its burn-in
_FROZEN = 0.9  # the correlation between the two halves of a path that is not seen to mix at all


class Doubt(NamedTuple):
    """What was seen: two `values` that should agree, or the range of the paths' own averages."""

    kind: Literal["groups", "paths", "drift"]
    entry: int
    of_spread: bool  # whether the values are mean squares about the entry's mean
    values: tuple[float, float]
    frozen: bool  # whether longer paths promise nothing


def critical_ratio(sets: int, chance: float) -> float:
    """The ratio to its standard error that an estimate from so many sets passes with this chance."""
    return -float(scipy.special.stdtrit(sets - 2, chance / 2))


def _ratio(difference: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(difference) / np.sqrt(variance))


def _change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return _ratio((after - before).mean(axis=0), (after - before).var(axis=0, ddof=1) / len(after))


def _between_groups(values: np.ndarray) -> np.ndarray:
    even, odd = values[::2], values[1::2]
    return _ratio(even.mean(axis=0) - odd.mean(axis=0), (even.var(0, ddof=1) + odd.var(0, ddof=1)) / len(even))


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    a, b = first - first.mean(axis=0), second - second.mean(axis=0)
    return np.nan_to_num((a * b).sum(axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0))


def _persistence(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A correlation over its standard error. It is of ranks, or one long excursion of one path would decide it."""
    from scipy.stats import rankdata

    ranks = (rankdata(values, axis=0) for values in (first, second))
    r = np.clip(_correlation(*ranks), 0, 1)
    return r * np.sqrt((len(first) - 2) / (1 - r * r))


class Settling:
    """Arrays are [set, entry], with the entries' centred squares after the entries."""

    def __init__(self, columns: Columns, sums: ByOctave, burn_in: int, length: int, rounding: np.ndarray) -> None:
        """Entries that vary by no more than `rounding` are constant, and are not judged."""
        finest = {octave: own[:, -1] for octave, own in sums.items()}
        later = [octave for octave in finest if octave >= burn_in]
        middle = min(later[1:], key=lambda octave: abs(2 * octave - burn_in - length))
        first, second = (
            np.sum([finest[k] for k in later if (k < middle) == half], axis=0) for half in (True, False)
        )
        self._mean, square = columns.powers((first + second).sum(axis=0))
        variance = square - self._mean**2
        self.varies = variance > rounding**2 + 1e-12 * square

        def averages(own: np.ndarray) -> np.ndarray:
            mean, square = columns.powers(own)
            return np.hstack([mean, square - 2 * mean * self._mean + self._mean**2])

        self._early, self._first, self._second = map(averages, (finest[burn_in // 2], first, second))
        self._late = averages(first + second)
        self._too_slow = long_run_variance(columns, first + second) / (2 * variance) > (
            (length - burn_in) / _CORRELATION_TIMES
        )

    def doubt(self) -> Doubt | None:
        """The gravest, or None if the paths have settled."""
        return max(self._doubts(), key=lambda doubt: doubt.frozen, default=None)

    def _doubts(self) -> Iterator[Doubt]:
        early, late, sets, entries = self._early, self._late, len(self._late), len(self._mean)
        critical = critical_ratio(sets, _FALSE_ALARMS / (_TESTS * late.shape[1]))
        halves, since_early = _change(self._first, self._second), _change(early, late)
        frozen = (_correlation(self._first, self._second) > _FROZEN) & (
            np.maximum(halves, since_early) <= critical
        )
        persistence = _persistence(self._first, self._second)
        persistence[:entries][self._too_slow] = np.inf
        tests: list[tuple[Literal["groups", "paths", "drift"], np.ndarray, np.ndarray, np.ndarray]] = [
            ("groups", _between_groups(late), late[::2], late[1::2]),
            ("drift", halves, self._first, self._second),
            ("paths", persistence, late.min(axis=0)[None], late.max(axis=0)[None]),
            ("drift", since_early, early, late),
            ("groups", _between_groups(early), early[::2], early[1::2]),
        ]
        for kind, ratio, one, other in tests:
            if (failing := np.tile(self.varies, 2) & (ratio > critical)).any():
                k = int(np.argmax(failing.astype(int) + (failing & frozen)))
                values = float(one[:, k].mean()), float(other[:, k].mean())
                yield Doubt(kind, k % entries, k >= entries, values, bool(frozen[k]))
