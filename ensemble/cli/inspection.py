"""The commands that read stores."""

import sys
import zlib
from pathlib import Path

from ..errors import InputError
from ..running.progress import say


def show(store: Path, form: str) -> None:
    from ..results import export, summary
    from ..storage.reading import open_result

    result = open_result(store)
    try:
        if form == "text":
            print(summary.as_text(result))
            return
        (export.write_csv if form == "csv" else export.write_json)(result, sys.stdout)
    except zlib.error as error:
        raise _damaged(store, error) from None
    for note in summary.notes(result):
        say(summary.printable(note))


def report(stores: list[Path], out: Path) -> None:
    from ..results.figures import unique
    from ..results.report import write_report
    from ..storage.reading import open_result

    results: dict = {}
    for store in stores:
        results[unique(store.absolute().name.removesuffix(".zarr").removesuffix(".nc"), results)] = open_result(
            store
        )
    try:
        print(write_report(results, out))
    except zlib.error as error:
        raise _damaged("one of the stores", error) from None


def _damaged(store: object, error: Exception) -> InputError:
    return InputError(f"{store} has a damaged chunk ({error}). Run its study on it again to repair it.")
