"""What a path accumulates for an average and for a passage, written once for NumPy and for lanes.

Between two steps at the distances d and d′ from a level, a path has touched it with the chance of a Brownian
bridge, exp(−2 d d′/σ²dt), where σ² = Σₖ (df along noise k)². A path's weight is its chance of not having passed.
Without that, passages come too late by a bias of order √h.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..simd.lanes import Number

#: The rows of an average: the integral so far, and the last value.
INTEGRAL, LAST = AVERAGE_ROWS = range(2)
#: The rows of a passage: ±1 for the side on which f − level starts; the last distance from the level; a recent
#: square of its change in a step; the weight; the threshold; the share that is still `WAITING`; and the integral
#: of the time over the share that has passed. Then the least distance so far, which is negative beyond the
#: level, and how near the path may have come between two steps and turned back, before it passed.
SIDE, DISTANCE, CHANGE, WEIGHT, THRESHOLD, WAITING, PASSED_AT, LEAST, NEAR_MISS = PASSAGE_ROWS = range(9)

_FADING = 0.9  # of `CHANGE` in a step
_FAR = 24.0  # with d d′ above so many times `CHANGE`, a touch is out of the question, and σ is not computed


class Operations(NamedTuple):
    where: Callable[[Number, Number, Number], Number]
    maximum: Callable[[Number, Number], Number]
    exp: Callable[[Number], Number]


def add_to_average(rows: Number, value: Number, dt: Number) -> None:
    rows[INTEGRAL] += 0.5 * dt * (rows[LAST] + value)
    rows[LAST] = value


def approach(rows: Number, excess: Number, operations: Operations) -> tuple[Number, Number]:
    """Note the new f − level. Returns the distance before, and where the level is near enough for `touch`."""
    before, distance = rows[DISTANCE] + 0.0, rows[SIDE] * excess
    rows[DISTANCE] = distance
    rows[CHANGE] = change = operations.maximum((distance - before) * (distance - before), _FADING * rows[CHANGE])
    _note_margins(rows, before, operations)
    return before, ~(before * distance > _FAR * change) & (rows[WAITING] > 0.0)


def _note_margins(rows: Number, before: Number, operations: Operations) -> None:
    """A parabola dips between its steps by less than a quarter of the change that follows."""
    where, distance = operations.where, rows[DISTANCE]
    dip = before - 0.25 * (distance - before)
    nearer = (distance > before) & (rows[WAITING] > 0.0) & (dip < rows[NEAR_MISS])
    rows[NEAR_MISS] = where(nearer, dip, rows[NEAR_MISS])
    rows[LEAST] = where(distance < rows[LEAST], distance, rows[LEAST])


def touch(
    rows: Number, before: Number, near: Number, variance: Number, start: Number, dt: Number, operations: Operations
) -> None:
    """Let those that are `near` pass in the step from the time `start`, where f has the `variance` σ² a unit time.

    A path with a threshold, which is uniform, passes whole once its weight falls below that. One without passes
    share by share.
    """
    where, maximum, exp = operations
    distance, weight, waiting = rows[DISTANCE], rows[WEIGHT], rows[WAITING]
    chance = exp(maximum(-2.0 * before * distance / (variance * dt), -50.0))
    rows[WEIGHT] = weight = where(near, where(distance > 0.0, weight * (1.0 - chance), 0.0), weight)
    left = where(rows[THRESHOLD] > 0.0, where(weight > rows[THRESHOLD], 1.0, 0.0), weight)
    time = start + dt * before / (before + abs(distance))
    rows[PASSED_AT] += where(near, (waiting - left) * time, 0.0)
    rows[WAITING] = left
