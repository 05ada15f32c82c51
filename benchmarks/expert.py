"""The rigid body's ladder beside the same in vectorised C (`rigid_body.c`), and a user's Heun beside ours.

Times are CPU time, of all threads. The peer needs a C compiler and AVX2 or AVX-512.
"""

import ctypes
import dataclasses
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import ensemble
from ensemble.studies.base import Study

from .machine import pinned
from .speed import Timer, heading, in_turns, row

SAMPLES = int(os.environ.get("ENSEMBLE_SAMPLES", 2**17))
FLAGS = "-O3", "-march=native", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"
#: (samples) gives the steps taken, and sums[rung, 4] as `rigid_body.c` describes them.
Ladder = Callable[[int], tuple[int, np.ndarray]]


def own_heun(X: np.ndarray, psi: Callable[..., np.ndarray], dt: float, dW: np.ndarray) -> np.ndarray:
    def field(Y: np.ndarray) -> np.ndarray:
        P = psi(Y, dt, dW)
        return P @ Y - Y @ P

    K = field(X)
    return X + (K + field(X + K)) / 2


def in_c(study: ensemble.Convergence, registers: int, folder: str) -> Ladder:
    library, source = f"{folder}/{registers}.so", Path(__file__).with_name("rigid_body.c")
    command = [os.environ.get("CC", "cc"), *FLAGS, f"-DREGISTERS={registers}", source, "-o", library, "-lm"]
    subprocess.run(command, check=True)
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    function = ctypes.CFUNCTYPE(whole, pointer, pointer, whole, whole, whole, pointer)(
        ("ladder", ctypes.CDLL(library))
    )
    body, solver, levels = study.system, study.solver, np.array([*study.levels, study.reference])
    tolerance = solver.tolerance * body.size
    problem = np.array([*body.inertia, *body.initial, body.noise, study.t_end, tolerance, solver.clipping])

    def ladder(samples: int) -> tuple[int, np.ndarray]:
        sums = np.zeros((len(study.levels), 4))
        steps = function(problem.ctypes.data, levels.ctypes.data, len(levels), samples, 0, sums.ctypes.data)
        if steps < 0:
            raise RuntimeError("the peer's iteration did not converge")
        return steps, sums

    return ladder


def _timer(ladder: Ladder, samples: int) -> Timer:
    def timer() -> float:
        started, (steps, _) = time.process_time(), ladder(samples)
        return (time.process_time() - started) / steps

    return timer


def _pipeline(study: Study) -> Timer:
    def timer(study: Study = study) -> float:
        with tempfile.TemporaryDirectory() as store:
            started = time.process_time()
            steps = int(ensemble.run(study, store, workers=1, progress=False).steps)
            return (time.process_time() - started) / steps

    timer(dataclasses.replace(study, samples=1))  # compiles
    return timer


def disagreement(study: ensemble.Convergence, ladder: Ladder) -> float:
    """The largest difference between the peer's strong and weak errors and ours, in standard errors."""
    ours, (steps, sums) = ensemble.run(study, workers=1, progress=False).isel(observable=0), ladder(study.samples)
    if steps != ours.steps:
        raise RuntimeError(f"the peer took {steps:,} steps, and we took {int(ours.steps):,}")
    gap, weak, squared_gap, squared_weak = sums.T / study.samples
    strong = np.sqrt(study.system.metric * gap)
    strong_se = strong / (2 * gap) * np.sqrt((squared_gap - gap**2) / study.samples)
    weak_se = np.sqrt((squared_weak - weak**2) / study.samples)
    of_strong = (strong - ours.strong_error) / np.hypot(strong_se, ours.strong_error_se)
    return float(np.abs([of_strong, (weak - ours.weak_error) / np.hypot(weak_se, ours.weak_error_se)]).max())


def main() -> None:
    paper = ensemble.Convergence(ensemble.RigidBody(), samples=SAMPLES)
    short = dataclasses.replace(paper, levels=[7, 8], reference=10, samples=32 * SAMPLES)
    with pinned(1), tempfile.TemporaryDirectory() as folder:
        peer = min((in_c(paper, count, folder) for count in (2, 4, 8)), key=lambda own: _timer(own, 2048)())
        apart = disagreement(dataclasses.replace(paper, samples=2**13), peer)
        print(f"The peer's errors and ours differ by at most {apart:.1f} standard errors.\n")
        heading()
        row("rigid body", "vectorised C", *in_turns(_pipeline(paper), _timer(peer, 2**14)))
        for name, study in (("the same ladder", paper), ("levels 7 and 8 against 10", short)):
            timers = (_pipeline(dataclasses.replace(study, scheme=scheme)) for scheme in (own_heun, "heun"))
            row(f"a user's Heun, {name}", "our `heun`", *in_turns(*timers))
