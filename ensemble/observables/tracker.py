"""The observables along the path: their rows in a carry, how these start, and their step in NumPy."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..noise import streams
from ..noise.draws import normals
from ..paths.clipping import noise_moves
from ..simd.blas import blas_threads
from ..stepping.kernel import Accumulation
from ..systems.base import System
from . import accumulators, tracking_kernel
from .accumulators import (
    AVERAGE_ROWS,
    CHANGE,
    DISTANCE,
    INTEGRAL,
    LAST,
    LEAST,
    NEAR_MISS,
    PASSAGE_ROWS,
    PASSED_AT,
    SIDE,
    THRESHOLD,
    WAITING,
    WEIGHT,
)
from .along import AlongPath, Passage, Reached
from .functions import StateFunction

# fmax, since a path that stays at a distance without noise gives 0/0 only where it has already passed
_IN_NUMPY = accumulators.Operations(np.where, np.fmax, np.exp)
_NUDGE = 1e-5  # of the state's size, in a difference quotient
_MOST_NUMBERS = 2**22  # in the moves of all noises at one state
_SLOW_STEP = 2e-4  # nominal seconds; beside such a step, a call of Python costs little
_MARGIN = 3  # times the difference between two steps, within which a distance from a level is in doubt


class _Tracked(NamedTuple):
    along: AlongPath
    function: StateFunction
    rows: slice

    @property
    def level(self) -> float | None:
        return self.along.level if isinstance(self.along, Passage) else None

    def part_of(self, rows: np.ndarray) -> np.ndarray:
        """A view of its part of rows[row, path]. That of an average is [row, entry, path]."""
        if self.level is not None:
            return rows[self.rows]
        return rows[self.rows].reshape(self.function.form.count, len(AVERAGE_ROWS), rows.shape[1]).swapaxes(0, 1)

    def at(self, states: np.ndarray, t: float) -> np.ndarray:
        return self.function.entries(states, t) if self.level is None else self.function(states, t)


class Tracker:
    """It is compiled into the step if its functions can be recorded, and otherwise follows each step in NumPy."""

    def __init__(
        self,
        system: System,
        along: Mapping[str, tuple[AlongPath, StateFunction]],
        probes: np.ndarray,
        span: tuple[float, float],
        seed: int | None,
    ) -> None:
        self._system, self._t_start, self._seed, self._tracked, self.rows = system, span[0], seed, {}, 0
        for name, (kind, function) in along.items():
            count = len(PASSAGE_ROWS) if isinstance(kind, Passage) else len(AVERAGE_ROWS) * function.form.count
            self._tracked[name] = _Tracked(kind, function, slice(self.rows, self.rows + count))
            self.rows += count
        self._record, self._obstacle = None, ""
        wanted = [(own.function, own.level) for own in self._tracked.values()]
        try:
            with blas_threads(1):
                self._record = tracking_kernel.recorded(system, wanted, probes, span)
        except InputError as error:
            self._obstacle = str(error)
            sloped = any(level is not None and not function.is_whole for function, level in wanted)
            if sloped and system.noises * system.packing.size > _MOST_NUMBERS:
                raise InputError(
                    f"{error} A passage needs the function's gradient, and this system has too many noises to "
                    "take that from differences."
                ) from error

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._tracked)

    @property
    def _has_passages(self) -> bool:
        return any(own.level is not None for own in self._tracked.values())

    @property
    def compiled(self) -> bool:
        return self._record is not None

    @property
    def notes(self) -> list[str]:
        if self.compiled or (self._system.cost.step_seconds > _SLOW_STEP and not self._has_passages):
            return []
        return [f"Not compiled: observables along the path run in NumPy, which is far slower. {self._obstacle}"]

    @cached_property
    def accumulation(self) -> Accumulation:
        assert self._record is not None
        return tracking_kernel.accumulation(self._system, self._record)

    @property
    def flops(self) -> int:
        """Nominal, for a step. Not the record's length, which changes when a function is written another way."""
        return len(self._tracked) * 10 * self._system.packing.size

    def start(self, states: np.ndarray, samples: range | None) -> np.ndarray:
        """The accumulators [path, row] of these samples at their start. None is for paths that stay there."""
        from scipy.special import ndtr

        found, thresholds = np.zeros((self.rows, len(states))), np.zeros((len(self._tracked), len(states)))
        if self._seed is not None and samples is not None:
            # One for all passages of a path, so that a nearer level is never passed after a further one.
            thresholds[:] = ndtr(normals(self._seed, streams.PASSAGES, samples, 1))
        for own, threshold in zip(self._tracked.values(), thresholds, strict=True):
            with np.errstate(all="ignore"), blas_threads(1):
                rows, value = own.part_of(found), own.at(states, self._t_start)
            if own.level is None:
                rows[LAST] = value
                continue
            rows[SIDE], rows[DISTANCE] = np.sign(value - own.level), np.abs(value - own.level)
            rows[LEAST] = rows[NEAR_MISS] = rows[DISTANCE]
            rows[CHANGE], rows[THRESHOLD] = rows[DISTANCE] ** 2, threshold
            rows[WEIGHT] = rows[WAITING] = np.abs(rows[SIDE])
            rows[PASSED_AT] = (1 - rows[WAITING]) * self._t_start
        return found.T

    def value(self, name: str, accumulated: np.ndarray, t: ArrayLike) -> np.ndarray:
        """Of one observable, as [path] or [entry, path], from the accumulators [path, row] at the time t."""
        own = self._tracked[name]
        rows, duration = own.part_of(accumulated.T), np.subtract(t, self._t_start)
        if own.level is None:
            return np.where(duration > 0, rows[INTEGRAL] / duration, rows[LAST])
        if isinstance(own.along, Reached):
            return np.where(np.isfinite(rows[PASSED_AT]), 1 - rows[WAITING], np.nan)
        return rows[PASSED_AT] + rows[WAITING] * t

    def waiting(self, name: str, accumulated: np.ndarray) -> np.ndarray:
        """For a passage: the share of each path that has not passed. Of accumulators [path, time, row], too."""
        return accumulated.T[self._tracked[name].rows][WAITING]

    def undecided(self, name: str, coarse: np.ndarray, fine: np.ndarray, parted: np.ndarray) -> np.ndarray:
        """[path]: where a still finer step may decide a passage otherwise.

        From their accumulators [path, row] with a step and with half of it. How far they have gone beyond the
        level says nothing where the two have `parted`, nor with noise, where they may have stopped there.
        """
        own = self._tracked[name]
        theirs, rows = own.part_of(coarse.T), own.part_of(fine.T)
        doubt, waits = _MARGIN * np.abs(rows - theirs), rows[WAITING] > 0
        missed, grazed = rows[NEAR_MISS] < doubt[NEAR_MISS], np.abs(rows[LEAST]) < doubt[LEAST]
        grazed &= waits if self._system.noisy else waits | ~parted
        if isinstance(own.along, Reached):
            return grazed | (missed & waits)
        return missed | (grazed & (rows[DISTANCE] > rows[LEAST]))  # a time has no jump at a plain crossing

    def after_step(self, rows: np.ndarray, states: np.ndarray, start: float, dt: float, end: float) -> bool:
        """Bring the accumulators rows[row, path] up to the states at the step's `end`.

        Returns whether any path has more to report.
        """
        waits = False
        for own in self._tracked.values():
            mine, value = own.part_of(rows), own.at(states, end)
            if own.level is None:
                accumulators.add_to_average(mine, value, dt)
                waits = True
                continue
            before, near = accumulators.approach(mine, value - own.level, _IN_NUMPY)
            if near.any():
                variance = np.zeros(len(states))
                variance[near] = self._variance(own.function, states[near], end)
                accumulators.touch(mine, before, near, variance, start, dt, _IN_NUMPY)
            waits |= bool(mine[WAITING].any())
        return waits

    def _variance(self, function: StateFunction, states: np.ndarray, t: float) -> np.ndarray:
        """σ² = Σₖ (df along noise k)², by central differences."""
        system, found = self._system, np.zeros(len(states))
        if not system.noisy or function.is_whole:
            return found
        noises = system.noises
        at_a_time = max(1, _MOST_NUMBERS // 8 // (noises * system.packing.size))
        for first in range(0, len(states), at_a_time):
            some = np.repeat(states[first : first + at_a_time], noises, axis=0)
            kicks = np.tile(np.eye(noises), (len(some) // noises, 1))
            columns, moves = (
                system.pack(some),
                system.packing.pack(noise_moves(system, system.matrices(some), kicks, t)),
            )
            lengths = np.abs(moves).max(axis=1, keepdims=True)
            nudge = _NUDGE * np.where(
                columns.any(axis=1, keepdims=True), np.abs(columns).max(axis=1, keepdims=True), 1
            )
            move = nudge * moves / np.where(lengths > 0, lengths, 1)
            ahead, behind = (function(system.unpack(columns + sign * move), t) for sign in (1.0, -1.0))
            slopes = np.subtract(ahead, behind, dtype=float) / 2 * (lengths / nudge)[:, 0]
            found[first : first + at_a_time] = (slopes.reshape(-1, noises) ** 2).sum(axis=1)
        return found

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "accumulation"}
