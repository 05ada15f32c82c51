"""A scheduler of our own, and jobs that come and go with the work left.

Dask's adaptive scaling neither replaces a job that is cancelled while queued, nor notices jobs that die on
start. The pool therefore keeps the list of jobs itself, and leaves starting and stopping them to a launcher.
"""

import asyncio
import contextlib
import itertools
import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Scheduler, SpecCluster

from ..errors import RunError
from .sites import QUIET, Pool

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_FAILED_STARTS = 3  # jobs in a row that end without a worker, before we give up
_SURPLUS_SECONDS = 15.0  # rounds leave workers idle for a moment; that is no reason to queue again
_STARTS = 16  # at a time, so that results keep being stored


class Launcher(ABC):
    slots: int  # the most jobs at once
    cores: int  # of each job

    @abstractmethod
    async def start(self, name: str, address: str) -> Any:
        """Start a job whose workers are called `name`, or `name`-0, `name`-1, …"""

    @abstractmethod
    def waiting(self, jobs: dict[str, Any]) -> dict[str, str]:
        """What each of these jobs waits for ("" if it is starting). Jobs that have ended are left out."""

    @abstractmethod
    async def stop(self, job: Any) -> None: ...

    def log(self, name: str) -> Path | None:
        return None


class JobPool(Pool):
    def __init__(self, launcher: Launcher, address: dict[str, Any], security: Any) -> None:
        self._launcher, self._exits = launcher, contextlib.ExitStack()
        self._jobs: dict[str, Any] = {}
        self._met: set[str] = set()  # jobs whose workers have connected
        self._starting: set[asyncio.Future[Any]] = set()
        self._names = (f"job{k}" for k in itertools.count())
        self._failed_starts, self._waits = 0, ""
        self._born = self._asked = self._needed = self._retry = time.monotonic()
        options = {
            **address,
            "port": 0,
            "protocol": "tls" if security else "tcp",
            "security": security,
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "allowed_failures": 10,
        }
        with contextlib.ExitStack() as exits:
            exits.enter_context(dask.config.set(QUIET))
            scheduler = {"cls": Scheduler, "options": options}
            self._cluster = exits.enter_context(
                SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)
            )
            client = exits.enter_context(contextlib.closing(Client(self._cluster, set_as_default=False)))
            self._exits = exits.pop_all()
        super().__init__(client, launcher.slots * launcher.cores)

    def __enter__(self) -> "JobPool":
        return self

    def __exit__(self, *_: Any) -> None:
        with self._exits:
            self._cluster.sync(self._release_all)

    async def _release_all(self) -> None:
        await asyncio.gather(*self._starting, return_exceptions=True)
        await self._release(list(self._jobs))

    async def _release(self, names: list[str]) -> None:
        await asyncio.gather(
            *(self._launcher.stop(self._jobs.pop(name)) for name in names), return_exceptions=True
        )

    async def _start(self) -> None:
        async def start(name: str) -> None:
            self._jobs[name] = await self._launcher.start(name, self._cluster.scheduler_address)

        # Shielded and remembered, so that Ctrl-C during a submission still cancels that job.
        self._starting = {asyncio.ensure_future(start(next(self._names)))}
        await asyncio.shield(*self._starting)

    async def _workers(self) -> dict[str, int]:
        """The blocks on each connected job."""
        busy: Counter[str] = Counter()
        for worker in self._cluster.scheduler.workers.values():
            busy[str(worker.name).split("-")[0]] += len(worker.processing)
        return dict(busy)

    def maintain(self, blocks: int, connected: int) -> str:
        now, busy = time.monotonic(), self._cluster.sync(self._workers)
        if busy.keys() - self._met:
            self._met.update(busy)
            self._failed_starts = 0
        ended = [name for name in self._jobs if name in self._met and name not in busy]
        queued = {name: job for name, job in self._jobs.items() if name not in self._met}
        # Ever more rarely, since a queue's controller serves everyone.
        if queued and now - self._asked > min(30.0, 1 + (now - self._born) / 20):
            waiting, self._asked = self._launcher.waiting(queued), now
            reasons = Counter(filter(None, waiting.values()))
            self._waits = "; ".join(f"{count} in the queue for {reason}" for reason, count in reasons.items())
            for name in queued.keys() - waiting.keys():
                ended.append(name)
                self._count_failure(self._end_of_log(name), busy)

        wanted = min(self._launcher.slots, -(-blocks // self._launcher.cores))
        living = [name for name in self._jobs if name not in ended]
        if wanted >= len(living):
            self._needed = now
        elif now - self._needed > _SURPLUS_SECONDS:
            idle = sorted((name for name in living if not busy.get(name)), key=busy.__contains__)
            ended += idle[: len(living) - wanted]
        if ended:
            self._cluster.sync(self._release, ended)
        for _ in range(min(_STARTS, wanted - len(self._jobs)) if now >= self._retry else 0):
            try:
                self._cluster.sync(self._start)
            except Exception as error:
                self._count_failure(f"Starting one failed: {error}", busy, fatal=not self._jobs and not self._met)
                break
        if busy or not self._waits:
            return "" if busy or now - self._born < 10 else "Waiting for the workers to start and connect."
        return f"Waiting for worker jobs: {self._waits}."

    def _count_failure(self, words: str, busy: dict[str, int], fatal: bool = False) -> None:
        self._failed_starts += 1
        self._retry = time.monotonic() + min(60, 2 * (self._failed_starts - 1))
        if fatal or (self._failed_starts >= _FAILED_STARTS + self._launcher.slots and not busy):
            raise RunError(f"the workers' jobs end before a worker connects. {words}")

    def _end_of_log(self, name: str) -> str:
        advice = "Check the profile's interface, python and prologue."
        if (log := self._launcher.log(name)) is None or not log.exists():
            return advice
        return f"{advice} {log} ends:\n" + "\n".join(log.read_text(errors="replace").splitlines()[-8:])
