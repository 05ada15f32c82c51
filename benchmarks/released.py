"""The steps of flows that an earlier release can run, there and here: their bits, and their time.

Each side is a process of its own, which takes the same given increments through `integrate`.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from .machine import pinned
from .speed import shown

_SCRIPT = """
import hashlib, time, numpy as np, ensemble
for n, samples, steps, noises in ((12, 64, 500, 8), (32, 1, 1500, 8), (128, 1, 40, 8), (128, 1, 200, 0)):
    transport = [ensemble.from_harmonics(n, {(2 + k, 1): 0.01}) for k in range(noises)]
    terms = {"rotation": 6.28, "viscosity": 1e-5, "transport": transport} if noises else {}
    system, h = ensemble.SphereFlow(n, 3 * ensemble.random_vorticity(n, 1, (2, 10)), **terms), 0.32 / n
    dW = np.random.default_rng(0).normal(size=(samples, steps, noises)) * h**0.5
    ensemble.integrate(system, h, dW[:, :1])  # compiles
    seconds = []
    for _ in range(2):
        started = time.process_time()
        final = ensemble.integrate(system, h, dW)
        seconds.append((time.process_time() - started) / (samples * steps))
    name = f"{'stirred' if noises else 'without noise'}, N = {n}"
    print(name, min(seconds), hashlib.sha256(final.tobytes()).hexdigest(), sep=";")
"""


def _measured(folder: Path) -> dict[str, tuple[float, str]]:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", _SCRIPT], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    rows = (line.split(";") for line in done.stdout.splitlines())
    return {name: (float(seconds), bits) for name, seconds, bits in rows}


def main() -> None:
    release = Path(os.environ.get("ENSEMBLE_RELEASE", "")).resolve()
    here = Path(__file__).resolve().parents[1]
    if release == here or not (release / "ensemble").is_dir():
        raise SystemExit("Set ENSEMBLE_RELEASE to the folder of an earlier release.")
    with pinned(1):
        turns = [(_measured(release), _measured(here)) for _ in range(3)]
    print("| flow | the release's step | ours | against it (range) | bits |\n|---|---|---|---|---|")
    for name in turns[0][0]:
        old, new = np.array([[side[name][0] for side in turn] for turn in turns]).T
        bits = "the same" if len({side[name][1] for turn in turns for side in turn}) == 1 else "differ"
        ratio = f"{np.median(new / old):.2f}× ({(new / old).min():.2f}–{(new / old).max():.2f})"
        print(f"| {name} | {shown(np.median(old))} | {shown(np.median(new))} | {ratio} | {bits} |")
