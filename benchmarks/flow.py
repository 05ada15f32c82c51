"""What rotation, damping and forcing add to a step, and the memory of a run at N = 1024."""

import contextlib
import dataclasses
import subprocess
import sys
import tempfile
import time
from unittest import mock

import numpy as np
import psutil

import ensemble
from ensemble.geometry.packings.base import Matrices
from ensemble.simd.blas import blas_threads

from .machine import keep_freed_memory, pinned
from .speed import Timer, flow, in_turns, pipeline, shown

_LARGE = """
import sys, ensemble
system = ensemble.SphereFlow(1024, rotation=1, viscosity=1e-7, drag=1e-3, forcing=1e-3, forcing_degrees=(98, 102))
ensemble.run(ensemble.Trajectories(system, t_end=2**-11, h=2**-12), sys.argv[1], workers=1)
"""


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


def _unpredicted(timer: Timer) -> Timer:
    """As a flow with noise must be solved: with no guess from the steps before."""
    without = mock.patch.object(Matrices, "stretch", 1)(timer)
    without()  # compiles
    return without


def main() -> None:
    keep_freed_memory()
    plain = flow(128, 0, 1500)
    terms = {"viscosity": 1e-5, "drag": 1e-3, "forcing": 1e-4, "forcing_degrees": (30, 34)}
    timers = {"plain, by sweeps alone": _unpredicted(pipeline(plain)), "plain": pipeline(plain)}
    for rate in (1, 10):  # the vorticity is about 1
        system = ensemble.SphereFlow(128, plain.system.initial, rate, **terms)
        timers[f"forced and viscous, Ω = {rate}"] = pipeline(dataclasses.replace(plain, system=system))
    with pinned(1), blas_threads(1):
        times = in_turns(*timers.values())
    print("| N = 128 | a step | against the first (range) |\n|---|---|---|")
    for name, own in zip(timers, times, strict=True):
        ratios = own / times[0]
        spread = f"{ratios.min():.2f}–{ratios.max():.2f}"
        print(f"| {name} | {shown(np.median(own))} | {np.median(ratios):.2f}× ({spread}) |")
    print(f"\nTwo steps at N = 1024 take {peak_bytes(_LARGE) / 1e9:.2f} GB at most.")
