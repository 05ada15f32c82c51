"""Time and memory at ten times the usual size, each run in a process of its own.

`python -m benchmarks.growth lags tracers` runs some of the rows.
"""

import subprocess
import sys
from collections.abc import Iterable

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
    "lags": (
        "Equilibrium(Spins([[0, 0, 1]], field=[0, 0, 1], damping=1, temperature=1), 0.01, lags=(4, n))",
        100,
        10,
    ),
    "schedule points": ("Trajectories(Spins([[1, 0, 0]], field=wavering(n)), 1, 1 / n, save_every=n)", 10**5, 10),
    "array entries": ("Expectation(RigidBody(noise=0.5), 1, 0.01, {'waves': waves(n)})", 1000, 10),
    "tracers": ("Trajectories(dyed(n), 1, 2**-7, save_every=64)", 10, 10),
}
SCRIPT = """
import resource, sys, tempfile, time
import numpy as np
from ensemble import *

def spiral(n):
    z, angle = np.linspace(-1, 1, n + 2)[1:-1], 2.4 * np.arange(n)
    return np.stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z], axis=1)

def wavering(n):
    times = np.linspace(0, 1, n)
    return Schedule(times, np.outer(np.cos(20 * times), [0, 0, 1]))

def waves(n):
    return lambda x: np.sin(x[:, 2:] + np.linspace(0, 6, n))

def dyed(n):
    dyes = [random_vorticity(32, seed) for seed in range(1, n + 1)]
    return SphereFlow(32, random_vorticity(32, 0), tracers=dyes, diffusivity=1e-3)

n, started = int(sys.argv[2]), time.process_time()
with tempfile.TemporaryDirectory() as store:
    run(eval(sys.argv[1]), store, workers=1)
    print(time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""


def main(rows: Iterable[str] = CASES) -> None:
    print("| what grows | usual | ten times that | the work grows by |\n|---|---|---|---|")
    for name in rows:
        study, usual, work = CASES[name]
        cells = []
        for n in (usual, 10 * usual):
            done = subprocess.run([sys.executable, "-c", SCRIPT, study, str(n)], capture_output=True, check=True)
            seconds, megabytes = map(float, done.stdout.split())
            cells.append(f"{n:,}: {seconds:.1f} s, {megabytes:,.0f} MB")
        print(f"| {name} | {' | '.join(cells)} | {work}× |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
