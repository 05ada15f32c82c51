"""Whether the multilevel estimator's error bars can be trusted: its z-scores over many seeds."""

import json
from pathlib import Path

import numpy as np
from distributed import Client

import ensemble

_KNOWN = json.loads((Path(__file__).parents[1] / "tests" / "known_answers.json").read_text())
_PAPER, _QUICK = _KNOWN["rigid_body_weak"]

CASES = {
    "rigid body, paper": (ensemble.RigidBody(noise=_PAPER["noise"]), _PAPER, {"samples": 2**17, "accuracy": 0.01}),
    "rigid body, quick": (ensemble.RigidBody(noise=_QUICK["noise"]), _QUICK, {"samples": 2**17, "accuracy": 0.05}),
    "point vortices": (ensemble.PointVortices(), _KNOWN["point_vortices_weak"], {"samples": 500}),
}


def runs(case: str, seeds: range, client: Client) -> tuple[np.ndarray, np.ndarray]:
    """z[seed, rung], and the steps of each seed. The known value's own error, if it has one, is included."""
    system, known, options = CASES[case]
    ladder = {key: known[key] for key in ("t_end", "levels", "reference")}
    scores, steps = [], []
    for seed in seeds:
        study = ensemble.Convergence(system, **ladder, **options, seed=seed, estimator="multilevel")
        found = ensemble.run(study, client=client).sel(observable="sine")
        spread = np.hypot(found.weak_error_se.values, known.get("weak_error_se", 0))
        scores.append((found.weak_error.values - known["weak_error"]) / spread)
        steps.append(int(found.steps))
    return np.array(scores), np.array(steps)


def z_scores(case: str, seeds: range, client: Client) -> np.ndarray:
    return runs(case, seeds, client)[0]


def main() -> None:
    from .machine import local_client

    print("| case | within 2 standard errors | rms z | mean z | most steps |\n|---|---|---|---|---|")
    with local_client() as client:
        for case in CASES:
            z, steps = runs(case, range(200), client)
            figures = f"{np.mean(np.abs(z) < 2):.1%} | {np.sqrt(np.mean(z**2)):.2f} | {z.mean():.2f}"
            print(f"| {case} | {figures} | {steps.max():.2e} |", flush=True)
