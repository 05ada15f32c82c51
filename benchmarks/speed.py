"""The whole pipeline on one core, from `run` to the finished store, in turns with its peers."""

import dataclasses
import math
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np

import ensemble
from ensemble.simd.blas import blas_threads
from ensemble.studies.base import Study

from . import baselines
from .machine import keep_freed_memory, pinned

H, TURNS = 2.0**-16, 5
SYSTEMS = {
    "rigid body": ensemble.RigidBody(),
    "4 vortices": ensemble.PointVortices(),
    "Manakov 10": ensemble.Manakov(),
    "Zeitlin 12": ensemble.Zeitlin(),
}
Timer = Callable[[], float]
warnings.simplefilter("ignore", ensemble.EnsembleWarning)  # few samples, whose bars nobody reads


def pipeline(study: Study, workers: int = 1) -> Timer:
    """A timer of seconds per step, with the start of the cluster and the writing of the store."""

    def timer(study: Study = study) -> float:
        with tempfile.TemporaryDirectory() as store:
            started = time.perf_counter()
            steps = int(ensemble.run(study, store, workers, progress=False).steps)
            return (time.perf_counter() - started) / steps

    timer(dataclasses.replace(study, samples=1, t_end=study.t_end / 100))  # compiles
    return timer


def ladder(system: object, seconds: float = 15.0, **options: object) -> Timer:
    """The paper's ladder, with enough samples for about so many seconds."""
    study = ensemble.Convergence(system, **options)
    steps, samples = study.forecast().steps / study.samples, 16
    # A short run is mostly the start of Dask, and says little about a long one.
    while (taken := pipeline(dataclasses.replace(study, samples=samples))() * steps * samples) < seconds / 4:
        samples *= 4
    return pipeline(dataclasses.replace(study, samples=math.ceil(samples * seconds / taken / 16) * 16))


def in_turns(*timers: Timer, turns: int = TURNS) -> np.ndarray:
    return np.array([[timer() for timer in timers] for _ in range(turns)]).T


def shown(seconds: float) -> str:
    units = (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
    unit, scale = next((pair for pair in units if seconds >= pair[1]), units[-1])
    return f"{seconds / scale:.3g} {unit}"


def heading() -> None:
    print("| work | our step | peer | its step | speed-up (range) |\n|---|---|---|---|---|")


def row(work: str, peer: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    ratios = theirs / ours
    cells = [work, shown(np.median(ours)), peer, shown(np.median(theirs))]
    print(
        f"| {' | '.join(cells)} | {np.median(ratios):.3g}× ({ratios.min():.3g}–{ratios.max():.3g}) |", flush=True
    )


def flow(n: int, noise: float, steps: int) -> ensemble.Trajectories:
    h = 0.2 / math.sqrt(n * n - 1)
    system = ensemble.Zeitlin(n, noise, ensemble.random_vorticity(n), physical_time=True)
    return ensemble.Trajectories(system, t_end=steps * h, h=h, save_every=steps)


def main() -> None:
    keep_freed_memory()
    heading()
    with pinned(1), blas_threads(1):
        for work, system in SYSTEMS.items():
            batch = baselines.best_batch(system, H)
            numpy = lambda system=system, batch=batch: baselines.seconds_per_step(system, H, batch, 1)  # noqa: E731
            row(work, "NumPy", *in_turns(ladder(system), numpy))
