"""What a passage and an average add to a macrospin's step, and the time to a 1% switching time beside cmtj's."""

import dataclasses
import math
import time

import numpy as np

import ensemble
from ensemble.simd.blas import blas_threads

from . import peers
from .machine import keep_freed_memory, pinned
from .passages import FLIP, RATE, brown, macrospin
from .speed import heading, in_turns, pipeline, row

BARRIER = 2.0
EXACT = brown(BARRIER)
PART = 0.01 / math.sqrt(2)  # of the relative error, for the sampling and for the bias


def _cmtj_times(h: float, paths: int, level: float = 0.0) -> tuple[np.ndarray, float]:
    """Passage times in our unit, from its Heun scheme looked at each step, and the CPU seconds that they took.

    It has no events, so each path runs in pieces of half a mean time until its log shows a crossing.
    """
    import cmtj

    constants, alpha, kelvin = cmtj.constants.PhysicalConstants, 0.5, 300.0
    tesla, thickness, area = 1.0, 1e-9, 1e-16
    energy = 2 * constants.boltzmann_constant() * kelvin  # our unit of energy, in which kT = ½
    moment = tesla * constants.TtoAm() * thickness * area
    second = (
        (1 + alpha**2) * moment * constants.magnetic_permeability() / (constants.gyromagnetic_ratio() * energy)
    )
    up, no_demag = cmtj.CVector(0, 0, 1), [cmtj.CVector(0, 0, 0)] * 3
    junction = cmtj.Junction([cmtj.Layer("free", up, up, tesla, thickness, area, no_demag, alpha)])
    junction.setLayerAnisotropyDriver("free", cmtj.constantDriver(BARRIER / 2 * energy / (thickness * area)))
    junction.setLayerTemperatureDriver("free", cmtj.constantDriver(kelvin))
    junction.setLayerSeed("free", 0)
    piece, found, started = round(EXACT / 2 / h), np.zeros(paths), time.process_time()
    for k in range(paths):
        junction.setLayerMagnetisation("free", up)
        while True:
            junction.clearLog()
            junction.runSimulation(
                (piece + 0.5) * h * second, h * second, h * second, solverMode=cmtj.SolverMode.Heun
            )
            z = np.array(junction.getLog()["free_mz"])
            if (below := np.flatnonzero(z <= level)).size:
                found[k] += (below[0] + 1) * h
                break
            found[k] += len(z) * h
    return found, time.process_time() - started


def _beside_cmtj(ours: float) -> None:
    """As it comes, a run to 1% would take it very long, so its bias is fitted as c√h and its time is scaled up."""
    paths, h = 20_000, 2**-6
    times, seconds = _cmtj_times(h, paths)
    needed = (times.std() / times.mean() / PART) ** 2
    finest = h * (PART / (times.mean() / EXACT - 1)) ** 2
    scaled = seconds * needed / paths * h / finest
    print(f"cmtj at h = {h:g}: {times.mean():.2f} ± {times.std() / math.sqrt(paths):.2f}.")
    print(f"For 1%: h = {finest:.1e} and {needed:,.0f} paths, {scaled:,.0f} s, {scaled / ours:,.0f} times ours.")
    for h in (2**-4, 2**-5, 2**-6):
        times, seconds = _cmtj_times(h, 2 * paths, level=0.5826 * math.sqrt(2 * RATE * h))
        print(
            f"With the level moved by hand, at h = {h:g}: {times.mean():.2f} ± "
            f"{times.std() / math.sqrt(2 * paths):.2f}, and {seconds * needed / 2 / paths:.1f} s for as many."
        )


def main() -> None:
    keep_freed_memory()
    with pinned(1), blas_threads(1):
        plain = ensemble.Trajectories(macrospin(5), 1024, 2**-5, 2048, save_every=2**15, save_states=False)
        tracked = dataclasses.replace(plain, observables=FLIP | {"z": ensemble.TimeAverage("magnetisation-z")})
        heading()
        row("a macrospin with a passage and an average", "without", *in_turns(pipeline(tracked), pipeline(plain)))

        study, seconds = ensemble.Expectation(macrospin(BARRIER), 60, 0.01 * EXACT, FLIP), []
        for seed in range(4):
            started = time.process_time()
            mean = ensemble.run(dataclasses.replace(study, seed=seed), workers=1)["mean"][-1].item()
            seconds.append(time.process_time() - started)
            print(f"\nBrown's time over 2 kT, {EXACT:.4f}, to 1%: {mean:.3f} in {seconds[-1]:.1f} s", end="")
        print("\n")
        if peers.installed("cmtj"):
            _beside_cmtj(float(np.median(seconds[1:])))
