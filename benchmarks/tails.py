"""Whether expectations keep their tolerance, or say that they may not, with rare starts and heavy tails."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from distributed import Client

import ensemble

_START = np.array([0.6, 0, 0.8])
_SPREAD = 0.5  # of the angle at t_end


class Case(NamedTuple):
    study: ensemble.Expectation
    exact: float


def rare_starts(share: float, factor: float, tolerance: float, array: int = 0, across: bool = False) -> Case:
    """A spin diffuses on its sphere, and a `share` of the starts are longer by a `factor`.

    They are drawn, or stand in an `array` of this length. If they start `across` the observed axis, the observable
    does not show them at first.
    """
    start = np.array([1.0, 0, 0]) if across else _START
    field = math.pi if across else 0.0  # which turns x into −z by t_end
    noises = [lambda S, k=k: 0.7 * S[k] for k in range(3)]

    def drawn(rng: np.random.Generator, count: int) -> np.ndarray:
        return np.where(rng.random((count, 1)) < share, factor, 1) * start

    listed = np.where(np.arange(array)[:, None] < round(share * array), factor, 1) * start
    spin = ensemble.Hamiltonian("spins", start, lambda S: field * S[1], noises)
    initial = listed if array else drawn
    study = ensemble.Expectation(spin, 0.5, tolerance, {"z": lambda S: S[:, 2]}, initial=initial)
    return Case(study, (-1 if across else start[2]) * math.exp(-0.49 * 0.5) * (1 + share * (factor - 1)))


def of_angle(function: Callable[[np.ndarray], np.ndarray], tolerance: float) -> Case:
    """A function of a spin's angle, which is normal. Beyond ±π lies a share of 3e-10."""
    spin = ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: 0 * S[2], [lambda S: S[2]])
    observables = {"f": lambda S: function(np.arctan2(S[:, 1], S[:, 0]))}
    angles, width = np.linspace(-np.pi, np.pi, 2_000_000, retstep=True)
    density = np.exp(-0.5 * (angles / _SPREAD) ** 2) / (_SPREAD * math.sqrt(2 * math.pi))
    exact = float((function(angles) * density).sum() * width)
    return Case(ensemble.Expectation(spin, _SPREAD**2, tolerance, observables), exact)


CASES: dict[str, Callable[[], Case]] = {
    "1 start in 500 is 100 times as long": lambda: rare_starts(2e-3, 100, 0.05),
    "the same, at a tighter tolerance": lambda: rare_starts(2e-3, 100, 0.02),
    "the same, in an array of 5,000": lambda: rare_starts(2e-3, 100, 0.05, array=5000),
    "the same, unseen by the observable at first": lambda: rare_starts(2e-3, 100, 0.05, across=True),
    "1 in 100 is 20 times as long": lambda: rare_starts(1e-2, 20, 0.1),
    "1 in 10,000 is 2,000 times as long": lambda: rare_starts(1e-4, 2000, 0.1),
    "exp 4θ, for θ normal with the spread ½": lambda: of_angle(lambda x: np.exp(4 * x), 0.5),
    "exp 4θ, at a looser tolerance": lambda: of_angle(lambda x: np.exp(4 * x), 2),
    "exp 2θ": lambda: of_angle(lambda x: np.exp(2 * x), 0.1),
    "exp 6θ": lambda: of_angle(lambda x: np.exp(6 * x), 30),
    "θ⁸": lambda: of_angle(lambda x: x**8, 0.1),
    "1/√\\|θ − ½\\|, of infinite variance": lambda: of_angle(lambda x: np.abs(x - 0.5) ** -0.5, 0.1),
    "θ, and 1,000 more beyond 1.75": lambda: of_angle(lambda x: x + 1000 * (x > 1.75), 0.1),
}


def row(name: str, seeds: range, client: Client) -> str:
    study, exact = CASES[name]()
    with warnings.catch_warnings(action="ignore", category=ensemble.EnsembleWarning):
        found = ensemble.run(ensemble.Sweep(study, {"seed": seeds}), client=client).isel(time=-1, observable=0)
    within, marked = abs(found["mean"] - exact) <= study.tolerance, found["doubtful"] == 1
    counts = (int(flags.sum()) for flags in (within, marked, within | marked))
    return f"| {name} | {study.tolerance:g} | {' | '.join(map(str, counts))} | {found['steps'].median():.0e} |"


def main() -> None:
    from .machine import local_client

    print("| case | tolerance | within it, of 100 seeds | marked | within or marked | median steps |")
    print("|---" * 6 + "|")
    with local_client() as client:
        for name in CASES:
            print(row(name, range(100), client), flush=True)
