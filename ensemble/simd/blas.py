"""The number of BLAS threads, which can decide a result's last bits and must not oversubscribe a node."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..operating_system import accelerate
from ..operating_system.processes import after_fork

#: The environment of a worker process.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")} | {accelerate.VARIABLE: "1"}


class _Limit(NamedTuple):
    threads: int
    undo: list[tuple[Any, int]]  # the libraries with one limit for the whole process, and their own numbers


_lock = threading.Lock()
_users: list[tuple[int, _Limit]] = []  # with their threads. The first sets the limit, and the last restores it


def _forget_other_threads() -> None:
    global _lock
    _lock, limits = threading.Lock(), [limit for _, limit in _users]
    _users[:] = [user for user in _users if user[0] == threading.get_ident()]
    if limits and not _users:
        with _in_control():
            _restore(limits[0].undo)


after_fork(_forget_other_threads)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, beside NumPy's)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _by_thread(library: Any) -> bool:
    """Whether its limit holds only for the thread that set it."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _limit(threads: int, by_thread: bool) -> list[tuple[Any, int]]:
    undo = [(library, library.get_num_threads()) for library in _libraries() if _by_thread(library) == by_thread]
    for library, _ in undo:
        library.set_num_threads(threads)
    return undo


def _restore(undo: list[tuple[Any, int]]) -> None:
    for library, threads in undo:
        library.set_num_threads(threads)


@contextlib.contextmanager
def _in_control() -> Iterator[None]:
    """threadpoolctl obeys only the first thread that set a limit, until that is told to let go."""
    from threadpoolctl import OpenBLASController

    with _lock:
        OpenBLASController.clear_controlling_thread(force=True)
        try:
            yield
        finally:
            OpenBLASController.clear_controlling_thread(force=True)


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Within another use, in any thread, the number of that one holds."""
    if threading.get_ident() in [thread for thread, _ in tuple(_users)]:  # this thread is limited already
        yield
        return
    with _in_control():
        limit = _users[0][1] if _users else _Limit(count, _limit(count, by_thread=False))
        _users.append(user := (threading.get_ident(), limit))
        own = _limit(limit.threads, by_thread=True)
    try:
        with accelerate.accelerate_threads(limit.threads):
            yield
    finally:
        with _in_control():
            _restore(own)
            _users.remove(user)
            if not _users:
                _restore(limit.undo)
