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
def blas_threads(count: int) -> Iterator[None]:
    with _lock:
        _users.append(_users[0] if _users else _libraries().limit(limits=count))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
