"""What the driver needs of a place to run blocks."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

from distributed import Client

from ..studies.base import Study

#: Dask's own watching of our workers costs GIL time and tells us nothing.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.large-graph-warning-threshold": "10GB",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def ignore_late_timers(client: Client) -> None:
    """On an event loop of our own.

    Dask's batched streams wait a few milliseconds by a timeout. If the loop stops just as one has run out, nothing
    collects it, and asyncio would print it as an error after a run that went well.
    """

    def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        timer = isinstance(error, TimeoutError) and error.args == ("Timeout",)
        if not (timer and context["message"] == "Future exception was never retrieved"):
            loop.default_exception_handler(context)

    client.loop.asyncio_loop.set_exception_handler(report)  # type: ignore[union-attr]


class Pool:
    """A client, with the cores that are expected on it and the most blocks that it may be given at once."""

    def __init__(self, client: Client, cores: int = 0, limit: int | None = None, borrowed: bool = False) -> None:
        self.client, self.cores, self.limit, self.borrowed = client, cores, limit, borrowed

    def maintain(self, blocks: int, connected: int) -> str:
        """Called often, with the blocks that could run and the cores connected. Returns what it waits for."""
        return "" if connected else "Waiting for a worker to connect to the scheduler."


class Site(ABC):
    """A pool that is not started until there is a block to compute."""

    cores = 1  # as far as is known before it starts

    @abstractmethod
    def open(self, study: Study) -> AbstractContextManager[Pool]: ...

    def blas_threads(self, study: Study) -> int:
        return 1

    def local_blocks(self) -> int:
        """How many blocks this machine's memory must hold at once."""
        return 0

    def require_memory(self, block_bytes: int) -> None:  # noqa: B027
        """Refuse blocks that are too large for workers on other machines."""

    def check(self) -> None:  # noqa: B027
        """Refuse, before a store is made, what cannot work from this machine."""
