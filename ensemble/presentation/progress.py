"""Progress on standard error: a bar on a terminal, plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from ..runtime.events import Listener, Note, Progress


def duration(seconds: float) -> str:
    for unit, size in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def describe(text: str, rate: float | None, seconds_left: float | None) -> str:
    parts = [text] + ([f"{rate:.3g} steps/s"] if rate else [])
    return ", ".join(parts + ([] if seconds_left is None else [f"{duration(seconds_left)} left"]))


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def display() -> Iterator[Listener]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from rich import progress
    from rich.console import Console

    columns: Any = (
        progress.BarColumn(24),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=2, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=1)

        def listen(event: Progress | Note) -> None:
            if isinstance(event, Note):
                bar.console.print(event.text, markup=False, highlight=False)
            else:
                bar.update(task, completed=event.fraction, description=describe(*event[1:]))

        yield listen


class _Lines:
    """Often at first and then more rarely, so that a day's log stays short."""

    def __init__(self) -> None:
        self._started = self._due = time.monotonic()

    def __call__(self, event: Progress | Note) -> None:
        now = time.monotonic()
        if isinstance(event, Note):
            say(event.text)
        elif now >= self._due or event.fraction >= 1:
            say(f"{event.fraction:4.0%}  {describe(*event[1:])}")
            self._due = now + min(300, max(2, (now - self._started) / 5))
