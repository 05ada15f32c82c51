"""The plain estimator: every sample runs every level along its own path."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...paths import ladder
from ...paths.clipping import mean_square_effect
from ...paths.path import failure
from ...paths.steppers import Stepper
from ...schemes.solver import Grid
from ..base import Block, Plan, PlanStatus, Record
from ..estimation.blocks import BlockMerger, Schedule, batches
from ..estimation.moments import Moments, Tally
from ..sampled import raise_if_halted
from .rungs import HANDFUL, Estimate, ladder_dataset, support, variable

if TYPE_CHECKING:
    from .study import Convergence


def grids_of(study: "Convergence") -> list[Grid]:
    return [study.grid(level) for level in (*study.levels, study.reference)]


def _tally(samples: int, clips: np.ndarray, values: np.ndarray, gaps: np.ndarray) -> Tally:
    """From the kept samples' clips[sample, level], values[observable, level, sample] and gaps."""
    values[:, :-1] -= values[:, -1:]
    comparisons, rungs, kept = gaps.shape
    watched = gaps[:-1].reshape((comparisons - 1) * rungs, 1, kept)
    moments = Moments.of(values), Moments.of(gaps[-1:]), Moments.of(watched)
    return Tally(samples, samples - kept, clips.sum(axis=0).astype(np.int64), moments)


def _batch(study: "Convergence", stepper: Stepper, samples: range, halt: np.ndarray) -> Tally:
    grids, levels = grids_of(study), (*study.levels, study.reference)
    final, gaps, clips, failed = ladder.run_ladder(stepper, grids, study.seed, samples, halt)
    raise_if_halted(halt)
    kept = ~failed.any(axis=1)
    if not kept.all():
        if stepper.solver.on_failure == "raise":
            i, k = np.argwhere(failed)[0]
            raise failure(
                study.system, stepper.solver, samples[i], f"on level {levels[k]} ", grids[k], failed[i, k]
            )
        final, gaps, clips = final[kept], gaps[..., kept], clips[kept]
    states = study.system.unpack(final.swapaxes(0, 1).reshape(-1, final.shape[-1]))
    values = study.observed(states, np.tile(samples.start + np.flatnonzero(kept), len(levels)))
    return _tally(len(samples), clips, values.reshape(len(values), len(levels), len(final)), gaps)


class Plain(Plan):
    def __init__(self, study: "Convergence") -> None:
        self._study, self._grids = study, grids_of(study)
        self._cost = sum(grid.steps for grid in self._grids)
        levels, comparisons = len(self._grids), ladder.comparisons(self._grids[0])
        values = np.empty((len(study.observed.names), levels, 0))
        empty = _tally(0, np.empty((0, levels)), values, np.empty((comparisons, levels - 1, 0)))
        schedule = Schedule(study.system.group, self._cost * study.system.step_seconds)
        self._merger = BlockMerger(schedule, empty, study.samples)

    @staticmethod
    def compute(study: "Convergence", halt: np.ndarray, samples: range) -> Tally:
        system, stepper = study.system, study.stepper()
        width = system.packing.size + len(study.observed.names) + ladder.comparisons(study.grid(study.levels[0]))
        parts = batches(samples, system.group, 8 * width * (len(study.levels) + 1), system.compiled)
        return functools.reduce(Tally.merged, (_batch(study, stepper, part, halt) for part in parts))

    def extent(self) -> tuple[int, int]:
        """The steps, and the bytes of the blocks' records."""
        record = sum(array.nbytes for array in self._merger.total.record().values())
        return self._study.samples * self._cost, self._merger.blocks_left * (record + 400)

    def take(self) -> Block | None:
        if (samples := self._merger.take()) is None:
            return None
        seconds = len(samples) * self._cost * self._study.system.step_seconds
        return Block(f"{samples.start}:{samples.stop}", (samples,), seconds)

    def absorb(self, block: Block, record: Record) -> None:
        self._merger.absorb(block.task[0], Tally.from_record(record))

    def status(self) -> PlanStatus:
        done, wanted = self._merger.finished, self._study.samples
        text = f"{done:,} of {wanted:,} samples"
        return PlanStatus(done * self._cost, wanted * self._cost, self._merger.blocks_left, text)

    @functools.cached_property
    def _clip_effects(self) -> np.ndarray:
        return mean_square_effect(self._study.system, self._grids[:-1], self._study.t_end)

    def dataset(self) -> xr.Dataset:
        study, total = self._study, self._merger.total
        values, gaps, watched = total.moments
        noisy, rungs = study.system.noisy, len(study.levels)
        covariance = values.covariance_of_mean(noisy)
        weak = Estimate(values.average[:, :-1], covariance[:, :-1, :-1], support(values)[:, :-1])
        # The strong error is the root of a mean; its covariance follows by the delta method.
        root = np.sqrt(gaps.average)
        slope = np.divide(0.5, root, out=np.zeros_like(root), where=root > 0)
        spread = gaps.covariance_of_mean(noisy)
        # Clips may matter and yet be too rare for this run to show how much.
        unseen = (total.clips[:-1] < HANDFUL) & (self._clip_effects**2 > spread[0].diagonal())
        rests_on = np.where(unseen, total.clips[:-1], support(gaps))
        strong = Estimate(root, spread * slope[..., None] * slope[:, None], rests_on)
        result = ladder_dataset(study, weak, strong, values.average[:, -1], covariance[:, -1, -1], total.dropped)

        along = np.sqrt(np.concatenate([watched.average.reshape(-1, rungs), gaps.average]))
        variances = [
            watched.covariance_of_mean(noisy).reshape(-1, rungs),
            spread[0].diagonal()[None],
        ]
        worst = (np.nan_to_num(along).argmax(axis=0), np.arange(rungs))
        along_se = np.sqrt(np.concatenate(variances)[worst]) / np.maximum(2 * along[worst], 1e-300)
        stride = ladder.comparison_stride(self._grids[0])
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
