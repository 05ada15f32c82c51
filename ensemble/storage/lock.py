"""One driver at a time for a store."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..errors import InputError
from . import layout


def busy(path: Path) -> InputError:
    owner = layout.read_json(path / layout.PROGRESS)
    who = f" (process {owner.get('pid')} on {owner.get('host')})" if owner else ""
    return InputError(f"{path} is locked: another driver{who} is writing to it. Wait for it to end, or stop it.")


def is_locked(path: Path) -> bool | None:
    """Whether a driver holds the store; None if that cannot be tried."""
    if not (path / layout.LOCK).exists():
        return False
    try:
        with filelock.FileLock(path / layout.LOCK, timeout=0.2):
            return False
    except filelock.Timeout:
        return True
    except OSError:
        return None


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    lock = filelock.FileLock(path / layout.LOCK, timeout=1)
    try:
        (path / layout.JOURNAL).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise busy(path) from None
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror or error}.") from None
    try:
        yield
    finally:
        lock.release()
