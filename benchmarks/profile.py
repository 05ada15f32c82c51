"""Where a ladder's time goes: its noise and its steps, each timed alone, and the compiled ladder as a whole."""

import time
from collections.abc import Callable

import numpy as np

import ensemble
from ensemble.noise import draws as noise
from ensemble.paths.control import new_control
from ensemble.paths.increments import chunk_steps
from ensemble.paths.ladder import run_ladder
from ensemble.simd.compiler import c_type
from ensemble.simd.memory import aligned, record
from ensemble.stepping.carry import EVALUATIONS
from ensemble.stepping.context import SIGNATURE, STEPS

from .machine import peak_flops, pinned
from .speed import SYSTEMS, H, shown


def _seconds(work: Callable[[], object]) -> float:
    work()  # fills the caches, as a ladder finds them
    started = time.perf_counter()
    for _ in range(4):
        work()
    return (time.perf_counter() - started) / 4


def _parts(system: object, scheme: str) -> tuple[np.ndarray, float]:
    """Seconds [turn, part] for one sample and step, and the sweeps of a step."""
    study = ensemble.Convergence(system, scheme=scheme)
    stepper, grids, lanes = study.stepper(), study.ladder.grids, system.packing.lanes
    steps = max(chunk_steps(system.noises, lanes), 2**15 // (system.noises * lanes))
    dW, carry, step = (
        aligned(steps, system.noises, lanes),
        stepper.start(range(lanes)),
        stepper.function(lanes, []),
    )
    these = record(STEPS, first=0, steps=steps, h=H, dt=H, dW=dW, signs=dW, timetable=0)
    addresses = [array.ctypes.data for array in (step.constants, step.work, these, carry.rows)]
    function, samples = c_type(SIGNATURE)(step.address), range(lanes * max(1, 192 // system.packing.size))
    parts = {
        lambda: noise.brownian(dW, (0, 0, 0), 0, H): steps * lanes,
        lambda: function(*addresses): steps * lanes,
        lambda: run_ladder(stepper, grids, 0, samples, new_control()): len(samples) * sum(g.steps for g in grids),
    }
    times = np.array([[_seconds(part) / count for part, count in parts.items()] for _ in range(31)])
    return times[1:], carry.status(EVALUATIONS)[0, 0] / (31 * 5 * steps)


def main() -> None:
    with pinned(1):
        print(f"Peak of one core: {np.median([peak_flops() for _ in range(5)]) / 1e9:.0f} GFlop/s\n")
        print("| work | a step's noise | a step at 2⁻¹⁶ | its evaluations of Ψ | the ladder's mean step (range) |")
        print("|---|---|---|---|---|")
        cases = {work: (system, "midpoint") for work, system in SYSTEMS.items()}
        for work, case in (cases | {"rigid body, Heun": (ensemble.RigidBody(), "heun")}).items():
            times, sweeps = _parts(*case)
            drawn, step, whole = map(shown, np.median(times, axis=0))
            spread = f"{shown(times[:, 2].min())} to {shown(times[:, 2].max())}"
            print(f"| {work} | {drawn} | {step} | {sweeps:.1f} | {whole} ({spread}) |", flush=True)
