"""Whether expectations keep their tolerance, how their cost grows, and their time beside plain sampling."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

import ensemble
from ensemble.paths.control import new_control
from ensemble.studies.expectation.terms import Base

#: E sine of the rigid body at t = 0.5, by its noise. On the whole orbit it is 0 at all times, since sine is odd.
EXACT = {0.5: -0.7496035, 0.1: -1.1840195}
CASES: dict[str, tuple[float, float, dict[str, Any]]] = {
    "α = 0.5": (0.5, EXACT[0.5], {"tolerance": 4e-3}),
    "α = 0.1": (0.1, EXACT[0.1], {"tolerance": 2e-4}),
    "α = 0.5, uniform on the orbit": (0.5, 0.0, {"tolerance": 3e-2, "initial": "orbit"}),
}
_BIAS_BY_STEP = 8.7e-4 * 2**6  # of the midpoint rule with α = 0.5, computed without sampling


def rigid_body(noise: float = 0.5, **settings: Any) -> ensemble.Expectation:
    return ensemble.Expectation(ensemble.RigidBody(noise=noise), t_end=0.5, **settings)


def over_seeds(case: str, seeds: range, client: Client) -> xr.Dataset:
    """At t_end, with the `error` against the exact value."""
    noise, exact, settings = CASES[case]
    found = ensemble.run(ensemble.Sweep(rigid_body(noise, **settings), {"seed": seeds}), client=client)
    found = found.isel(time=-1, observable=0)
    return found.assign(error=found["mean"] - exact)


def steps_for(tolerances: Sequence[float], seeds: range, client: Client) -> np.ndarray:
    """The mean over the seeds."""
    sweep = ensemble.Sweep(rigid_body(tolerance=1), {"tolerance": tolerances, "seed": seeds})
    return ensemble.run(sweep, client=client)["steps"].mean("seed").sel(tolerance=list(tolerances)).values


def _timed(study: Any, client: Client) -> tuple[float, xr.Dataset]:
    started = time.perf_counter()
    result = ensemble.run(study, client=client)
    return time.perf_counter() - started, result


def beside_plain(tolerance: float, client: Client, part: int = 2**19) -> None:
    """Plain sampling gets the power of two that costs it least, and just the samples that its true bias leaves.

    Only so large a `part` of them is run, and a short run's time is taken off, so that no fixed cost is scaled up.
    """
    runs = [_timed(rigid_body(tolerance=tolerance, seed=seed), client) for seed in range(4)][1:]
    ours, steps = np.mean([(seconds, int(result["steps"])) for seconds, result in runs], axis=0)

    def plain(h: float, samples: int) -> tuple[float, xr.Dataset]:
        system, saved = ensemble.RigidBody(noise=0.5), {"save_every": round(0.5 / h), "save_states": False}
        return _timed(ensemble.Trajectories(system, 0.5, h, samples, observables=["sine"], **saved), client)

    allowed = {h: tolerance**2 - (_BIAS_BY_STEP * h) ** 2 for h in (2.0**-k for k in range(2, 30))}
    h = max(allowed, key=lambda h: allowed[h] * h)
    short = min(plain(h, part // 16)[0] for _ in range(2))
    seconds, paths = plain(h, part + part // 16)
    samples = float(paths["observed"].isel(time=-1).var()) / allowed[h]
    theirs, their_steps = (seconds - short) * samples / part, samples * 0.5 / h
    cores = sum(client.nthreads().values())
    bare = _bare_seconds(round(math.log2(0.5 / h)), part // 8) / allowed[h] / cores
    print(f"| to {tolerance:g} with α = 0.5, on {cores} cores | steps | seconds | ratio |\n|---|---|---|---|")
    print(f"| `Expectation`, mean of 3 seeds | {steps:.1e} | {ours:.2f} | |")
    label = f"plain, h = 2^{math.log2(h):.0f}, {samples:.1e} samples: `Trajectories`, scaled from {part:,}"
    print(f"| {label} | {their_steps:.1e} | {theirs:.0f} | {theirs / ours:.0f} |")
    print(f"| its arithmetic alone, shared perfectly between the cores | | {bare:.0f} | {bare / ours:.0f} |")


def _bare_seconds(level: int, samples: int) -> float:
    """The variance of a plain sample times its CPU time, with no Dask, and with negated paths if they help."""
    found = []
    for paths in (1, 2, 1, 2):
        term, started = Base(rigid_body(), 1, level, paths), time.process_time()
        moments = term.compute(False, range(samples // paths), new_control()).moments[0]
        found.append((time.process_time() - started) * moments.squares[0, 0] / moments.n**2)
    return min(found)


def accuracy_and_growth(client: Client) -> None:
    print("| case | tolerance | rms error over 200 seeds | mean error | rms standard error | converged |")
    print("|---" * 6 + "|")
    for case, (_, _, settings) in CASES.items():
        found = over_seeds(case, range(200), client)
        error, spread = (math.sqrt((found[name] ** 2).mean()) for name in ("error", "mean_se"))
        figures = f"{error:.2e} | {found['error'].mean():.1e} | {spread:.2e} | {found['converged'].mean():.0%}"
        print(f"| {case} | {settings['tolerance']:g} | {figures} |", flush=True)
    tolerances = [9e-3, 3e-3, 9e-4, 3e-4, 1e-4]
    steps = steps_for(tolerances, range(3), client)
    print("\n| tolerance | steps with α = 0.5, mean of 3 seeds |\n|---|---|")
    print(
        "\n".join(f"| {tolerance:g} | {count:.2e} |" for tolerance, count in zip(tolerances, steps, strict=True))
    )
    powers = np.log(steps[3:] / steps[:2]) / math.log(30)
    print(f"\nAcross a factor of 30 they grow like tolerance^-{powers[0]:.2f}, and then ^-{powers[1]:.2f}.\n")


def main() -> None:
    from .machine import local_client

    with local_client() as client:
        accuracy_and_growth(client)
        beside_plain(1e-4, client)
