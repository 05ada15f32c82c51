"""Progress: a bar in a terminal or a notebook, plain lines elsewhere. Text goes to standard error."""

import contextlib
import html
import importlib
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
    if not _in_terminal():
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


def display_for_python(wanted: bool | None) -> contextlib.AbstractContextManager[Listener]:
    """Unless asked, only where someone is watching."""
    if wanted is None:
        wanted = _in_notebook() or _in_terminal()
    if not wanted or sys.stderr is None:
        return contextlib.nullcontext(lambda event: None)
    return _cell() if _in_notebook() else display()


def _in_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextlib.contextmanager
def _cell() -> Iterator[Listener]:
    """One output that is updated in place. It is plain HTML, which needs no widgets and stays in the file."""
    started, fraction, text, notes = time.monotonic(), 0.0, "starting", dict[str, None]()

    def content() -> dict[str, str]:
        lines = [f"{fraction:.0%} {text}", *notes]
        bar = f'<progress value="{fraction:.4f}" max="1" style="width: 16em; vertical-align: middle"></progress>'
        return {"text/plain": "\n".join(lines), "text/html": f"{bar} {'<br>'.join(map(html.escape, lines))}"}

    output = importlib.import_module("IPython.display").display(content(), raw=True, display_id=True)

    def listen(event: Progress | Note) -> None:
        nonlocal fraction, text
        if isinstance(event, Note):
            notes[event.text] = None
        else:
            fraction = event.fraction
            text = describe(event.text, event.rate, event.seconds_left if fraction < 1 else None)
        output.update(content(), raw=True)

    ending = "stopped after"
    try:
        yield listen
        ending = "done in"
    finally:
        text += f", {ending} {duration(time.monotonic() - started)}"
        output.update(content(), raw=True)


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
