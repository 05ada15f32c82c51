"""What a tracer adds to a flow's step, through the whole pipeline."""

import dataclasses

import numpy as np

import ensemble
from ensemble.simd.blas import blas_threads

from .machine import keep_freed_memory, pinned
from .speed import flow, in_turns, pipeline, shown

TURNS = 3


def stirred(n: int, steps: int, samples: int = 1) -> ensemble.Trajectories:
    """A turbulent flow on a rotating sphere, with viscosity and eight transport noises."""
    transport = [ensemble.from_harmonics(n, {(l, 1): 0.01}) for l in range(2, 10)]
    initial = 3 * ensemble.random_vorticity(n, 1, (2, 10))
    system = ensemble.SphereFlow(n, initial, rotation=6.28, viscosity=1e-5, transport=transport)
    return ensemble.Trajectories(system, steps * 0.32 / n, 0.32 / n, samples, save_every=steps)


def quiet(n: int, steps: int) -> ensemble.Trajectories:
    """The flow of the part `large`, which has no noise, and so starts each step from a guess."""
    study = flow(n, 0, steps)
    return dataclasses.replace(study, system=ensemble.SphereFlow(n, study.system.initial))


def main() -> None:
    keep_freed_memory()
    print("| flow | its step | with a tracer | added (range) |\n|---|---|---|---|")
    studies = {"stirred, N = 32": stirred(32, 8000), "stirred, N = 128": stirred(128, 200)}
    for name, study in (studies | {"without noise, N = 128": quiet(128, 2000)}).items():
        system = study.system
        carried = {"tracers": [ensemble.random_vorticity(system.n, 5)], "diffusivity": system.viscosity}
        carrying = dataclasses.replace(study, system=dataclasses.replace(system, **carried))
        with pinned(1), blas_threads(1):
            alone, both = in_turns(pipeline(study), pipeline(carrying), turns=TURNS)
        added = both / alone - 1
        times = f"{shown(np.median(alone))} | {shown(np.median(both))}"
        print(f"| {name} | {times} | {np.median(added):.0%} ({added.min():.0%}–{added.max():.0%}) |", flush=True)
