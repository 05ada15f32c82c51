"""Sampling a signal so closely that straight lines between the samples show its pulses and its jumps."""

from typing import NamedTuple

import numpy as np

from .signals import OfTimes, Signal

#: A change below this share of a signal's size may be rounding.
ROUNDING = 1e-11
_NEGLIGIBLE = 1e-4  # of its range
_EVEN, _FEWEST, _NUMBERS = 4096, 256, 2**22  # the samples at first, unless they would cost more numbers than that
_CLOSEST = 2.0**-50  # two times, relative to the last
_REFINEMENTS = 20  # each quarters an interval
_GOLDEN = (5**0.5 - 1) / 2


class Samples(NamedTuple):
    times: np.ndarray  # rising
    values: np.ndarray  # [time, column]

    def joined(self, signal: Signal, times: np.ndarray) -> "Samples":
        """With more times, less those at which the signal is not defined."""
        if not (len(times) and len(times := np.setdiff1d(times, self.times))):
            return self
        values = signal.values(times)
        known = np.isfinite(values).all(axis=1)
        times = np.append(self.times, times[known])
        values = np.concatenate([self.values.reshape(-1, values.shape[1]), values[known]])
        order = np.argsort(times, kind="stable")
        return Samples(times[order], values[order])

    @property
    def least_change(self) -> np.ndarray:
        """[column]: what is neither negligible nor rounding."""
        return np.maximum(_NEGLIGIBLE * np.ptp(self.values, axis=0), ROUNDING * np.abs(self.values).max(axis=0))


def uneven_times(start: float, end: float, count: int) -> np.ndarray:
    """One in each of so many equal intervals, at places with which no periodic signal keeps step."""
    k = np.arange(count)
    return start + (end - start) * (k + 0.2 + 0.6 * ((k + 1) ** 2 * _GOLDEN % 1)) / count


def sampled(signal: Signal, start: float, end: float) -> Samples:
    def within(times: np.ndarray) -> np.ndarray:
        return times[(times >= start) & (times <= end)]

    none, hints = Samples(np.zeros(0), np.zeros(0)), within(signal.hints)
    if signal.straight:
        return none.joined(signal, within(np.concatenate([[start, end], hints, np.nextafter(hints, -np.inf)])))
    count = int(np.clip(_NUMBERS // signal.cost, _FEWEST, _EVEN))
    even = np.concatenate([[start], uneven_times(start, end, count), [end]])
    with np.errstate(all="ignore"):
        marks = _switching_times(signal.switches, even, count // 8) if signal.switches else np.zeros(0)
        # Around the first few, times at every scale of distance show a pulse of any width.
        centres = np.concatenate([[start], _distinct(marks)[: count // 64], _distinct(hints)[: count // 128]])
        distances = (end - start) / count * 2.0 ** np.arange(2, -40, -1)
        around = centres[:, None] + np.append(distances, -distances)
        times = [even, hints[: 16 * count], marks, np.nextafter(marks, -np.inf), centres, around.ravel()]
        found = none.joined(signal, within(np.concatenate(times)))
        for _ in range(_REFINEMENTS):
            before, found = found, found.joined(signal, _where_steep(found, count // 16, end))
            if len(found.times) == len(before.times):
                break
    return found


def _distinct(times: np.ndarray) -> np.ndarray:
    """In the order given, without those that repeat an earlier one to ten digits."""
    return times[np.sort(np.unique(np.round(np.log(np.maximum(times, 1e-300)), 10), return_index=True)[1])]


def _switching_times(switches: OfTimes, times: np.ndarray, most: int) -> np.ndarray:
    """By bisection. Each switch has its first turn before any has its second."""
    states = switches(times)
    column, interval = np.nonzero((states[1:] != states[:-1]).T)
    turn = np.arange(len(column)) - np.searchsorted(column, column)
    chosen = np.argsort(turn, kind="stable")[:most]
    column, interval = column[chosen], interval[chosen]
    early, late, before = times[interval], times[interval + 1], states[interval, column]
    for _ in range(48 if len(chosen) else 0):
        middle = (early + late) / 2
        same = switches(middle)[np.arange(len(middle)), column] == before
        early, late = np.where(same, middle, early), np.where(same, late, middle)
    return late


def _where_steep(samples: Samples, most: int, end: float) -> np.ndarray:
    """Times within the intervals over which a column changes much, or far faster than on both sides."""
    if len(samples.times) < 2:
        return np.zeros(0)
    gaps, change = np.diff(samples.times), np.abs(np.diff(samples.values, axis=0))
    slope = np.pad(change / gaps[:, None], ((1, 1), (0, 0)))
    share = np.nan_to_num(change / np.ptp(samples.values, axis=0))
    steep = (share > 1 / 16) | (slope[1:-1] > 3 * np.maximum(slope[:-2], slope[2:]))
    steep &= (change > samples.least_change) & (gaps > _CLOSEST * end)[:, None]
    urgency = (share * steep).max(axis=1)
    chosen = np.argsort(-urgency, kind="stable")[: min(most, np.count_nonzero(urgency))]
    return (samples.times[chosen, None] + gaps[chosen, None] * np.arange(1, 4) / 4).ravel()
