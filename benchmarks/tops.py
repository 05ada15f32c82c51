"""The step of a heavy top beside the rigid body's, on the paper's ladder and through the whole pipeline."""

import numpy as np

import ensemble
from ensemble.simd.blas import blas_threads

from .machine import keep_freed_memory, pinned
from .speed import in_turns, ladder, shown


def own_top(top: ensemble.HeavyTop) -> ensemble.Hamiltonian:
    """The same system, from its Hamiltonians."""

    def energy(state: np.ndarray) -> float:
        return 0.5 * (state[0] ** 2 / top.inertia).sum() + top.weight * state[1] @ top.centre_of_mass

    noises = [lambda state, k=k: 0.5 * top.noise * state[0, k] ** 2 for k in range(3)]
    return ensemble.Hamiltonian("se(3)", top.initial, energy, noises)


def main(seconds: float = 5.0) -> None:
    keep_freed_memory()
    body = ensemble.RigidBody()
    top = ensemble.HeavyTop(body.inertia, initial=[body.initial, [0.6, 0, 0.8]])
    systems = {"RigidBody": body, "HeavyTop": top, 'Hamiltonian("se(3)")': own_top(top)}
    with pinned(1), blas_threads(1):
        times = in_turns(*(ladder(system, seconds) for system in systems.values()))
    print("| system | a step | against the first (range) |\n|---|---|---|")
    for name, own in zip(systems, times, strict=True):
        ratios = own / times[0]
        spread = f"{ratios.min():.2f}–{ratios.max():.2f}"
        print(f"| `{name}` | {shown(np.median(own))} | {np.median(ratios):.2f}× ({spread}) |")
