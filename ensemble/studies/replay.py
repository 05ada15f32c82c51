"""Any one sample, again: to look into a failure or an outlier."""

import numpy as np
import xarray as xr

from ..errors import InputError
from ..noise import lattice, streams
from ..noise.draws import address_of
from ..paths import ladder, twins
from ..paths.control import new_control
from ..paths.increments import draw
from ..paths.path import NAMES, Noise, follow
from ..paths.steppers import Stepper
from ..simd.blas import blas_threads
from ..stepping.solver import Grid
from ..validation import checks
from .base import Study, require_study
from .convergence.study import Convergence
from .equilibrium.study import Equilibrium
from .estimation.strata import STRATA, Pair
from .expectation.study import Expectation
from .expectation.terms import Base, TimedPair, coarsest_level
from .sampled import Sampled
from .trajectories.study import Trajectories
from .variables import variable

MAX_INCREMENTS = 2**28


def replay(
    study: Study, sample: int, pair: int | None = None, stratum: str = STRATA[0], *, level: int | None = None
) -> xr.Dataset:
    """One sample's `initial` and final `state`, and its unclipped increments `dW[step, noise]` on the finest grid.

    A ladder gives the state on each `level`, the reference last. A multilevel study has samples of its own
    for each `pair` (named by its coarser level) and `stratum`, and gives the state of each of its twin paths.
    So has an expectation. Without `pair` it gives the sample's path on the base `level` (by default the coarsest).
    There the stratum "lattice" has the paths of lattices, numbered through from one lattice to the next.
    Where a step failed, the state is NaN and `failed_at` holds the time; otherwise that is inf. With the composed
    scheme on the finest grid, `signs` holds its η.
    """
    if not isinstance(require_study(study), Sampled):
        raise InputError(
            "a sweep has no samples of its own. Replay one of its points, named as in the result: "
            "ensemble.replay(sweep.point(noise=0.1), sample)."
        )
    if isinstance(study, Equilibrium):
        raise InputError(
            "an equilibrium keeps only sums along its paths, and has none to replay. To look at single paths, "
            "run Trajectories of its system."
        )
    study = study.refreshed()
    assert isinstance(study, Sampled)
    sample = checks.whole("sample", sample, 0, getattr(study, "samples", checks.MAX_SAMPLES) - 1)
    if level is not None and (pair is not None or not isinstance(study, Expectation)):
        raise InputError("level names the base level of an expectation, and does not go with pair.")
    # Lanes sweep together, so the samples before it in its group run too.
    samples = range(sample - sample % (study.system.packing.lanes if study.system.compiled else 1), sample + 1)
    with blas_threads(1):
        if isinstance(study, Trajectories):
            return replay_path(study, study.grid, samples, study.first_step)
        if isinstance(study, Expectation):
            return _replay_expectation(study, samples, pair, stratum, level)
        assert isinstance(study, Convergence)
        if study.estimator == "plain":
            return _replay_ladder(study, samples)
        first, last = study.levels[0], study.reference - 1
        level = first if pair is None else checks.whole("pair", pair, first, last)
        return replay_twins(study, study.ladder.pair(level), stratum, samples)


def replay_path(study: Sampled, grid: Grid, samples: range, first: int = 0) -> xr.Dataset:
    """Of the last of these samples."""
    stepper = study.stepper()
    noise = _noise(study, stepper, grid, samples[-1], streams.PATHS, streams.of_signs(grid.h), first)
    carry, stops = stepper.start(samples), np.array([first, grid.steps])
    paths = follow(stepper, grid, Noise.of_paths(study.seed, grid.h), carry, stops, new_control())
    ends = _ends(study, [grid], "path", paths.final[-1], paths.failed[-1]).isel(path=0)
    return ends.assign({**noise, "clips": variable((), int(paths.clips[-1]), "clipped increments")})


def _replay_expectation(
    given: Expectation, samples: range, pair: int | None, stratum: str, level: int | None
) -> xr.Dataset:
    study, times = given.in_own_unit, given.times
    first = coarsest_level(study, times)
    if pair is not None:
        own = TimedPair(study, times, checks.whole("pair", pair, first, 64))
        return replay_twins(study, own, stratum, samples)
    on_lattice = checks.choice("stratum", stratum, (STRATA[0], "lattice")) == "lattice"
    level = first if level is None else checks.whole("level", level, first, 64)
    base = Base(study, times, level, lattice.POINTS if on_lattice else 1 + study.system.noisy)
    if on_lattice and not base.fits_lattice:
        raise InputError(f"level {level} of this study takes no lattices.")
    stepper, grid, place = study.stepper(), base.fine, -1
    noise = _noise(study, stepper, grid, samples[-1], streams.of_base(grid.h), streams.of_base_signs(grid.h))
    if on_lattice:
        number, place = divmod(samples[-1], lattice.POINTS)
        samples = range(number, number + 1)
    if (dW := base.increments(samples)) is not None:
        noise["dW"].values = dW[..., place]
    paths = base.run(stepper, samples, new_control())
    names = NAMES[: paths.failed.shape[1]]
    ends = _ends(study, [grid] * len(names), "path", paths.final[place], paths.failed[place])
    clips = variable((), int(paths.clips[place]), "clipped increments")
    return ends.assign({**noise, "clips": clips}).assign_coords(path=names)


def _replay_ladder(study: Convergence, samples: range) -> xr.Dataset:
    grids, (stepper, reference) = study.ladder.grids, study.ladder.steppers
    noise = _noise(study, reference, grids[-1], samples[-1], streams.PATHS, streams.of_signs(grids[-1].h))
    paths = ladder.run_ladder(stepper, grids, study.seed, samples, new_control(), reference)
    ends = _ends(study, grids, "level", paths.final[-1], paths.failed[-1])
    clips = variable("level", paths.clips[-1].astype(int), "clipped increments")
    return ends.assign({**noise, "clips": clips}).assign_coords(level=[*study.levels, study.reference])


def replay_twins(study: Sampled, pair: Pair, stratum: str, samples: range) -> xr.Dataset:
    """Of the last of these samples."""
    coarse, fine, stepper = pair.coarse, pair.fine, study.stepper()
    if (forced := checks.choice("stratum", stratum, STRATA) == STRATA[1]) and not pair.stratified:
        raise InputError(f"pair {pair.level} is not stratified: all its samples are in the stratum {STRATA[0]!r}.")
    stream, signs = streams.of_pair(fine.h, forced), streams.of_pair_signs(fine.h, forced, True)
    noise = _noise(study, stepper, fine, samples[-1], stream, signs)
    noise["dW"].values = twins.fine_increments(coarse, fine, study.system.noises, study.seed, samples[-1], forced)
    paths = twins.run_twins(stepper, coarse, fine, study.seed, samples, forced, new_control())
    grids = [fine if path in twins.FINE else coarse for path in range(paths.final.shape[1])]
    ends = _ends(study, grids, "path", paths.final[-1], paths.failed[-1])
    clips = variable((), int(paths.clips[-1]), "clipped increments")
    return ends.assign({**noise, "clips": clips}).assign_coords(path=twins.NAMES[: len(grids)])


def _noise(
    study: Sampled, stepper: Stepper, grid: Grid, sample: int, stream: int, sign_stream: int, first: int = 0
) -> dict[str, xr.Variable]:
    """All that a path is given: its start, its steps from the number `first` on, and its draws."""
    steps = grid.steps - first
    if (count := steps * study.system.noises) > MAX_INCREMENTS:
        raise InputError(f"this path has {count:,} increments, above the limit of {MAX_INCREMENTS:,} for replay.")

    def drawn(stream: int) -> np.ndarray:
        dW = np.empty((steps, study.system.noises, 1))
        draw(dW, address_of(study.seed, stream, sample), grid, first)
        return dW[..., 0]

    found = {
        "initial": variable(study.system.dims, study.starts_of(range(sample, sample + 1), stream)[0], "start"),
        "dW": variable(("step", "noise"), drawn(stream), "Brownian increment, unclipped"),
        "dt": variable("step", np.append(np.full(steps - 1, grid.h), grid.last), "length of the step"),
    }
    if stepper.signed:
        found["signs"] = variable(("step", "noise"), np.copysign(1.0, drawn(sign_stream)), "sign eta")
    return found


def _ends(study: Sampled, grids: list[Grid], dim: str, final: np.ndarray, failed: np.ndarray) -> xr.Dataset:
    h = np.array([grid.h for grid in grids])
    states = study.system.unpack(np.where(failed[:, None] > 0, np.nan, final[:, : study.system.packing.size]))
    times = np.where(failed > 0, (failed - 1) * h, np.inf)
    return xr.Dataset(
        {
            "state": variable((dim, *study.system.dims), states, "state at t_end"),
            "failed_at": variable(dim, times, "time of the failed step, or inf"),
        },
        {"h": variable(dim, h, "step size")}
        | {
            axis: variable(axis, names, axis)
            for axis, names in study.system.labels.items()
            if axis in study.system.dims
        },
    )
