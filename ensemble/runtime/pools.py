"""Where blocks run: this machine, or a Dask cluster that the user has started."""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.config
import dask.system
from distributed import Client, LocalCluster

from ..errors import InputError
from ..operating_system.processes import DETACHED
from ..simd.blas import ONE_THREAD
from ..studies.base import Study
from ..validation import checks
from .job_pool import JobPool, Launcher
from .sites import QUIET, Pool, Site, ignore_late_timers

_LOOPBACK = "127.0.0.1"
_PROCESS_SECONDS = 2.0  # a shorter study is over before worker processes have started


def checked_workers(workers: Any) -> int:
    return dask.system.CPU_COUNT if workers is None else checks.whole("workers", workers, 1, 4096)


class Local(Site):
    """This machine, on loopback alone. Compiled blocks release the GIL, so threads serve, and start at once."""

    def __init__(self, workers: int | None = None) -> None:
        self.cores = checked_workers(workers)

    def blas_threads(self, study: Study) -> int:
        return self.cores if study.threaded else 1

    def local_blocks(self) -> int:
        return self.cores

    @contextlib.contextmanager
    def open(self, study: Study) -> Iterator[Pool]:
        worth_it = self.cores > 1 and study.forecast().seconds > _PROCESS_SECONDS
        if study.holds_gil and worth_it and not study.threaded:
            with (
                tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as logs,
                JobPool(_Processes(self.cores, Path(logs)), {"host": _LOOPBACK}, None) as pool,
            ):
                yield pool
            return
        with (
            dask.config.set(QUIET),
            LocalCluster(
                n_workers=1,
                threads_per_worker=self.cores,
                processes=False,
                protocol="tcp://",
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            contextlib.closing(Client(cluster, set_as_default=False)) as client,
        ):
            ignore_late_timers(client)
            yield Pool(client, self.cores)


class _Processes(Launcher):
    """A worker process per core. They are started as commands, and so never import the user's script."""

    def __init__(self, cores: int, logs: Path) -> None:
        self.slots, self.cores, self._logs = cores, 1, logs

    async def start(self, name: str, address: str) -> Any:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--name",
            name,
            "--nthreads",
            "1",
        ]
        command += ["--no-nanny", "--memory-limit", "0", "--death-timeout", "30", "--host", _LOOPBACK]
        command += [
            "--no-dashboard",
            "--dashboard-address",
            f"{_LOOPBACK}:0",
            "--local-directory",
            str(self._logs),
        ]
        environment = {
            **os.environ,
            **ONE_THREAD,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        with (self._logs / f"{name}.log").open("wb") as log:
            return subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **DETACHED,
            )

    def waiting(self, jobs: dict[str, Any]) -> dict[str, str]:
        return {name: "" for name, process in jobs.items() if process.poll() is None}

    async def stop(self, job: Any) -> None:
        job.kill()
        job.wait()

    def log(self, name: str) -> Path | None:
        return self._logs / f"{name}.log"


class Borrowed(Site):
    """The user's own client, which is left open. `workers` limits the blocks that it gets at a time."""

    def __init__(self, client: Any, workers: int | None = None) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client must be a blocking distributed.Client, not {checks.shown(client)}.")
        if client.status != "running":
            raise InputError(f"client is {client.status}; pass one that is running.")
        self._client, self._limit = client, None if workers is None else checked_workers(workers)

    @contextlib.contextmanager
    def open(self, study: Study) -> Iterator[Pool]:
        yield Pool(self._client, limit=self._limit, borrowed=True)


class Scheduler(Site):
    """A running scheduler, by its address."""

    def __init__(self, address: str, workers: int | None = None) -> None:
        self._address, self._limit = address, None if workers is None else checked_workers(workers)
        self.cores = self._limit or 1

    @contextlib.contextmanager
    def open(self, study: Study) -> Iterator[Pool]:
        try:
            client = Client(self._address, set_as_default=False, timeout=10)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"no Dask scheduler answers at {self._address}: {error}") from None
        with contextlib.closing(client):
            yield Pool(client, limit=self._limit, borrowed=True)
