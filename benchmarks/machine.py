"""The machine: what it is, its peak, and how to keep to some of its cores."""

import contextlib
import ctypes
import functools
import os
import time
from collections.abc import Iterator

import numpy as np
from distributed import Client

from ensemble.simd.compiler import Compiled
from ensemble.simd.flow import Cell, loop
from ensemble.simd.lanes import Value, fma
from ensemble.simd.memory import Rows
from ensemble.simd.target import WIDTH
from ensemble.studies import provenance


def describe() -> str:
    import threadpoolctl

    kernels = {library.get("architecture") for library in threadpoolctl.threadpool_info()} - {None}
    return f"{provenance.machine(1)}; {os.cpu_count()} cores; BLAS kernels {', '.join(sorted(kernels))}"


@contextlib.contextmanager
def pinned(cores: int) -> Iterator[None]:
    """Threads and processes that start inside share so many cores, Dask's scheduler among them."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[-cores:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def keep_freed_memory() -> None:
    """Otherwise glibc returns NumPy's temporaries to the system, and page faults slow the baselines."""
    with contextlib.suppress(AttributeError, OSError):
        for option in (-1, -3):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, 2**25)


def local_client() -> Client:
    return Client(
        processes=False, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False}, set_as_default=False,
    )  # fmt: skip


@functools.cache
def _multiply_adds() -> Compiled:
    def kernel(memory: Rows, count: Value) -> None:
        x = Cell(memory.view(8 * WIDTH)[0])  # eight registers, each a chain of its own
        for _ in loop(count):
            x.value = fma(x.value, 0.5, 0.5)
        memory.view(8 * WIDTH)[0] = x.value

    return Compiled("the peak", (np.ndarray, int), kernel)


def peak_flops() -> float:
    run, memory, count = _multiply_adds(), np.zeros(8 * WIDTH), 10**8
    run(memory, 1)
    started = time.perf_counter()
    run(memory, count)
    return 2 * len(memory) * count / (time.perf_counter() - started)
