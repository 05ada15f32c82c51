"""The threads of Accelerate, which is the BLAS of NumPy and SciPy on macOS, and out of threadpoolctl's reach."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator

VARIABLE = "VECLIB_MAXIMUM_THREADS"
_ANY_NUMBER, _ONE = 0, 1  # the values of BLAS_THREADING


@functools.cache
def _framework() -> ctypes.CDLL | None:
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):
            return ctypes.CDLL("/System/Library/Frameworks/Accelerate.framework/Accelerate")
    return None


@contextlib.contextmanager
def accelerate_threads(count: int) -> Iterator[None]:
    """From macOS 15 on, each thread chooses between one thread and Accelerate's own number.

    Before that there is only a variable for the whole process, which comes too late once Accelerate has read it.
    """
    framework = _framework()
    if framework is None:
        yield
    elif hasattr(framework, "BLASSetThreading"):
        before = framework.BLASGetThreading()
        framework.BLASSetThreading(_ONE if count == 1 else _ANY_NUMBER)
        try:
            yield
        finally:
            framework.BLASSetThreading(before)
    else:
        os.environ.setdefault(VARIABLE, str(count))
        yield
