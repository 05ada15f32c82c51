"""Whether the multilevel estimator's error bars can be trusted: its z-scores over many seeds."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from distributed import Client

import ensemble

_KNOWN = json.loads((Path(__file__).parents[1] / "tests" / "known_answers.json").read_text())
_PAPER, _QUICK = _KNOWN["rigid_body_weak"]

# From the plain estimator, with ten million samples or more.
_SHORT = {"t_end": 0.25, "levels": [4, 5, 6], "reference": 9}
_PROBABILITY = {**_SHORT, "weak_error": [-3.43e-3, -1.58e-3, -6.9e-4], "weak_error_se": [2e-5, 2e-5, 2e-5]}
_KINK = {**_SHORT, "weak_error": [-1.2546e-4, -5.249e-5, -2.220e-5], "weak_error_se": [1.1e-6, 7.6e-7, 5.2e-7]}
_ROUGH = {"samples": 10**7, "accuracy": 0.2}

CASES = {
    "rigid body, paper": (ensemble.RigidBody(noise=_PAPER["noise"]), _PAPER, {"samples": 2**17, "accuracy": 0.01}),
    "rigid body, quick": (ensemble.RigidBody(noise=_QUICK["noise"]), _QUICK, {"samples": 2**17, "accuracy": 0.05}),
    "point vortices": (ensemble.PointVortices(), _KNOWN["point_vortices_weak"], {"samples": 500}),
    "probability": (
        ensemble.RigidBody(noise=0.3),
        _PROBABILITY,
        {**_ROUGH, "observables": {"above": lambda x: x[:, 2] > 0.47}},
    ),
    "kink": (
        ensemble.RigidBody(noise=0.3),
        _KINK,
        {**_ROUGH, "observables": {"kink": lambda x: abs(x[:, 2] - 0.47)}},
    ),
}


class Runs(NamedTuple):
    z: np.ndarray  # [seed, rung]; the known value's own error, if it has one, is included
    doubtful: np.ndarray  # [seed, rung]
    steps: np.ndarray  # [seed]


def runs(case: str, seeds: range, client: Client) -> Runs:
    system, known, options = CASES[case]
    ladder = {key: known[key] for key in ("t_end", "levels", "reference")}
    rows = []
    for seed in seeds:
        study = ensemble.Convergence(system, **ladder, **options, seed=seed, estimator="multilevel")
        found = ensemble.run(study, client=client).isel(observable=0)
        spread = np.hypot(found.weak_error_se.values, known.get("weak_error_se", 0))
        z = (found.weak_error.values - known["weak_error"]) / spread
        rows.append((z, found.weak_doubtful.values, int(found.steps)))
    return Runs(*map(np.array, zip(*rows, strict=True)))


def z_scores(case: str, seeds: range, client: Client) -> np.ndarray:
    return runs(case, seeds, client).z


def main() -> None:
    from .machine import local_client

    print("| case | within 2 standard errors | rms z | mean z | doubtful | most steps |" + "\n" + "|---" * 6 + "|")
    with local_client() as client:
        for case in CASES:
            z, doubtful, steps = runs(case, range(200), client)
            figures = f"{np.mean(np.abs(z) < 2):.1%} | {np.sqrt(np.mean(z**2)):.2f} | {z.mean():.2f}"
            print(f"| {case} | {figures} | {doubtful.mean():.1%} | {steps.max():.2e} |", flush=True)
