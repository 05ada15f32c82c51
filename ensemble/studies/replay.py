"""Any one sample, again: to look into a failure or an outlier."""

import numpy as np
import xarray as xr

from ..errors import InputError
from ..mathematics.noise import address_of
from ..paths import ladder, twins
from ..paths.increments import draw
from ..paths.path import follow
from ..paths.steppers import CLIPS, FAILED, by_sample
from ..schemes.solver import Grid
from ..simd.blas import blas_threads
from ..validation import checks
from .base import Study, require_study
from .convergence.study import Convergence
from .estimation.strata import STRATA
from .sampled import Sampled
from .trajectories.study import Trajectories
from .variables import variable

MAX_INCREMENTS = 2**28
_PATHS = ["coarse", "fine", "twin", "negated coarse", "negated fine", "negated twin"]
_GO_ON = np.zeros(1, np.uint8)


def replay(study: Study, sample: int, pair: int | None = None, stratum: str = STRATA[0]) -> xr.Dataset:
    """One sample's unclipped increments `dW[step, noise]` on the finest grid, and its final `state`.

    A ladder gives the state on each `level`, the reference last. A multilevel study has samples of its own
    for each `pair` (named by its coarser level) and `stratum`, and gives the state of each of six paths.
    Where a step did not converge, the state is NaN and `failed_at` holds the time; otherwise that is inf.
    """
    if not isinstance(require_study(study), Sampled):
        raise InputError(f"a {study.kind} has no samples of its own to replay.")
    assert isinstance(study, Sampled)
    sample = checks.whole("sample", sample, 0, study.samples - 1)
    stepper = study.stepper()
    lane = sample % study.system.lanes if stepper.compiled else 0
    group = range(sample - lane, sample + 1)
    with blas_threads(1):
        if isinstance(study, Trajectories):
            dW, (x, status) = _increments(study, study.grid, sample), stepper.start(len(group), 1)
            follow(
                stepper,
                study.grid,
                study.seed,
                group.start,
                x,
                status,
                np.array([0, study.grid.steps]),
                _GO_ON,
            )
            status = by_sample(status, len(group))[lane]
            result = _dataset(study, dW, [study.grid], "path", by_sample(x, len(group))[lane], status[:, FAILED])
            return result.isel(path=0).assign(clips=variable((), int(status[0, CLIPS]), "clipped increments"))
        assert isinstance(study, Convergence)
        if study.estimator == "plain":
            grids = study.ladder.grids
            dW = _increments(study, grids[-1], sample)
            paths = ladder.run_ladder(stepper, grids, study.seed, group, _GO_ON)
            return (
                _dataset(study, dW, grids, "level", paths.final[lane], paths.failed[lane])
                .assign(clips=variable("level", paths.clips[lane].astype(int), "clipped increments"))
                .assign_coords(level=[*study.levels, study.reference])
            )
        level = (
            study.levels[0] if pair is None else checks.whole("pair", pair, study.levels[0], study.reference - 1)
        )
        levels, forced = study.ladder.pair(level), checks.choice("stratum", stratum, STRATA) == STRATA[1]
        if forced and not levels.stratified:
            raise InputError(f"pair {level} is not stratified: all its samples are in the stratum {STRATA[0]!r}.")
        _require_room(study, levels.fine)
        dW = twins.fine_increments(levels.coarse, levels.fine, study.system.noises, study.seed, sample, forced)
        twin_paths = twins.run_twins(stepper, levels.coarse, levels.fine, study.seed, group, forced, _GO_ON)
        grids = [levels.coarse, levels.fine, levels.fine] * 2
        result = _dataset(study, dW, grids, "path", twin_paths.final[lane], twin_paths.failed[lane])
        return result.assign(clips=variable((), int(twin_paths.clips[lane]), "clipped increments")).assign_coords(
            path=_PATHS
        )


def _require_room(study: Sampled, grid: Grid) -> None:
    if (count := grid.steps * study.system.noises) > MAX_INCREMENTS:
        raise InputError(f"this path has {count:,} increments, above the limit of {MAX_INCREMENTS:,} for replay.")


def _increments(study: Sampled, grid: Grid, sample: int) -> np.ndarray:
    _require_room(study, grid)
    dW = np.empty((grid.steps, study.system.noises, 1))
    draw(dW, address_of(study.seed, ladder.STREAM, sample), grid, 0)
    return dW[..., 0]


def _dataset(
    study: Sampled, dW: np.ndarray, grids: list[Grid], dim: str, final: np.ndarray, failed: np.ndarray
) -> xr.Dataset:
    h = np.array([grid.h for grid in grids])
    states = study.system.unpack(np.where(failed[:, None] > 0, np.nan, final))
    return xr.Dataset(
        {
            "dW": variable(("step", "noise"), dW, "Brownian increment, unclipped"),
            "dt": variable(
                "step", np.append(np.full(len(dW) - 1, grids[-1].h), grids[-1].last), "length of the step"
            ),
            "state": variable((dim, *study.system.dims), states, "state at t_end"),
            "failed_at": variable(
                dim, np.where(failed > 0, (failed - 1) * h, np.inf), "time of the failed step, or inf"
            ),
        },
        {"h": variable(dim, h, "step size")},
    )
