"""The command's first result for each preset with nothing cached, cut down to next to no work."""

import os
import subprocess
import sys
import tempfile
import time

import ensemble
from ensemble.inputs import shipped


def _without_work(name: str) -> list[str]:
    """Settings that keep a preset's system and kind of study, and so all that it compiles."""
    study = ensemble.load_study(name)
    study = getattr(study, "study", study)
    if isinstance(study, ensemble.Trajectories):
        return [f"t_end={study.h}", "samples=1"]
    if isinstance(study, ensemble.Convergence):
        return [f"t_end={2.0**-study.reference * 2}", "samples=4"]
    return ["max_steps=1e5"]


def _seconds(name: str, cache: str) -> float:
    words = [sys.executable, "-m", "ensemble", "run", name, *(f"--set={s}" for s in _without_work(name))]
    started = time.perf_counter()
    subprocess.run(words, env={**os.environ, "ENSEMBLE_CACHE_DIR": cache}, capture_output=True, check=True)
    return time.perf_counter() - started


def main() -> None:
    print("| preset | nothing cached |\n|---|---|")
    for name in shipped.presets():
        with tempfile.TemporaryDirectory() as cache:
            print(f"| {name} | {_seconds(name, cache):.1f} s |", flush=True)
