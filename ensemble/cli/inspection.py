"""The commands that read stores. Those that draw import matplotlib only when they run."""

import contextlib
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..results import export, summary
from ..results.kind import Results
from ..running.progress import say
from ..storage.reading import open_result


@contextlib.contextmanager
def _reading(store: Path | str) -> Iterator[None]:
    """A large result is read as it is used, so damage can show long after it was opened."""
    try:
        yield
    except zlib.error as error:
        raise InputError(
            f"{store} has a damaged chunk ({error}). Run its study on it again to repair it."
        ) from None


def show(store: Path, form: str) -> None:
    """`form` is "text", "csv", "json" or "latex". Except in text, the notes go to standard error."""
    result = open_result(store)
    with _reading(store):
        if form == "text":
            print(summary.as_text(result))
            return
        if form == "latex":
            print(summary.as_latex(result))
        else:
            (export.write_csv if form == "csv" else export.write_json)(result, sys.stdout)
    for note in summary.notes(result):
        say(summary.printable(note))


def report(stores: list[Path], out: Path) -> None:
    from ..results.figures import unique
    from ..results.report import write_report

    results: Results = {}
    for store in stores:
        name = store.absolute().name.removesuffix(".zarr").removesuffix(".nc")
        results[unique(name, results)] = open_result(store)
    with _reading("one of the stores"):
        print(write_report(results, out))


def animate(store: Path, out: Path | None, sample: int, field: str | None) -> None:
    from ..results.trajectories import animation

    with _reading(store):
        print(animation.animate(store, out, sample, field))
