"""What time costs: a lattice under a scheduled field beside a constant one, and a call of `advance`."""

import time

import numpy as np

import ensemble
from ensemble.simd.blas import blas_threads

from .machine import keep_freed_memory, pinned
from .speed import in_turns, pipeline, shown

H, SIDE, STEPS, CALLS = 2.0**-7, 32, 30_000, 2000


def lattices() -> None:
    def timer(field: object):
        system = ensemble.Spins(lattice=(SIDE, SIDE), field=field, damping=0.1, temperature=1.0)
        return pipeline(ensemble.Trajectories(system, t_end=STEPS * H, h=H, save_every=1000))

    print("| field | constant, for one spin and step | scheduled | ratio (range) |\n|---|---|---|---|")
    for name, B in {
        "uniform": np.array([0, 0, 0.3]),
        "per site": np.random.default_rng(0).normal(0, 0.2, (SIDE**2, 3)),
    }.items():
        constant, scheduled = in_turns(timer(B), timer(ensemble.Schedule([0, STEPS * H], [B, -B])), turns=5)
        ratios, cells = scheduled / constant, (shown(np.median(own) / SIDE**2) for own in (constant, scheduled))
        print(
            f"| {name} | {' | '.join(cells)} | {np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f}) |"
        )


def calls() -> None:
    """Each call takes one state one step further, so that its time is nearly all overhead."""

    def ring(S: np.ndarray, t: float, J: float, B: float) -> float:
        return -J * np.sum(S * np.roll(S, 1, axis=0)) - B * np.cos(t) * np.sqrt(2 + S[:, 2].sum() ** 2)

    start, cooling = ensemble.PointVortices().initial, ensemble.Schedule([0, 50], [2.0, 0.1])
    systems = {
        "rigid body": ensemble.RigidBody(noise=0.5),
        "flow, n = 8": ensemble.SphereFlow(8, viscosity=0.01),
        "spins, with a schedule": ensemble.Spins(start, damping=0.1, temperature=cooling),
        "spins, with a function of t": ensemble.Spins(start, field=lambda t: [0, 0, np.cos(t)]),
        "a Hamiltonian with t and parameters": ensemble.Hamiltonian(
            "spins", start, ring, parameters={"J": 1.0, "B": 0.3}, damping=0.2, temperature=cooling
        ),
    }
    print("\n| system | a call of advance: median | mean |\n|---|---|---|")
    for name, system in systems.items():
        states, seconds = ensemble.advance(system, system.initial, 0, H, H), []
        for k in range(1, CALLS):
            started = time.perf_counter()
            states = ensemble.advance(system, states, k * H, (k + 1) * H, H)
            seconds.append(time.perf_counter() - started)
        print(f"| {name} | {shown(np.median(seconds))} | {shown(np.mean(seconds))} |", flush=True)


def main() -> None:
    keep_freed_memory()
    with pinned(1), blas_threads(1):
        lattices()
        calls()
