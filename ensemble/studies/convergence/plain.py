"""The plain estimator: every sample runs every level along its own path."""

import functools
from collections.abc import Collection

import numpy as np
import xarray as xr

from ...geometry.scales import exponent_of
from ...paths import ladder as paths
from ...paths.clipping import mean_square_effect
from ...paths.control import Control
from ...paths.path import failure
from ...paths.steppers import Stepper
from ..base import Block, Plan, PlanStatus, Record
from ..estimation.blocks import BlockMerger, Repeats, Schedule, batches
from ..estimation.moments import Moments, Tally, common_exponent
from ..estimation.rarity import HANDFUL, allowing_for_unseen, support
from ..sampled import raise_if_halted
from ..variables import variable
from .ladder import Ladder
from .rungs import Estimate, Reference, ladder_dataset

_SQUARABLE = 2.0**450  # beyond states of this size, or its inverse, a squared distance may be no double


def _tally(samples: int, clips: np.ndarray, values: np.ndarray, gaps: np.ndarray) -> Tally:
    """From the kept samples' clips[sample, level], values[observable, level, sample] and gaps."""
    values[:, :-1] -= values[:, -1:]
    comparisons, rungs, kept = gaps.shape
    watched = gaps[:-1].reshape((comparisons - 1) * rungs, 1, kept)
    moments = Moments.of(values), Moments.of(gaps[-1:]), Moments.of(watched)
    return Tally(samples, samples - kept, clips.sum(axis=0).astype(np.int64), moments)


def _batch(ladder: Ladder, steppers: tuple[Stepper, Stepper], samples: range, control: Control) -> Tally:
    study, grids, levels = ladder.study, ladder.grids, (*ladder.levels, ladder.reference)
    final, gaps, clips, failed = paths.run_ladder(steppers[0], grids, study.seed, samples, control, steppers[1])
    raise_if_halted(control)
    kept = ~failed.any(axis=1)
    if not kept.all():
        if study.solver.on_failure == "raise":
            i, k = np.argwhere(failed)[0]
            stepper = steppers[int(k == len(ladder.levels))]
            raise failure(stepper, samples[i], f"on level {levels[k]} ", grids[k], failed[i, k])
        final, gaps, clips = final[kept], gaps[..., kept], clips[kept]
    by_level, owners = final.swapaxes(0, 1).reshape(-1, final.shape[-1]), samples.start + np.flatnonzero(kept)
    values = study.observed.of_values(by_level, owners, study.t_end, on_lanes=True)
    if exponent := _state_exponent(ladder):
        apart = np.ldexp((final[:, :-1] - final[:, -1:])[..., : study.system.packing.size], -exponent)
        gaps[:-1], gaps[-1] = np.nan, study.system.metric * (apart**2).sum(axis=-1).T
    return _tally(len(samples), clips, values.reshape(len(values), len(levels), len(final)), gaps)


def _state_exponent(ladder: Ladder) -> int:
    """log₂ of the unit of the distances whose squares are tallied."""
    return 0 if 1 / _SQUARABLE < ladder.norm < _SQUARABLE else int(exponent_of(ladder.norm))


class Plain(Plan):
    def __init__(self, ladder: Ladder) -> None:
        study = ladder.study
        self._ladder, self._study, self._grids, self._repeats = ladder, study, ladder.grids, Repeats()
        self._cost = sum(grid.steps for grid in self._grids)
        self._seconds = ladder.sample_seconds
        levels, comparisons = len(self._grids), paths.comparisons(self._grids[0])
        values = np.empty((len(study.observed.names), levels, 0))
        empty = _tally(0, np.empty((0, levels)), values, np.empty((comparisons, levels - 1, 0)))
        schedule = Schedule(max(stepper.group for stepper in ladder.steppers), self._seconds)
        self._merger = BlockMerger(schedule, empty, study.samples)

    @staticmethod
    def compute(ladder: Ladder, control: Control, samples: range) -> Tally:
        study = ladder.study
        system, steppers = study.system, ladder.steppers
        width = system.packing.size + len(study.observed.names) + paths.comparisons(ladder.grids[0])
        group = max(stepper.group for stepper in steppers)
        parts = batches(samples, group, 8 * width * (len(ladder.levels) + 1), not study.holds_gil)
        return functools.reduce(Tally.merged, (_batch(ladder, steppers, part, control) for part in parts))

    def extent(self) -> tuple[int, int]:
        """The steps, and the bytes of the blocks' records."""
        record = sum(array.nbytes for array in self._merger.total.record().values())
        return self._study.samples * self._cost, self._merger.blocks_left * (record + 400)

    def resume(self, keys: Collection[str]) -> None:
        """A store that was begun with a user's scheme in NumPy keeps the blocks of that."""
        merger, (groups, seconds) = self._merger, zip(*(own.planned for own in self._ladder.steppers), strict=True)
        for first, _, stop in (key.partition("/")[0].partition(":") for key in keys if key[0].isdigit()):
            if int(first) % (size := merger.schedule.size(int(first))) or int(stop) - int(first) > size:
                merger.schedule = Schedule(max(groups), self._ladder.seconds_at(*seconds))
                return

    def take(self) -> Block | None:
        if repeat := self._repeats.take():
            return repeat
        if (samples := self._merger.take()) is None:
            return None
        seconds = len(samples) * self._seconds
        return Block(f"{samples.start}:{samples.stop}", (samples,), seconds)

    def absorb(self, block: Block, record: Record) -> None:
        if not self._repeats.holds_back(block, tally := Tally.from_record(record)):
            self._merger.absorb(block.task[0], tally)

    def status(self) -> PlanStatus:
        done, wanted = self._merger.finished, self._study.samples
        text = f"{done:,} of {wanted:,} samples"
        return PlanStatus(done * self._cost, wanted * self._cost, self._merger.blocks_left, text)

    @functools.cached_property
    def _clip_effects(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return mean_square_effect(self._study.system, self._grids[:-1], self._study.t_end, self._study.starts)

    def _weak(self, values: Moments) -> tuple[Estimate, Reference]:
        noisy, survey = self._study.random, self._study.observed.survey
        exponent = survey.exponent(
            common_exponent([values], axis=(0, 2)), np.count_nonzero(values.mean, axis=1) > 0
        )
        values = values.in_units(exponent[:, None])
        covariance, rough, reach = values.covariance_of_mean(noisy), survey.rough & noisy, survey.within(exponent)
        diagonal = np.einsum("fkk->kf", covariance)  # a view, [level, observable]
        rests_on = np.empty_like(diagonal)
        for levels in (slice(-1), slice(-1, None)):
            seen, kurtosis = diagonal[levels, None], values.kurtosis.T[levels, None]
            ones = np.ones(seen.shape[:2])
            variance, carried = allowing_for_unseen(values.n * ones, ones, seen, kurtosis, rough, reach)
            diagonal[levels], rests_on[levels] = variance[:, 0], carried[:, 0]
        weak = Estimate(values.average[:, :-1], covariance[:, :-1, :-1], rests_on.T[:, :-1], exponent)
        return weak, Reference(values.average[:, -1], diagonal[-1])

    def _strong(self, gaps: Moments, exponent: int) -> Estimate:
        """The root of a mean; its covariance follows by the delta method. `gaps` count in units of 4**exponent."""
        root, clips = np.sqrt(gaps.average), self._merger.total.clips[:-1]
        slope = np.divide(0.5, root, out=np.zeros_like(root), where=root > 0)
        spread = gaps.covariance_of_mean(self._study.random)
        # Clips may matter and yet be too rare for this run to show how much.
        matter = ~(np.ldexp(self._clip_effects, -2 * exponent) <= np.sqrt(spread[0].diagonal()))
        rests_on = np.where((clips < HANDFUL) & matter, clips, support(gaps.n, gaps.kurtosis))
        return Estimate(root, spread * slope[..., None] * slope[:, None], rests_on, np.array([exponent]))

    def dataset(self) -> xr.Dataset:
        total, noisy, rungs = self._merger.total, self._study.random, len(self._ladder.levels)
        values, gaps, watched = total.moments
        half = common_exponent([gaps], axis=(0, 1, 2)) // 2
        gaps, watched = gaps.in_units(2 * half), watched.in_units(2 * half)
        exponent = int(half) + _state_exponent(self._ladder)
        result = ladder_dataset(self._ladder, *self._weak(values), self._strong(gaps, exponent), total.dropped)

        along = np.sqrt(np.concatenate([watched.average.reshape(-1, rungs), gaps.average]))
        variances = [
            watched.covariance_of_mean(noisy).reshape(-1, rungs),
            gaps.covariance_of_mean(noisy)[0].diagonal()[None],
        ]
        worst = (along.argmax(axis=0), np.arange(rungs))
        along_se = np.sqrt(np.concatenate(variances)[worst]) / np.maximum(2 * along[worst], 1e-300)
        along, along_se = np.ldexp(along, exponent), np.ldexp(along_se, exponent)
        stride = paths.comparison_stride(self._grids[0])
        times = "the coarsest level's times" if stride == 1 else f"one in {stride} of the coarsest level's times"
        result.attrs["samples_done"] = total.samples
        return result.assign(
            strong_error_max=variable("h", along[worst], f"largest strong error over {times}"),
            strong_error_max_se=variable("h", along_se, "standard error of the largest strong error, at its time"),
            weak_kurtosis=variable(
                ("h", "observable"), values.kurtosis[:, :-1].T, "kurtosis of a sample's weak error"
            ),
            clips=variable("h", total.clips[:-1], "clipped increments"),
            reference_clips=variable((), total.clips[-1], "clipped increments on the reference level"),
            samples=variable((), total.samples, "samples done"),
            steps=variable((), total.samples * self._cost, "integrator steps spent"),
        )
