"""The pulses of one sampled column, and what the steps of a grid miss at its edges, in any unit of time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .sampling import ROUNDING
from .signals import OfTimes

_DEPTHS = 2.0 ** -np.arange(1, 16)  # below a peak, as shares of its height
_SIDES = np.outer([-1, 1], 2 ** np.arange(5))  # widths from a centre
_MOST_PEAKS = 2048
_SHOULDER = 5  # a peak that widens so much from one depth to the next stands on something broader
_STANDING_OUT = 0.6  # of its height, above a cubic through the values beside it


class Features(NamedTuple):
    """Arrays over the features. Each acts as if the value at `peak` replaced that at `base` for its width."""

    time: np.ndarray
    width: np.ndarray
    peak: np.ndarray  # a time
    base: np.ndarray  # a time

    def where(self, chosen: np.ndarray) -> "Features":
        return Features(*(part[chosen] for part in self))


NONE = Features(*np.zeros((4, 0)))


def _turning_points(values: np.ndarray, least: float) -> np.ndarray:
    """The places of maxima and minima in turn, the ends included, which differ by more than `least`."""
    moving = np.flatnonzero(change := np.diff(values))
    rising = change[moving] > 0
    places = np.concatenate([[0], moving[1:][rising[1:] != rising[:-1]], [len(values) - 1]])
    if (np.abs(np.diff(levels := values[places])) > least).all():
        return places
    kept, last, direction = [0], float(levels[0]), 0.0
    for k, level in enumerate(levels.tolist()):
        if (level - last) * direction > 0:
            kept[-1], last = k, level
        elif abs(level - last) > least:
            kept.append(k)
            last, direction = level, 1.0 if level > last else -1.0
    return places[kept]


def pulses(times: np.ndarray, values: np.ndarray, least: float, at: OfTimes) -> Features:
    """Each peak or dip higher than `least`, with its full width at half its height. `at` gives further values."""
    if len(turns := _turning_points(values, least)) < 2:
        return NONE
    swings = np.diff(values[turns])
    at_turns = np.append(0, np.cumsum(np.abs(swings)))
    # The distance that the value has travelled. Its inverse gives the times on both flanks of every peak.
    flank = np.minimum(np.searchsorted(turns, np.arange(len(times)), side="right"), len(swings)) - 1
    travelled = np.maximum.accumulate(at_turns[flank] + np.sign(swings[flank]) * (values - values[turns[flank]]))
    heights = np.minimum(np.abs(np.append(swings, np.inf)), np.abs(np.append(np.inf, swings)))
    directions = np.sign(np.append(-swings[0], swings))
    if len(turns) > 2 * _MOST_PEAKS:  # as in a measured series: the narrowest and the highest stand for all
        left, right = (np.interp(at_turns + side * heights / 2, travelled, times) for side in (-1, 1))
        best = (np.argsort(key, kind="stable")[:_MOST_PEAKS] for key in (right - left, -heights))
        chosen = np.unique(np.concatenate([[0, len(turns) - 1], *best]))
        turns, at_turns, heights, directions = (part[chosen] for part in (turns, at_turns, heights, directions))
    depths = heights[:, None] * _DEPTHS
    left, right = (np.interp(at_turns[:, None] + side * depths, travelled, times) for side in (-1, 1))
    # A narrow pulse may stand on a broad one. It is then measured at half the depth at which that begins.
    with np.errstate(all="ignore"):
        widening = (right - left)[:, :-1] / (right - left)[:, 1:]
    shoulder = (widening[:, :-1] > np.maximum(_SHOULDER, 2 * widening[:, 1:])) & (depths[:, 1:-1] > least)
    deepest = np.where(shoulder.any(axis=1), len(_DEPTHS) - 1 - shoulder[:, ::-1].argmax(axis=1), 0)
    left, right, depth = (part[np.arange(len(turns)), deepest] for part in (left, right, depths))
    centre, width = (left + right) / 2, right - left

    def beside(widths: np.ndarray) -> np.ndarray:
        """The values [place, peak] at so many widths from each centre."""
        wanted = np.clip(centre + widths * width, times[0], times[-1])
        found = at(wanted.ravel()).reshape(wanted.shape)
        return np.where(np.isfinite(found), found, np.interp(wanted, times, values))

    # Sparse samples of a signal have false peaks, so each is tried on the signal itself. It must level off.
    drops = directions * (values[turns] - beside(_SIDES.reshape(-1, 1)))
    drops = drops.reshape(*_SIDES.shape, -1)  # [side, distance, peak]
    near, far = drops[:, 0].min(axis=0), drops[:, :3].max(axis=1).min(axis=0)
    with np.errstate(all="ignore"):
        background = _cubic(beside, (times[0] - centre) / width, (times[-1] - centre) / width)
    real = (near > far / 2) & ~(np.abs(values[turns] - background) < _STANDING_OUT * 2 * depth)
    # At an end of the span every signal has an extreme, with one flank. A pulse levels off within the span.
    for k, flank in ((0, drops[1]), (-1, drops[0])):
        real[k] = 5 * width[k] < times[-1] - times[0] and np.ptp(flank[2:, k]) < 0.4 * depth[k]
    base = np.clip(centre + width * np.where(drops[0, 0] > drops[1, 0], -1, 1), times[0], times[-1])
    return Features(centre, width, times[turns], base).where(real & (width > 0))


def _cubic(beside: Callable[[np.ndarray], np.ndarray], first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """At each centre, the cubic through four values beside it. A smooth signal's small wiggles follow that.

    The span lies between `first` and `last` widths from the centre. Where that leaves no room, this is NaN.
    """
    outer = [np.where(first <= -2, -2, 3), np.where(last >= 2, 2, -3)]
    nodes = np.array([*outer, np.fmax(first, -1), np.fmin(last, 1)])
    others = [np.delete(nodes, k, axis=0) for k in range(4)]
    weights = [np.prod(other / (other - node), axis=0) for node, other in zip(nodes, others, strict=True)]
    return np.where((first <= -2) | (last >= 2), (np.array(weights) * beside(nodes)).sum(axis=0), np.nan)


def missed_edges(times: np.ndarray, values: np.ndarray, h: float) -> Features:
    """For each step of length h in which the value changes abruptly, what its middle misses of the integral.

    For a jump, the width is its distance from the grid. Finer grids can all miss the same, and so agree.
    """
    gaps, change = np.diff(times), np.abs(np.diff(values))
    travelled, middles = np.append(0, np.cumsum(change)), times[:-1] + gaps / 2
    nearby = np.interp(middles + h, times, travelled) - np.interp(middles - h, times, travelled)
    abrupt = np.flatnonzero((change * h > 1.25 * nearby * gaps) & (change > ROUNDING * np.abs(values).max()))
    if not len(abrupt):
        return NONE
    steps = np.unique(np.floor(np.append(times[abrupt], times[abrupt + 1]) / h))
    steps = steps[(steps + 0.5) * h < times[-1]]
    # The samples, with the ends of those steps among them.
    every = np.union1d(times, np.append(steps, steps + 1) * h)
    level, bounds = np.interp(every, times, values), np.searchsorted(every, np.array([steps, steps + 1]) * h)
    integral = np.append(0, np.cumsum(np.diff(every) * (level[1:] + level[:-1]) / 2))
    missed = np.abs(np.diff(integral[bounds], axis=0)[0] - h * np.interp((steps + 0.5) * h, times, values))
    counts = bounds[1] - bounds[0] + 1
    starts = np.cumsum(counts) - counts
    places = np.arange(counts.sum()) + np.repeat(bounds[0] - starts, counts)  # those of each step in turn
    places = places[np.lexsort((level[places], np.repeat(starts, counts)))]
    low, high = places[starts], places[starts + counts - 1]
    height = level[high] - level[low]
    found = Features((steps + 0.5) * h, missed / np.where(height > 0, height, np.inf), every[high], every[low])
    return found.where(found.width > 2.0**-44 * times[-1])
