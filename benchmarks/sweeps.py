"""What a point of a sweep costs, and where the simple cubic ferromagnet orders."""

import math
import tempfile
import time
import warnings

import numpy as np
import psutil

import ensemble
from ensemble.studies.sweep import binder

from .machine import pinned

ORDERING = 1.443  # kT/|J|, from the literature
BODY = ensemble.RigidBody()
TINY = {
    "ladder": ensemble.Convergence(BODY, t_end=0.25, levels=[3, 4, 5], reference=6, samples=16),
    "trajectories": ensemble.Trajectories(BODY, t_end=0.25, h=2**-4, samples=4, observables=["sine"]),
}


def cost(kind: str, points: int, stored: bool) -> tuple[float, float]:
    """Seconds and CPU seconds for each point, from making the sweep to its result. Their work is included."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ensemble.EnsembleWarning)
        started, used = time.perf_counter(), time.process_time()
        sweep = ensemble.Sweep(TINY[kind], {"system.noise": np.linspace(0.1, 0.5, points)})
        ensemble.run(sweep, folder if stored else None, workers=1, progress=False)
        return (time.perf_counter() - started) / points, (time.process_time() - used) / points


def step_bias() -> tuple[float, float]:
    """How much warmer than kT the preset's step makes the 4³ lattice, judged by its energy; and the error."""
    preset = ensemble.load_study("spins-ferromagnet").study
    sweep = ensemble.Sweep(preset, {"h": [preset.h, preset.h / 4], "temperature": [1.4, 1.5]})
    energy = ensemble.run(sweep, progress=False).energy.sel(time=slice(10, None)).mean("time")
    slope = float(energy.diff("temperature").mean()) / 0.1
    shift = -4 / 3 * energy.diff("h").mean(["h", "temperature"]) / slope  # a bias of order h, for each path
    return float(shift.mean()), float(shift.std(ddof=1)) / math.sqrt(shift.size)


def costs() -> None:
    print("| study | points | store | ms a point | of CPU | memory after, MB |\n|---|---|---|---|---|---|")
    with pinned(1):
        for kind in TINY:
            cost(kind, 2, True)  # compiles
            for points, stored in ((1000, False), (1000, True), (10_000, True)):
                seconds, used = cost(kind, points, stored)
                cells = [
                    kind,
                    f"{points:,}",
                    "yes" if stored else "no",
                    f"{1e3 * seconds:.0f}",
                    f"{1e3 * used:.0f}",
                ]
                print(f"| {' | '.join(cells)} | {psutil.Process().memory_info().rss / 1e6:.0f} |", flush=True)


def main() -> None:
    costs()
    used = time.process_time()
    result = ensemble.run(ensemble.load_study("spins-ferromagnet"), progress=False)
    for between, temperature, error, _ in binder.crossings(result, binder.curves(result)):
        off = f"{temperature / ORDERING - 1:+.1%} from {ORDERING}" if math.isfinite(temperature) else "none found"
        print(f"\nThe cumulants of {between} cross at kT = {temperature:.4f} ± {error:.4f}: {off}.")
    print(f"That took {time.process_time() - used:.0f} s of CPU.")
    print("Its step changes the effective temperature by {:+.4f} ± {:.4f}.".format(*step_bias()))
