"""Whether equilibria keep their tolerance, and their error bars cover the exact answers, over 100 seeds."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import ensemble
from ensemble.paths.control import new_control

SEEDS = 100
#: Of the spin that precesses: its field, and the square of its noises' amplitude.
FIELD, DEPHASING = 2.0, 0.25


def chain(spins: int, temperature: float, damping: float = 1.0) -> ensemble.Spins:
    return ensemble.Spins(bonds=[(i, i + 1) for i in range(spins - 1)], damping=damping, temperature=temperature)


def chain_energy(spins: int, temperature: float) -> float:
    return -(spins - 1) * (1 / math.tanh(1 / temperature) - temperature)


def chain_heat(spins: int, temperature: float) -> float:
    return (spins - 1) * (1 - (temperature * math.sinh(1 / temperature)) ** -2)


def precessing_spin(unit: float = 1.0) -> ensemble.Hamiltonian:
    """Its law is uniform, and Sx has the correlation ⅓ cos(B·lag) exp(−a²·lag)."""
    a = math.sqrt(DEPHASING / unit)
    noises = [lambda S: a * S[0], lambda S: a * S[1], lambda S: a * S[2]]
    return ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: FIELD / unit * S[2], noises)


def precession_correlation(lag: np.ndarray) -> np.ndarray:
    return np.cos(FIELD * lag) * np.exp(-DEPHASING * lag) / 3


PRECESSION_TIME = DEPHASING / (DEPHASING**2 + FIELD**2)


def double_well(barrier: float) -> ensemble.Spins:
    """E = −Sz², with a barrier of so many kT."""
    return ensemble.Spins([[0, 0, 1]], anisotropy=-1, damping=1, temperature=1 / barrier)


def three_levels(temperature: float) -> ensemble.Hamiltonian:
    """X = i(zz* − I/3) with H₀ = |z₁|² + |z₃|²."""
    start = 1j * (np.diag([1.0, 0, 0]) - np.eye(3) / 3)
    return ensemble.Hamiltonian(
        "su(3)", start, lambda X: (X[0, 0] + X[2, 2]).imag + 2 / 3, damping=1, temperature=temperature
    )


def forced_flow(n: int = 4, **changes: Any) -> ensemble.SphereFlow:
    """Its mean energy is forcing / (2 drag) = 0.1."""
    return ensemble.SphereFlow(n, **{"drag": 0.5, "forcing": 0.1, "forcing_degrees": (2, 3)} | changes)


def solve(study: ensemble.Equilibrium) -> xr.Dataset:
    """As `run`, in this thread, so that the process's time is the study's."""
    plan = study.plan({})
    while block := plan.take():
        plan.absorb(block, study.compute(block, new_control()).record)
    return plan.dataset()


class Case(NamedTuple):
    system: Callable[[], Any]
    settings: dict[str, Any]
    exact: dict[str, float | np.ndarray]  # by variable


_LAGS = np.linspace(0, 8, 21)
CASES = {
    "chain of 4, kT = 0.5": Case(
        lambda: chain(4, 0.5),
        {"tolerance": 5e-3, "derived": ["specific-heat"]},
        {"mean": chain_energy(4, 0.5), "derived": chain_heat(4, 0.5), "variance": chain_heat(4, 0.5) / 4},
    ),
    "precessing spin": Case(
        precessing_spin,
        {"tolerance": 2e-3, "observables": {"x": lambda S: S[:, 0]}, "lags": (8, 20)},
        {
            "mean": 0.0,
            "variance": 1 / 3,
            "correlation": precession_correlation(_LAGS)[:, None],
            "correlation_time": PRECESSION_TIME,
        },
    ),
    "double well of 3 kT": Case(
        lambda: double_well(3), {"tolerance": 0.02, "observables": {"z": lambda S: S[:, 0, 2]}}, {"mean": 0.0}
    ),
    "su(3), kT = 1/8": Case(lambda: three_levels(1 / 8), {"tolerance": 5e-3}, {"mean": 0.24731}),
    "su(3), kT = 1/2": Case(lambda: three_levels(1 / 2), {"tolerance": 8e-3}, {"mean": 0.54432}),
    "forced flow": Case(forced_flow, {"tolerance": 1e-3}, {"mean": 0.1}),
}


def report(name: str, seeds: int = SEEDS) -> None:
    (make, settings, exact), started = CASES[name], time.process_time()
    system = make()
    results = [solve(ensemble.Equilibrium(system, seed=seed, **settings)) for seed in range(seeds)]
    found, seconds = xr.concat(results, "seed", combine_attrs="drop"), time.process_time() - started
    print(f"{name}: {int(found.converged.sum())} of {seeds} converged, {seconds:.0f} s of CPU")
    for variable, value in exact.items():
        error = found[variable].values - value
        rms = math.sqrt((error**2).mean())
        if variable == "correlation_time":
            print(f"  {variable:18}off by {error.mean() / value:+.1%} on average, and {rms / value:.1%} rms")
            continue
        se = found[f"{variable}_se"].values
        against = f" = {rms / settings['tolerance']:.2f} tolerances" if variable == "mean" else ""
        print(
            f"  {variable:18}rms error {rms:.2e}{against}, mean error {error.mean():+.1e}, "
            f"within 2 standard errors {(np.abs(error) <= 2 * se).mean():.0%}",
            flush=True,
        )


def main() -> None:
    for name in CASES:
        report(name)
