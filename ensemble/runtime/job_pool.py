"""A scheduler of our own, and jobs that come and go with the work left.

Dask's adaptive scaling neither replaces a job that is cancelled while queued, nor notices jobs that die on
start. The pool therefore keeps the list of jobs itself, and leaves starting and stopping them to a launcher.
"""

import asyncio
import concurrent.futures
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
from .sites import QUIET, Pool, ignore_late_timers

_FAILED_STARTS = 3  # jobs in a row that end without a worker, before we give up
_SURPLUS_SECONDS = 15.0  # rounds leave workers idle for a moment; that is no reason to queue again
_STARTS = 16  # at a time, so that jobs that fail are noticed before all are started
_PATIENCE_SECONDS = 900.0  # for starts that fail while we have no job at all


class NotNow(Exception):
    """A job cannot be started, for a reason that passes. It will be asked for again, under the same name."""

    def __init__(self, words: str, patience: float = _PATIENCE_SECONDS) -> None:
        super().__init__(words)
        self.patience = patience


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

    async def tidy(self) -> None:  # noqa: B027
        """Called often, and after jobs were stopped, to finish what `stop` has only begun."""

    def close(self) -> None:  # noqa: B027
        """Called last, when every job has been stopped."""

    def log(self, name: str) -> Path | None:
        return None


class JobPool(Pool):
    def __init__(self, launcher: Launcher, address: dict[str, Any], security: Any) -> None:
        self._launcher, self._exits = launcher, contextlib.ExitStack()
        self._jobs: dict[str, Any] = {}
        self._met: set[str] = set()  # jobs whose workers have connected
        self._round: concurrent.futures.Future[None] | None = None
        self._tending: asyncio.Task[Any] | None = None
        self._names = (f"job{k}" for k in itertools.count())
        self._next_name = next(self._names)
        self._failed_starts, self._waits = 0, ""
        self._refusals, self._refusal, self._started = 0, "", False
        self._born = self._asked = self._needed = self._retry = self._had_jobs = time.monotonic()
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
            ignore_late_timers(client)
            self._exits = exits.pop_all()
        super().__init__(client, launcher.slots * launcher.cores)

    def __enter__(self) -> "JobPool":
        return self

    def __exit__(self, *_: Any) -> None:
        with self._exits, contextlib.closing(self._launcher):
            self._cluster.sync(self._release_all)

    async def _release_all(self) -> None:
        if self._tending:
            self._tending.cancel()
            await asyncio.gather(self._tending, return_exceptions=True)
        await self._release(list(self._jobs))

    async def _release(self, names: list[str]) -> None:
        await asyncio.gather(*(self._launcher.stop(self._jobs[name]) for name in names), return_exceptions=True)
        for name in names:
            del self._jobs[name]

    def _busy(self) -> dict[str, int]:
        """The blocks on each connected job."""
        busy: Counter[str] = Counter()
        for worker in self._cluster.scheduler.workers.values():
            busy[str(worker.name).split("-")[0]] += len(worker.processing)
        return dict(busy)

    def maintain(self, blocks: int, connected: int) -> str:
        # A controller or a host can take minutes to answer. Meanwhile, results must keep being stored.
        if self._round is None or self._round.done():
            if self._round:
                self._round.result()
            self._round = asyncio.run_coroutine_threadsafe(self._tend(blocks), self._cluster.loop.asyncio_loop)
        if self._refusal:
            have = f"Going on with {len(self._jobs)} of the worker jobs" if self._jobs else "No worker job yet"
            return f"{have}, and trying again for more: {self._refusal.rstrip('.')}."
        if connected or not self._waits:
            early = time.monotonic() - self._born < 10
            return "" if connected or early else "Waiting for the workers to start and connect."
        return f"Waiting for worker jobs: {self._waits}."

    async def _tend(self, blocks: int) -> None:
        self._tending = asyncio.current_task()
        failed = await self._failed_jobs()
        now, busy = time.monotonic(), self._busy()
        if busy.keys() - self._met:
            self._met.update(busy)
            self._failed_starts = 0
        ended = [name for name in self._jobs if name in self._met and name not in busy]
        if ended:
            self._retry = now  # under a limit on jobs, this makes room
        for name in failed - busy.keys():
            ended.append(name)
            self._count_failure(name, bool(busy))

        wanted = min(self._launcher.slots, -(-blocks // self._launcher.cores))
        living = [name for name in self._jobs if name not in ended]
        if wanted >= len(living):
            self._needed = now
        elif now - self._needed > _SURPLUS_SECONDS:
            idle = sorted((name for name in living if not busy.get(name)), key=busy.__contains__)
            ended += idle[: len(living) - wanted]
        await self._release(ended)
        await self._launcher.tidy()
        if self._jobs or busy:
            self._had_jobs = now
        if wanted <= len(self._jobs):
            self._refusal = ""
        for _ in range(min(_STARTS, wanted - len(self._jobs)) if now >= self._retry else 0):
            if not await self._start():
                break

    async def _failed_jobs(self) -> set[str]:
        """Those that have ended without a worker."""
        now, queued = time.monotonic(), {name: job for name, job in self._jobs.items() if name not in self._met}
        # Ever more rarely, since a queue's controller serves everyone.
        if not queued or now - self._asked < min(30.0, 1 + (now - self._born) / 20):
            return set()
        waiting = await asyncio.to_thread(self._launcher.waiting, queued)
        self._asked, reasons = time.monotonic(), Counter(filter(None, waiting.values()))
        self._waits = "; ".join(f"{count} in the queue for {reason}" for reason, count in reasons.items())
        return queued.keys() - waiting.keys()

    async def _start(self) -> bool:
        name = self._next_name
        try:
            self._jobs[name] = await self._launcher.start(name, self._cluster.scheduler_address)
        except Exception as error:
            self._refusals += 1
            # What has worked once can work again; what is refused from the first is set up wrongly.
            if not isinstance(error, NotNow) and not self._started and self._refusals >= _FAILED_STARTS:
                raise RunError(f"no worker job can be started: {error}") from error
            waited = time.monotonic() - self._had_jobs
            if waited > (error.patience if isinstance(error, NotNow) else _PATIENCE_SECONDS):
                raise RunError(f"no worker job could be started for {waited / 60:.0f} minutes: {error}") from error
            self._refusal, self._retry = str(error), time.monotonic() + min(30, self._refusals)
            return False
        self._met.discard(name)  # an earlier try, whose answer was lost, may have come and gone
        self._next_name, self._refusals, self._refusal, self._started = next(self._names), 0, "", True
        return True

    def _count_failure(self, name: str, others_work: bool) -> None:
        self._failed_starts += 1
        self._retry = time.monotonic() + min(60, 2 * (self._failed_starts - 1))
        if self._failed_starts >= _FAILED_STARTS + self._launcher.slots and not others_work:
            raise RunError(f"the workers' jobs end before a worker connects. {self._end_of_log(name)}")

    def _end_of_log(self, name: str) -> str:
        advice = "Check the profile's interface, python and prologue."
        if (log := self._launcher.log(name)) is None or not log.exists():
            return advice
        return f"{advice} {log} ends:\n" + "\n".join(log.read_text(errors="replace").splitlines()[-8:])
