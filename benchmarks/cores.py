"""The real driver, scheduler, graph and store on 1,000 simulated cores. `sleeping.py` has the studies.

The cores are the threads of 20 Dask workers in one other process, on loopback. They are *busy* while they sleep
through a block that the result uses, and the clock runs from the call of the driver to its result.

ENSEMBLE_STUDIES names those to run. ENSEMBLE_PACE replaces their paces: with 1, blocks take their full time.
"""

import asyncio
import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import dask.config
from distributed import Client, LocalCluster, Worker

from ensemble.runtime import driver
from ensemble.runtime.pools import Borrowed
from ensemble.runtime.sites import QUIET, ignore_late_timers

from . import sleeping

WORKERS, THREADS = 20, 50
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


async def _serve(address: str, folder: str) -> None:
    sleeping.PACE, sleeping.RECORDS = pickle.loads(Path(folder, "laws").read_bytes())
    options = {"nthreads": THREADS, "memory_limit": 0, "dashboard": False, "local_directory": folder, **LOOPBACK}
    workers = await asyncio.gather(*(Worker(address, **options) for _ in range(WORKERS)))
    await asyncio.gather(*(worker.finished() for worker in workers))


@contextlib.contextmanager
def _cluster(folder: str, pace: float) -> Iterator[Client]:
    """Its scheduler runs in the driver's process, as that of a cluster profile does."""
    Path(folder, "laws").write_bytes(pickle.dumps((pace, sleeping.RECORDS)))
    options = {"protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    with dask.config.set(QUIET), LocalCluster(n_workers=0, processes=False, **options, **LOOPBACK) as cluster:
        workers = subprocess.Popen([sys.executable, "-m", __name__, cluster.scheduler_address, folder])
        try:
            with Client(cluster, set_as_default=False) as client:
                ignore_late_timers(client)
                client.wait_for_workers(WORKERS, timeout=300)
                yield client
        finally:
            workers.kill()
            workers.wait()


def measure(name: str) -> None:
    study, pace = sleeping.STUDIES[name]()
    pace = float(os.environ.get("ENSEMBLE_PACE", pace))
    used: list[float] = []
    absorb = driver._Run._absorb

    def counted(run: driver._Run, block: driver.Block, outcome: driver.Outcome) -> None:
        used.append(block.seconds)
        absorb(run, block, outcome)

    with (
        tempfile.TemporaryDirectory() as folder,
        _cluster(folder, pace) as client,
        mock.patch.object(driver._Run, "_absorb", counted),
    ):
        started, cpu = time.perf_counter(), time.process_time()
        result = driver.execute(study, Path(folder, "store.zarr"), Borrowed(client))
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    if any(note.startswith(("Not converged", "Failed")) for note in result.notes):
        raise RuntimeError(f"the {name} has fallen short: {result.notes}")
    busy = sum(used) / pace / (WORKERS * THREADS * seconds)
    cells = [name, f"{sum(used) / 3600:.0f}", f"{len(used):,}", f"{pace:g}", f"{seconds:.0f} s", f"{cpu:.0f} s"]
    print(f"| {' | '.join(cells)} | {busy:.0%} |", flush=True)


def main() -> None:
    print("| study | core-hours | blocks | pace | time | the driver's CPU | busy |\n|---|---|---|---|---|---|---|")
    for name in os.environ.get("ENSEMBLE_STUDIES", " ".join(sleeping.STUDIES)).split():
        measure(name)


if __name__ == "__main__":
    sys.setswitchinterval(1.0)  # or each thread that waits for the GIL wakes up 200 times a second
    logging.disable(logging.WARNING)
    with dask.config.set(QUIET):
        asyncio.run(_serve(*sys.argv[1:]))
