"""Locking, replacing and removing files that other processes may have open."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO

#: Flags of `os.open` for a new file of bytes. Without O_BINARY, Windows would write each \n as \r\n.
CREATE_BINARY = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
#: Windows neither replaces nor removes a file while a reader, or a virus scanner, has it open.
_PATIENCE_SECONDS = 10.0 if sys.platform == "win32" else 0.0


def _patiently(change: Callable[[], object]) -> None:
    deadline, pause = time.monotonic() + _PATIENCE_SECONDS, 0.001
    while True:
        try:
            change()
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(pause := min(2 * pause, 0.05))
        else:
            return


def replace(source: Path, target: Path) -> None:
    """Rename a file over another, or a folder to a name that is free."""
    _patiently(lambda: source.replace(target))


def remove(file: Path) -> None:
    """Remove a file, if it is there."""
    _patiently(lambda: file.unlink(missing_ok=True))


def ignores_case(path: Path) -> bool:
    """Whether the file system also finds this file or folder with the case of its letters swapped."""
    return path.with_name(path.name.swapcase()).exists()


def touch(opened: IO[bytes]) -> None:
    """Set an open file's time of change to now."""
    os.utime(opened.fileno() if os.utime in os.supports_fd else opened.name)


def lock_refused(opened: IO[bytes], seconds: float, shared: bool = False) -> bool:
    """Lock an open file. True if another holds it for so long; False also where the file system has no locks.

    The lock ends with `unlock`, or with the process. On Windows every lock is exclusive.
    """
    import portalocker

    mode = portalocker.LOCK_SH if shared and sys.platform != "win32" else portalocker.LOCK_EX
    deadline = time.monotonic() + seconds
    while True:
        try:
            portalocker.lock(opened, mode | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            if time.monotonic() >= deadline:
                return True
            time.sleep(0.05)
        except (portalocker.LockException, OSError):
            return False
        else:
            return False


def unlock(opened: IO[bytes]) -> None:
    """Closing is not enough: a forked child shares the file, and Windows frees the lock in its own time."""
    import portalocker

    with contextlib.suppress(portalocker.LockException, OSError):
        portalocker.unlock(opened)
