"""The array observables of an ensemble of paths: each block reduces its own, and the driver merges them in order.

The bits of a mean follow from the order of its sum. So with arrays, the chains are cut by the samples' numbers
alone, whatever `samples` and `t_end` are, and each saved time takes them from the first to the last.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...observables.collection import Observables
from ...observables.layout import Layout, sister_name
from ..base import Record
from ..estimation.blocks import power_of_two
from ..estimation.moments import Moments

_BATCH_ENTRIES = 2**20  # that are observed at once
_WINDOW_ENTRIES, _WINDOW = 2**16, 64  # small batches take up to so many saves together
_PREFIX = "arrays_"  # of their entries in a record


class Spread(NamedTuple):
    """Of so many paths. The arrays are [save, entry]."""

    paths: Any  # a number, or a column of them
    mean: np.ndarray
    root: np.ndarray  # of the sum of squared deviations, which itself may be no double

    @classmethod
    def of(cls, values: np.ndarray) -> "Spread":
        """From values[path, save, entry]."""
        moments = Moments.of(values.reshape(len(values), values.shape[1] * values.shape[2]).T[:, None])
        mean, root = (np.ldexp(x, moments.exponent) for x in (moments.mean, np.sqrt(moments.squares)))
        return cls(len(values), mean.reshape(values.shape[1:]), root.reshape(values.shape[1:]))

    def merged(self, other: "Spread") -> "Spread":
        paths, change = self.paths + other.paths, other.mean - self.mean
        share = other.paths / np.maximum(paths, 1)
        root = np.hypot(np.hypot(self.root, other.root), change * np.sqrt(self.paths * share))
        return Spread(paths, self.mean + change * share, root)


class Saves(NamedTuple):
    """What a block saves of its paths: [sample, save, …], at the `times` from the place `first` on."""

    samples: range
    first: int
    times: np.ndarray
    states: np.ndarray
    accumulated: np.ndarray
    alive: np.ndarray


def _windows(saves: Saves, longest: int) -> Iterator[range]:
    """Fixed ranges of places that cover the saves. They start short, so that a short run wastes little."""

    def window(place: int) -> range:
        length = min(longest, power_of_two(place))
        return range(place - place % length, place - place % length + length)

    return (found for found, _ in itertools.groupby(range(saves.first, saves.first + len(saves.times)), window))


def _observed(observed: Observables, saves: Saves, rows: range, window: range) -> np.ndarray:
    """[sample, save, entry] of these rows, at the window's saves that the block has. It is NaN where not alive.

    The function is given the whole window, filled up with copies: the last bits of a product of matrices depend on
    the size of its batch, and must not depend on where a block ends.
    """
    places = np.arange(window.start, window.stop) - saves.first
    present = (places >= 0) & (places < len(saves.times))
    row, save = np.broadcast_arrays(np.array(rows)[:, None], places * present)
    alive = saves.alive[row, save] & present
    if not alive.any():
        return np.full((len(rows), present.sum(), observed.layout.array_entries), np.nan)
    row, save = (np.where(alive, index, index[alive][0]).ravel() for index in (row, save))
    states, accumulated = saves.states[row, save], saves.accumulated[row, save]
    values = observed.of_some(
        observed.layout.arrays, states, accumulated, saves.samples.start + row, saves.times[save]
    )
    return np.where(alive[:, present, None], values.T.reshape(*alive.shape, -1)[:, present], np.nan)


def observe(observed: Observables, saves: Saves, kept: np.ndarray, each: bool) -> tuple[Record, np.ndarray | None]:
    """The record of the `kept` paths' spread, and if `each` is asked for, all values [sample, save, entry]."""
    count, entries = len(saves.samples), observed.layout.array_entries
    at_once = power_of_two(_BATCH_ENTRIES / entries)
    longest = min(_WINDOW, power_of_two(_WINDOW_ENTRIES / (count * (entries + saves.states[0, 0].size))))
    values = np.empty((count if each else 0, len(saves.times), entries))

    def parts(window: range) -> Iterator[Spread]:
        for first in range(0, count, at_once):
            some = _observed(observed, saves, range(first, min(count, first + at_once)), window)
            if each:
                start = max(0, window.start - saves.first)
                values[first : first + at_once, start : start + some.shape[1]] = some
            yield Spread.of(some[kept[first : first + at_once]])

    spreads = [functools.reduce(Spread.merged, parts(window)) for window in _windows(saves, longest)]
    record = {"counts": np.array([saves.first, kept.sum()]), "mean": np.vstack([part.mean for part in spreads])}
    if kept.sum() > 1:
        record["root"] = np.vstack([part.root for part in spreads])
    return {_PREFIX + key: value for key, value in record.items()}, values if each else None


def without_spread(record: Record) -> Record:
    return {key: value for key, value in record.items() if not key.startswith(_PREFIX)}


def has_spread(record: Record) -> bool:
    return f"{_PREFIX}mean" in record


class Totals:
    """The spread of all paths at each of so many saves, from the blocks' records in any order."""

    def __init__(self, layout: Layout, saves: int) -> None:
        self._layout, self._saves = layout, saves
        #: By their first sample, the parts that wait for an earlier chain: their samples' end, and their places.
        self._waiting: dict[int, list[tuple[int, np.ndarray, Spread]]] = {}

    @functools.cached_property
    def _total(self) -> Spread:
        mean, root = np.zeros((2, self._saves, self._layout.count))
        return Spread(np.zeros((self._saves, 1), int), mean, root)

    @functools.cached_property
    def _next_sample(self) -> np.ndarray:
        return np.zeros(self._saves, int)

    @property
    def waiting_bytes(self) -> int:
        return sum(2 * part.mean.nbytes for parts in self._waiting.values() for *_, part in parts)

    def add(self, samples: range, record: Record) -> None:
        (first, paths), mean = record[f"{_PREFIX}counts"].tolist(), record[f"{_PREFIX}mean"]
        part = Spread(paths, mean, record.get(f"{_PREFIX}root", np.broadcast_to(0.0, mean.shape)))
        self._waiting.setdefault(samples.start, []).append((samples.stop, first + np.arange(len(mean)), part))
        start: int | None = samples.start
        while start in self._waiting:
            start = self._merge_due(start)

    def _merge_due(self, start: int) -> int | None:
        """Those parts of one chain whose turn it is. Returns where the next chain starts, if there were any."""
        total, after = self._total, None
        for stop, places, part in self._waiting.pop(start):
            due, later = self._next_sample[places] == start, self._next_sample[places] < start
            if due.any():
                at, after = places[due], stop
                before = Spread(total.paths[at], total.mean[at], total.root[at])
                merged = before.merged(Spread(part.paths, part.mean[due], part.root[due]))
                (total.paths[at], total.mean[at], total.root[at]), self._next_sample[at] = merged, stop
            if not later.all():  # the rest may have come twice: a closing block saves t_end again
                places, part = places[later], Spread(part.paths, part.mean[later], part.root[later])
            if len(places):
                self._waiting.setdefault(start, []).append((stop, places, part))
        return after

    def write(self, arrays: Mapping[str, Any]) -> None:
        layout, (paths, mean, root) = self._layout, self._total
        for first in range(0, self._saves, step := max(1, _BATCH_ENTRIES // layout.count)):
            at = slice(first, first + step)
            with np.errstate(all="ignore"):
                means, spreads = np.where(paths[at] > 0, mean[at], np.nan), root[at] / np.sqrt(paths[at] - 1)
            for name in layout.arrays:
                arrays[sister_name("observed_mean", name)][at] = layout.of_array(name, means)
                arrays[sister_name("observed_std", name)][at] = layout.of_array(name, spreads, join=np.hypot)
