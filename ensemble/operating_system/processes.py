"""Signals, child processes, clocks and the terminal."""

import functools
import io
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

#: Arguments of `subprocess.Popen` for a child that Ctrl-C in our terminal does not reach.
DETACHED: dict[str, Any]
#: Seconds, for timing a short piece of work: those of this thread, except where that clock is too coarse.
work_clock: Callable[[], float]

if sys.platform == "win32":
    DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    work_clock = time.perf_counter  # a thread's time ticks every 16 ms
else:
    DETACHED = {"start_new_session": True}
    work_clock = time.thread_time


def stop_signals() -> list[signal.Signals]:
    """The signals by which a user or a queue asks this process to stop."""
    if sys.platform == "win32":
        return [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


def prepare_output() -> None:
    """Let the command print any text. Redirected on Windows, it would be in a code page, with \\r\\n."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
            if sys.platform == "win32" and not stream.isatty() and "PYTHONIOENCODING" not in os.environ:
                stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")


def after_fork(renew: Callable[[], None]) -> None:
    """Have `renew` called in each forked child, which has its parent's locks and none of its threads."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=renew)


def hold_during_fork(lock: "threading.RLock") -> None:
    """Have a fork wait for this lock. What it guards would otherwise stay half done, and locked, in the child."""
    if sys.platform != "win32":
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def user() -> str:
    """The owner of this process, as a batch queue knows it."""
    return os.getlogin() if sys.platform == "win32" else str(os.getuid())


@functools.cache
def process_table() -> str:
    """A name for the boot and the container within which a process number has a meaning. Only Linux tells."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""
