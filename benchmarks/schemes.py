"""Schemes on the rigid body: Heun beside Diffrax's, and the work for a weak error of 1e-6."""

import numpy as np

import ensemble

from . import peers
from .machine import pinned
from .speed import H, heading, in_turns, ladder, pipeline, row

TARGET = 1e-6
#: For each scheme: its weak order, and a ladder that reaches as far as its errors can be resolved in seconds.
LADDERS = {
    "midpoint": (1, {"levels": [4, 5, 6, 7], "reference": 9, "samples": 10**5}),
    "composed-midpoint": (2, {"levels": [2, 3, 4], "reference": 5, "samples": 10**6}),
}


def _work(scheme: str) -> tuple[float, float, float, float]:
    """The step for TARGET and its relative standard error, and a path's evaluations and seconds at that step."""
    order, options = LADDERS[scheme]
    body, solver = ensemble.RigidBody(noise=0.5), ensemble.Solver(clipping=4)
    study = ensemble.Convergence(body, 0.5, **options, estimator="multilevel", solver=solver, scheme=scheme)
    rung = ensemble.run(study, progress=False).isel(h=-1, observable=0)
    # The error is C hᵖ; the rung measures it less the reference's own.
    constant = abs(rung.weak_error.item()) / (rung.h.item() ** order - 2.0 ** (-study.reference * order))
    h = (TARGET / constant) ** (1 / order)
    level = round(-np.log2(h))
    near = ensemble.run(ensemble.Convergence(body, 0.5, [level], level + 1, 64, solver=solver, scheme=scheme))
    samples = max(16, round(3e8 * h / (7 if order == 2 else 1)))
    paths = ensemble.Trajectories(
        body, 0.5, h, samples, save_every=10**9, save_states=False, solver=solver, scheme=scheme
    )
    with pinned(1):
        seconds = pipeline(paths)() * 0.5 / h
    spread = rung.weak_error_se.item() / abs(rung.weak_error.item()) / order
    return h, spread, near.evaluations.item() * 2.0**-level / h, seconds


def main() -> None:
    body = ensemble.RigidBody()
    heading()
    with pinned(1):
        if peers.installed("diffrax"):
            row(
                "rigid body, Heun",
                "Diffrax's Heun",
                *in_turns(ladder(body, scheme="heun"), peers.diffrax(body, H)),
            )

    print(f"\n| scheme | step for {TARGET:g} | evaluations of Ψ in a path | seconds |\n|---|---|---|---|")
    found = {scheme: _work(scheme) for scheme in LADDERS}
    for scheme, (h, spread, evaluations, seconds) in found.items():
        print(f"| {scheme} | {h:.2e} ± {spread:.0%} | {evaluations:,.0f} | {seconds:.2e} |")
    ratios = np.divide(*found.values())
    print(f"\nThe composed scheme needs {ratios[2]:.0f}× fewer evaluations, and {ratios[3]:.0f}× less time.")
