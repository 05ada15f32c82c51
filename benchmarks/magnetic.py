"""Magnetic flow without noise through the whole pipeline, beside quflow's magmp."""

import dataclasses

import numpy as np

import ensemble
from ensemble.geometry import harmonics
from ensemble.simd.blas import blas_threads

from . import peers
from .machine import keep_freed_memory, pinned
from .speed import heading, in_turns, pipeline, row
from .tracer import TURNS, quiet


def main() -> None:
    keep_freed_memory()
    if not peers.installed("quflow"):
        raise SystemExit("This part needs quflow and Numba on the path.")
    study = quiet(128, 1500)
    magnetic = harmonics.inverse_laplacian(ensemble.random_vorticity(128, 1))  # about as much energy as the flow
    system = dataclasses.replace(study.system, magnetic=magnetic)
    theirs, ours = (
        peers.magmp_steps(system.initial, study.h, 20),
        ensemble.integrate(system, study.h, np.zeros((1, 20, 0)))[0],
    )
    print(f"After 20 steps the two differ by {np.abs(theirs - ours).max():.1e}.\n")
    others = {"magmp": 1e-15, "magmp at its own, looser tolerance": "auto"}
    timers = [peers.magmp(system.initial, study.h, 100, tolerance) for tolerance in others.values()]
    heading()
    with pinned(1), blas_threads(1):
        own, *times = in_turns(pipeline(dataclasses.replace(study, system=system)), *timers, turns=TURNS)
    for peer, taken in zip(others, times, strict=True):
        row("magnetic flow 128, no noise", peer, own, taken)
