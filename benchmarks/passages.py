"""Averages and passages along the path against exact answers: over 100 seeds, and their bias against the step."""

import math
import warnings

import numpy as np
from scipy.integrate import quad

import ensemble
from ensemble.paths.control import new_control
from ensemble.paths.path import Noise, follow

from .machine import local_client

RATE = 0.25  # λkT
FLIP = {"flip": ensemble.FirstPassage("magnetisation-z", 0)}


def macrospin(barrier: float) -> ensemble.Spins:
    return ensemble.Spins([[0, 0, 1]], anisotropy=-barrier / 2, damping=0.5, temperature=0.5)


def brown(barrier: float) -> float:
    """The mean time from the pole to the equator."""

    def integrand(z: float) -> float:
        return quad(lambda y: math.exp(barrier * (y * y - z * z)), z, 1)[0] / (1 - z * z)

    return quad(integrand, 0, 1)[0] / RATE


def _cases() -> dict[str, tuple[ensemble.Expectation, float]]:
    dephased = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S: S[2]])
    average = {"z": ensemble.TimeAverage("magnetisation-z")}
    turned = {"turned": ensemble.Reached(lambda S: S[:, 1], math.sin(1))}
    return {
        "a free spin's mean Sz up to t = 2": (
            ensemble.Expectation(macrospin(0), 2, 5e-3, average),
            -math.expm1(-1),
        ),
        "the chance of having turned by one radian": (
            ensemble.Expectation(dephased, 0.5, 5e-3, turned),
            math.erfc(1),
        ),
        "Brown's time without a barrier": (ensemble.Expectation(macrospin(0), 30, 0.08, FLIP), brown(0)),
        "Brown's time over 2 kT": (ensemble.Expectation(macrospin(2), 60, 0.2, FLIP), brown(2)),
    }


def _over_seeds() -> None:
    print("| case | exact | tolerance | rms error over 100 seeds | converged |\n" + "|---" * 5 + "|")
    with local_client() as client, warnings.catch_warnings(action="ignore", category=ensemble.EnsembleWarning):
        for name, (study, exact) in _cases().items():
            found = ensemble.run(ensemble.Sweep(study, {"seed": range(100)}), client=client)
            error = np.sqrt(((found["mean"].isel(time=-1) - exact) ** 2).mean()).item()
            cells = f"{exact:.4f} | {study.tolerance:g} | {error:.2g} | {int(found['converged'].sum())}"
            print(f"| {name} | {cells} |", flush=True)


def _mean_at(h: float, samples: int) -> tuple[float, float]:
    """Brown's time over 2 kT with this one step, and its standard error."""
    study = ensemble.Expectation(macrospin(2), 128, 1.0, FLIP)
    stepper, grid = study.stepper(), study.grid_for(h)
    carry, stops = stepper.start(range(samples)), np.array([0, grid.steps])
    paths = follow(stepper, grid, Noise.of_paths(0, h), carry, stops, new_control())
    assert not paths.failed.any()
    times = study.observed.of_values(paths.final[:, 0], np.arange(samples), study.t_end)[0]
    return times.mean(), times.std() / math.sqrt(samples)


def _against_the_step() -> None:
    print(f"\nBrown's time over 2 kT, {brown(2):.4f}, by single steps:\n\n| h | bias | bias / h |\n|---|---|---|")
    for level, samples in ((2, 2**17), (3, 2**18), (4, 2**19), (5, 2**20)):
        h, (mean, error) = 2.0**-level, _mean_at(2.0**-level, samples)
        bias = mean - brown(2)
        print(f"| 2^-{level} | {bias:.3f} ± {error:.3f} | {bias / h:.2f} ± {error / h:.2f} |", flush=True)


def main() -> None:
    _over_seeds()
    _against_the_step()
