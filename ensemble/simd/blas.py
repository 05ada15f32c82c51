"""The number of BLAS threads, which can decide a result's last bits and must not oversubscribe a node."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_users: list[Any] = []  # the limit is one for the whole process: the first user sets it, the last restores it


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, beside NumPy's)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _in_control() -> Iterator[None]:
    """From 3.8 on, threadpoolctl obeys only the first thread that set a limit, until that is told to let go."""
    from threadpoolctl import OpenBLASController

    let_go = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    with _lock:
        let_go(force=True)
        try:
            yield
        finally:
            let_go(force=True)


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _in_control():
        _users.append(_users[0] if _users else _libraries().limit(limits=count))
    try:
        yield
    finally:
        with _in_control():
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
