"""What rotation, damping and forcing add to a step, and the memory of a run at N = 1024."""

import contextlib
import dataclasses
import math
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil

import ensemble
from ensemble.simd.blas import blas_threads

from .machine import keep_freed_memory, pinned

_LARGE = """
import sys, ensemble
system = ensemble.SphereFlow(1024, rotation=1, viscosity=1e-7, drag=1e-3, forcing=1e-3, forcing_degrees=(98, 102))
ensemble.run(ensemble.Trajectories(system, t_end=2**-11, h=2**-12), sys.argv[1], workers=1)
"""


def step_seconds(system: ensemble.SphereFlow | ensemble.Zeitlin, steps: int) -> float:
    """Through `run` on one core, at the step 0.1ħ. It is the processor's time, which other programs disturb less."""
    h = 0.2 / math.sqrt(system.n**2 - 1)
    with tempfile.TemporaryDirectory() as store:
        started = time.process_time()
        ensemble.run(ensemble.Trajectories(system, t_end=steps * h, h=h, save_every=steps), store, workers=1)
        return (time.process_time() - started) / steps


def peak_bytes(script: str) -> int:
    """The resident memory of a script with all its processes, sampled every 20 ms."""
    with tempfile.TemporaryDirectory() as store:
        peak, process = 0, psutil.Popen([sys.executable, "-c", script, store])
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, "the run at N = 1024")
    return peak


def main() -> None:
    keep_freed_memory()
    initial = ensemble.random_vorticity(128)
    plain = ensemble.Zeitlin(initial=initial, noise=0, physical_time=True)
    forced = ensemble.SphereFlow(128, initial, 1, viscosity=1e-5, drag=1e-3, forcing=1e-4, forcing_degrees=(30, 34))
    systems = {f"forced and viscous, Ω = {rate}": dataclasses.replace(forced, rotation=rate) for rate in (1, 10)}
    with pinned(1), blas_threads(1):
        for system in (plain, forced):
            step_seconds(system, 2)  # compiles
        times = np.array([[step_seconds(s, 800) for s in (plain, *systems.values())] for _ in range(3)]).T
    print("| N = 128 | a step | against the plain one (range) |\n|---|---|---|")
    for name, own in zip(["plain", *systems], times, strict=True):
        ratios = own / times[0]
        print(f"| {name} | {1e3 * np.median(own):.3g} ms | {np.median(ratios):.2f}× ({ratios.min():.2f}–{ratios.max():.2f}) |")
    print(f"\nTwo steps at N = 1024 take {peak_bytes(_LARGE) / 1e9:.2f} GB at most.")
