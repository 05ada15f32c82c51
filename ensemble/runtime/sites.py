"""What the driver needs of a place to run blocks."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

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

    def check(self) -> None:  # noqa: B027
        """Refuse, before a store is made, what cannot work from this machine."""
