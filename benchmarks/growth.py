"""Time and memory at ten times the usual size, each run in a process of its own."""

import subprocess
import sys

#: A study of the size n, the usual n, and the factor by which ten times that should raise the work.
CASES = {
    "samples": ("Convergence(RigidBody(), levels=[7, 8], reference=11, samples=n)", 10**6, 10),
    "spins": (
        "Trajectories(Spins(lattice=(n // 100, 100), damping=1, temperature=1), 1, 2**-7, save_every=64)",
        10**5,
        10,
    ),
    "vortices": (
        "Trajectories(PointVortices(initial=spiral(n), strengths=[1 / n] * n), 0.1, 2**-8, save_every=16)",
        400,
        100,
    ),
    "saved times": ("Trajectories(RigidBody(), n * 2**-8, save_every=1)", 10**6, 10),
}
SCRIPT = """
import resource, sys, tempfile, time
import numpy as np
from ensemble import *

def spiral(n):
    z, angle = np.linspace(-1, 1, n + 2)[1:-1], 2.4 * np.arange(n)
    return np.stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z], axis=1)

n, started = int(sys.argv[2]), time.perf_counter()
with tempfile.TemporaryDirectory() as store:
    run(eval(sys.argv[1]), store)
    print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""


def main() -> None:
    print("| what grows | usual | ten times that | the work grows by |\n|---|---|---|---|")
    for name, (study, usual, work) in CASES.items():
        cells = []
        for n in (usual, 10 * usual):
            done = subprocess.run([sys.executable, "-c", SCRIPT, study, str(n)], capture_output=True, check=True)
            seconds, megabytes = map(float, done.stdout.split())
            cells.append(f"{n:,}: {seconds:.1f} s, {megabytes:,.0f} MB")
        print(f"| {name} | {' | '.join(cells)} | {work}× |", flush=True)
