"""The command itself, from its start to its exit."""

import contextlib
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil

from .machine import pinned


def command(cores: int, *arguments: str, store: bool = True) -> tuple[float, float, str]:
    """Its seconds, the peak memory of all its processes together in MB, and its table."""
    with tempfile.TemporaryDirectory() as folder, pinned(cores):
        words = [sys.executable, "-m", "ensemble", *arguments, *(["--out", f"{folder}/x.zarr"] if store else [])]
        started, peak = time.perf_counter(), 0
        run = psutil.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        while True:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(p.memory_info().rss for p in (run, *run.children(recursive=True))))
            with contextlib.suppress(subprocess.TimeoutExpired):
                table = run.communicate(timeout=0.5)[0]
                break
        if run.returncode:
            raise RuntimeError(f"{words} failed")
        return time.perf_counter() - started, peak / 1e6, table


def main() -> None:
    tiny = ("run", "rigid-body-strong")
    command(2, *tiny)  # compiles
    for name, arguments, store in (
        ("--help", ("--help",), False),
        ("a tiny study", tiny, False),
        ("with its store and figure", tiny, True),
    ):
        print(f"{name}: {np.median([command(2, *arguments, store=store)[0] for _ in range(5)]):.2f} s", flush=True)

    print("\n| samples | cores | seconds | peak memory |\n|---|---|---|---|")
    rates = {}
    for samples, cores in ((10**6, 1), (10**7, 2)):
        seconds, peak, table = command(cores, "run", "rigid-body-weak", "--samples", str(samples))
        rates[cores] = samples / seconds
        print(f"| {samples:.0e} | {cores} | {seconds:.1f} | {peak:.0f} MB |\n\n{table}", flush=True)
    print(f"\nSamples a second, two cores over one: {rates[2] / rates[1]:.2f}×")
