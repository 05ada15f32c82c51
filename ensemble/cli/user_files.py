"""Finding the user's own modules and data files that a study reads."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..simd.compiler import cache_folder

_recordings: list[set[Path]] = []  # Python cannot remove an audit hook, so ours is idle while this is empty


def _record_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if (
        event == "open"
        and _recordings
        and isinstance(arguments[0], str | os.PathLike)
        and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
    ):
        _recordings[-1].add(Path(os.path.abspath(os.fsdecode(arguments[0]))))


@contextlib.contextmanager
def data_read() -> Iterator[set[Path]]:
    """Gathers the user's data files that Python reads meanwhile."""
    sys.addaudithook(_record_opening)
    _recordings.append(opened := set[Path]())
    try:
        yield opened
    finally:
        _recordings.pop()
    installed = (sys.prefix, sys.base_prefix, str(cache_folder()), "/proc", "/sys")
    opened -= {
        file
        for file in opened
        if file.suffix in (".py", ".pyc") or any(map(file.is_relative_to, installed)) or not file.is_file()
    }


@contextlib.contextmanager
def used_by(name: str) -> Iterator[dict[Path, Path]]:
    """Gathers the user's modules and data that loading a Python study uses, by their paths below their folders.

    A pickle holds what was imported at the top of a file, but not what a function imports when it is called.
    """
    found: dict[Path, Path] = {}
    if ".py:" not in name:
        yield found
        return
    modules, path = set(sys.modules), set(sys.path)
    with data_read() as data:
        yield found
    roots = [Path(name.rpartition(":")[0]).expanduser().resolve().parent, Path.cwd()]
    roots += [Path(os.path.abspath(entry)) for entry in sys.path if entry not in path]
    for root in roots:
        for key in set(sys.modules) - modules:
            source = Path(os.path.abspath(getattr(sys.modules[key], "__file__", None) or "/"))
            stem = root.joinpath(*key.split("."))
            if (
                source in (stem.with_name(f"{stem.name}.py"), stem / "__init__.py")
                and key.split(".")[0] != "ensemble"
            ):
                found[source.relative_to(root)] = source
    homes = {source.parents[len(place.parts) - 1] for place, source in found.items()}
    found |= {file.relative_to(home): file for file in data for home in homes if file.is_relative_to(home)}
