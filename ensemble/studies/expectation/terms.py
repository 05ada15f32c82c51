"""The terms of an expectation: the mean on a base level, and the differences between neighbouring levels.

Level k has steps of (t_end / times) / 2ᵏ. A quantity is one observable at one time, and times come first.
A path that fails raises nothing here. It is counted, and its level is then too coarse to be used.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...noise import lattice, streams
from ...paths import twins
from ...paths.control import Control
from ...paths.path import Noise, Paths, follow
from ...paths.steppers import Stepper
from ...stepping.solver import Grid
from ..estimation.blocks import Schedule, batches, power_of_two
from ..estimation.moments import Moments, Tally
from ..estimation.strata import PILOT, Difference, Pair, Term
from ..sampled import Sampled, raise_if_halted
from .driven import pulse_step
from .units import resolving_step, step_limit

_LATTICE_ENTRIES = 2**12  # times × the numbers in a state, at most
_SHORTEST = 4e-4  # nominal seconds of a block
_STORING = 1e-4  # and so many more for each mean of an array, to keep the store small
#: With so many means of arrays, there are also only a few blocks for each doubling of the samples.
WIDE, _FEW_BLOCKS = 1024, 4


def step_of(study: Sampled, times: int, level: int) -> float:
    return math.ldexp(study.t_end / times, -level)


def saved_times(study: Sampled, times: int) -> np.ndarray:
    """Those after the time 0."""
    return study.t_end * (np.arange(1, times + 1) / times)


def grid_of(study: Sampled, times: int, level: int) -> Grid:
    return study.grid_for(step_of(study, times, level))


def coarsest_level(study: Sampled, times: int) -> int:
    longest = step_limit(study.solver) if study.system.noisy else math.inf
    longest = min(longest, pulse_step(study))
    if not study.stepper().scheme.implicit:
        longest = min(longest, resolving_step(study))
    return max(0, math.frexp(study.t_end / times / longest)[1])


def draws_starts(study: Sampled) -> bool:
    """If so, the means at time 0 take samples too."""
    return study.starts is not None and not study.starts.turn


def _overhead(study: Sampled, states: int) -> float:
    """The nominal time to start a sample and to observe so many of its states."""
    size = study.system.packing.size
    start = 0.0 if study.starts is None else 1e-8 * size * (1 + 3 * draws_starts(study))
    observed = study.observed
    return start + states * size * 1e-9 * (1 + len(observed.names)) + states * 1e-8 * observed.layout.array_entries


class _Blocks(Schedule):
    """Blocks of cheap samples double in size, until their work outweighs the handling of a block."""

    def __init__(self, group: int, sample_seconds: float, array_means: int) -> None:
        super().__init__(group, sample_seconds)
        self._least = (_SHORTEST + _STORING * array_means) / sample_seconds
        self._wide = array_means >= WIDE

    def size(self, sample: int) -> int:
        least = max(self._least, min(max(PILOT, sample / _FEW_BLOCKS), self._cap) if self._wide else 0)
        return max(super().size(sample), power_of_two(min(max(sample, PILOT), least)))


def _observe(study: Sampled, saved: np.ndarray, kept: np.ndarray, first: int) -> np.ndarray:
    """From saved[group, time, path, value, lane], the values [path, quantity, sample] of the kept samples."""
    groups, times, paths, size, lanes = saved.shape
    if not len(kept):
        return np.empty((paths, times * study.observed.count, 0))
    # Samples run along the last axis throughout: NumPy is slow along an axis of three components.
    columns = saved.transpose(3, 2, 1, 0, 4).reshape(size, paths * times, groups * lanes)
    if len(kept) < groups * lanes:
        columns = columns.take(kept, axis=2)
    t = np.broadcast_to(saved_times(study, times)[:, None], (paths, times, len(kept)))
    values = study.observed.of_values(columns.reshape(size, -1).T, first + kept, t.ravel(), on_lanes=True)
    count = len(values)
    return (
        values.reshape(count, paths, times, len(kept))
        .transpose(1, 2, 0, 3)
        .reshape(paths, times * count, len(kept))
    )


def _on_one_grid(
    stepper: Stepper, grid: Grid, seed: int, stream: int, samples: range, paths: int, times: int, control: Control,
    dW: np.ndarray | None = None,
) -> Paths:  # fmt: skip
    """One or two `paths` of each sample, saved after each of `times` equal parts. dW is [step, noise, sample]."""
    noise = Noise(seed, stream, streams.of_base_signs(grid.h), None if dW is None else np.moveaxis(dW, -1, 0))
    stops = grid.steps // times * np.arange(times + 1)
    return follow(stepper, grid, noise, stepper.start(samples, paths, stream=stream), stops, control)


def _with_neighbours(study: Sampled, stepper: Stepper, run: Callable[[Stepper], Paths]) -> Paths:
    """A path's values are followed by those that it has in each of the study's neighbours."""
    own = run(stepper)
    if not study.neighbours:
        return own
    others = [run(other) for other in study.neighbouring_steppers()]
    saved = np.concatenate([paths.saved for paths in (own, *others)], axis=3)
    return Paths(saved, own.clips, np.max([paths.failed for paths in (own, *others)], axis=0))


class TimedPair(Pair):
    """A pair that is observed at every time after 0. Without noise it has no twins: one path on each level."""

    def __init__(self, study: Sampled, times: int, level: int) -> None:
        overhead = _overhead(study, times * (6 if study.system.noisy else 2))
        super().__init__(study, level, step_of(study, times, level), times, overhead)
        group = study.stepper().planned.group
        self.schedule = _Blocks(group, self.seconds, times * study.observed.layout.array_entries)

    def _steps(self, stepper: Stepper, fine: Grid) -> int:
        return super()._steps(stepper, fine) if stepper.noises else self.coarse.steps + fine.steps

    def _run(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Paths:
        return _with_neighbours(self._study, stepper, lambda own: self._run_one(own, forced, samples, control))

    def _run_one(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Paths:
        seed, stream = self._study.seed, streams.of_pair(self.fine.h, forced)
        if stepper.noises:
            return twins.run_twins(stepper, self.coarse, self.fine, seed, samples, forced, control, self.times)
        coarse, fine = (
            _on_one_grid(stepper, grid, seed, stream, samples, 1, self.times, control)
            for grid in (self.coarse, self.fine)
        )
        saved = np.concatenate([coarse.saved, fine.saved], axis=2)
        return Paths(saved, fine.clips, np.hstack([coarse.failed, fine.failed]))

    def _observe(
        self, stepper: Stepper, paths: Paths, kept: np.ndarray, first: int
    ) -> tuple[np.ndarray, np.ndarray]:
        values = _observe(self._study, paths.saved, kept, first)
        if not stepper.noises:
            return values[0], values[1]
        return values[twins.coarse_paths(stepper)].mean(axis=0), values[twins.FINE].mean(axis=0)


class Base(Term):
    """The mean on one level. A sample averages so many `paths`: one, a path and its opposite, or a lattice.

    In place of a pair's difference and fine mean, it gives the mean of the samples and that of their first paths.
    """

    _members = 1

    def __init__(self, study: Sampled, times: int, level: int, paths: int) -> None:
        self.paths, self._saves, grid = paths, times, grid_of(study, times, level)
        #: The paths of a lattice have starts of their own, and are numbered as samples are.
        self._points = lattice.POINTS if paths == lattice.POINTS else 1
        overhead = self._points * _overhead(study, paths // self._points * times)
        super().__init__(study, level, grid, paths * grid.steps, times + draws_starts(study), overhead)
        group = max(1, study.stepper().planned.group // self._points)
        self.schedule = _Blocks(group, self.seconds, times * study.observed.layout.array_entries)

    @property
    def fits_lattice(self) -> bool:
        system = self._study.system
        small = self._saves * (system.packing.size + self._study.observed.count) <= _LATTICE_ENTRIES
        return system.noisy and small and self.fine.steps * system.noises <= lattice.MAX_DRAWS

    @property
    def weights(self) -> tuple[float, float]:
        return self._study.random / self._points, 0.0

    def _batches(self, stepper: Stepper, samples: range, sample_bytes: int) -> Iterator[range]:
        if self._points == 1:
            return super()._batches(stepper, samples, sample_bytes // 4)
        increments = 24 * self.fine.steps * stepper.noises
        return batches(samples, 1, self._points * (sample_bytes // 6 + increments), stepper.compiled)

    def increments(self, samples: range) -> np.ndarray | None:
        """dW[step, noise, path] of lattices. Other samples draw theirs as they go."""
        study, (steps, h, *_) = self._study, self.fine
        if self._points == 1:
            return None
        return lattice.increments(study.seed, streams.of_shifts(h), samples, steps, study.system.noises, h)

    def run(self, stepper: Stepper, samples: range, control: Control) -> Paths:
        numbers, stream = (
            range(samples.start * self._points, samples.stop * self._points),
            streams.of_base(self.fine.h),
        )
        paths, dW = self.paths // self._points, self.increments(samples)

        def run(own: Stepper) -> Paths:
            return _on_one_grid(own, self.fine, self._study.seed, stream, numbers, paths, self._saves, control, dW)

        return _with_neighbours(self._study, stepper, run)

    def _batch(self, stepper: Stepper, forced: bool, samples: range, control: Control) -> Tally:
        study, paths, first = self._study, self.run(stepper, samples, control), samples.start * self._points
        raise_if_halted(control)
        count = 0 if paths.failed.any() else len(samples)
        kept = np.arange(count * self._points)
        values = _observe(study, paths.saved, kept, first)
        if draws_starts(study):
            states = study.starts_of(range(first, first + len(paths.clips)), streams.of_base(self.fine.h))
            starts = study.observed.at_start(states[: len(kept)], first + kept, on_lanes=True)
            values = np.concatenate([np.broadcast_to(starts, (len(values), *starts.shape)), values], axis=1)
        values = values.reshape(*values.shape[:2], count, self._points)
        moments = Moments.of(np.concatenate([values.mean(axis=(0, 3)), values[0, ..., 0]])[:, None])
        return Tally(len(samples), len(samples) - count, np.array([paths.clips.sum()], np.int64), (moments,))

    def difference(self, ordinary: Tally, forced: Tally, exponent: np.ndarray) -> Difference:
        moments = ordinary.moments[0].in_units(np.tile(exponent, 2)[:, None])
        variance, only = moments.covariance_of_mean(self._study.random)[:, 0, 0], np.array([[1.0], [0.0]])
        return Difference(moments.average[:, 0], only * variance, only * moments.kurtosis[:, 0])
