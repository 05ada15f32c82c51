"""The whole pipeline on one core, from `run` to the finished store, in turns with its peers."""

import dataclasses
import math
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import ensemble
from ensemble.mathematics.algebras import traceless
from ensemble.packings import FULL
from ensemble.schemes import midpoint
from ensemble.simd.blas import blas_threads
from ensemble.studies.base import Study
from ensemble.systems.base import System

from . import baselines, peers
from .machine import keep_freed_memory, peak_flops, pinned

H, TURNS = 2.0**-16, 3
LADDERS = {
    "rigid body": (ensemble.RigidBody(), 250_000),
    "4 vortices": (ensemble.PointVortices(), 30_000),
    "Manakov 10": (ensemble.Manakov(), 4000),
    "Zeitlin 12": (ensemble.Zeitlin(), 500),
}


def pipeline(study: Study) -> Callable[[], float]:
    """A timer of seconds per step, with the start of the cluster and the writing of the store."""

    def timer(study: Study = study) -> float:
        with tempfile.TemporaryDirectory() as store:
            started = time.perf_counter()
            steps = int(ensemble.run(study, store, workers=1).steps)
            return (time.perf_counter() - started) / steps

    timer(dataclasses.replace(study, samples=1, t_end=study.t_end / 100))  # compiles
    return timer


def in_turns(*timers: Any) -> np.ndarray:
    return np.array([[timer() for timer in timers] for _ in range(TURNS)]).T


def needed_flops(system: System, h: float) -> float:
    """The arithmetic of one step without its noise: the sweeps that the plain iteration takes, in our form."""
    X, sweeps = system.matrices(system.initial[None]), []
    rule = (*ensemble.Solver().thresholds(system.size), 100)
    for kick in np.random.default_rng(0).normal(size=(8, 1, system.noises)) * math.sqrt(h):

        def psi(Y: Any, kick: Any = kick) -> Any:
            sweeps.append(1)
            return system.psi(traceless(Y), h, kick)

        midpoint.step(X, psi, *rule)
    # Up to `lagging` sweeps leave out P Y P, which is about two fifths of a sweep.
    lagging = sum(mode != FULL for mode in system.packing.arithmetic().opening)
    return len(sweeps) / 8 * (system.packing.flops + system.field_flops) - 0.4 * lagging * system.packing.flops


def row(work: str, peer: str, ours: np.ndarray, theirs: np.ndarray, flops: float = 0, peak: float = 1) -> None:
    def shown(seconds: float) -> str:
        unit, scale = next((u, s) for u, s in (("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if seconds >= s)
        return f"{seconds / scale:.3g} {unit}"

    ratios = theirs / ours
    cells = [work, shown(np.median(ours)), peer, shown(np.median(theirs))]
    cells.append(f"{np.median(ratios):.3g}× ({ratios.min():.3g}–{ratios.max():.3g})")
    cells += [f"{flops:.2g}", f"{flops / np.median(ours) / peak:.0%}"] if flops else ["", ""]
    print(f"| {' | '.join(cells)} |", flush=True)


def flow(n: int, noise: float, steps: int) -> ensemble.Trajectories:
    h = 0.2 / math.sqrt(n * n - 1)
    system = ensemble.Zeitlin(n, noise, ensemble.random_vorticity(n), physical_time=True)
    return ensemble.Trajectories(system, t_end=steps * h, h=h, save_every=steps)


def main() -> None:
    keep_freed_memory()
    with pinned(1), blas_threads(1):
        peak = float(np.median([peak_flops() for _ in range(5)]))
        print(f"Measured peak of one core: {peak / 1e9:.0f} GFlop/s\n")
        print("| work | our step | peer | its step | speed-up (range) | flops a step | of peak |")
        print("|---|---|---|---|---|---|---|")
        for work, (system, samples) in LADDERS.items():
            batch = baselines.best_batch(system, H)
            timers = {
                "NumPy": lambda system=system, batch=batch: baselines.seconds_per_step(system, H, batch, 1.5)
            }
            if work == "rigid body" and peers.installed("diffrax"):
                timers["Diffrax"] = peers.diffrax(system, H)
            ours, *others = in_turns(pipeline(ensemble.Convergence(system, samples=samples)), *timers.values())
            for peer, theirs in zip(timers, others, strict=True):
                row(work, peer, ours, theirs, needed_flops(system, H) * (peer == "NumPy"), peak)

        for n, steps in ((128, 3000), (512, 200)):
            study = flow(n, 0, steps)
            timers = (
                {"quflow": peers.quflow(study.system.initial, study.h, steps // 10)}
                if peers.installed("quflow")
                else {}
            )
            if n == 128:
                timers["ours with the paper's noise"] = pipeline(flow(n, 0.1, steps))
            if timers:
                ours, *others = in_turns(pipeline(study), *timers.values())
                for peer, theirs in zip(timers, others, strict=True):
                    row(f"Zeitlin {n}, no noise", peer, ours, theirs, needed_flops(study.system, study.h), peak)
