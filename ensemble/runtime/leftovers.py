"""What Dask leaves in a process after a run, and would hang or swell the next one."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import distributed.core
import distributed.utils


@contextlib.contextmanager
def without_leftovers() -> Iterator[None]:
    """Around a run. Both remedies reach into Dask, and do nothing if a later Dask no longer has the part."""
    _revive_offloading()
    try:
        yield
    finally:
        _forget_closed_servers()


def _revive_offloading() -> None:
    """Dask has one thread for the whole process, which a forked child lacks and would wait for without end."""
    executor = getattr(distributed.utils, "_offload_executor", None)
    if isinstance(executor, ThreadPoolExecutor) and not all(thread.is_alive() for thread in executor._threads):
        ThreadPoolExecutor.__init__(executor, max_workers=1, thread_name_prefix="Dask-Offload")


def _forget_closed_servers() -> None:
    """Two caches of Dask's hold methods of each scheduler and worker that has ever run, and so all their state."""
    for module, name in ((distributed.core, "_expects_comm"), (distributed.utils, "has_keyword")):
        with contextlib.suppress(AttributeError):
            getattr(module, name).cache_clear()
