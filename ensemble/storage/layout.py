"""Where things lie in a store, and how its files are read and replaced. docs/reliability.md has the format."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from ..errors import InputError, RunError
from ..noise import NUMERICS
from ..operating_system.files import remove, replace

FORMAT = "lie-poisson-ensemble"
FORMAT_VERSION = 1  # of a result's variables and attributes
#: Of the files that hold them. The manifest's copy of the attributes has this as its `format_version`, where
#: earlier releases see it and ask for an upgrade. In 2 chunks lost their zlib; in 3 flags and text became bytes.
FILES_VERSION = 3
STAMP = {"format": FORMAT, "format_version": FORMAT_VERSION}

JOURNAL = "ensemble-journal"
LOCK = f"{JOURNAL}/lock"
MANIFEST = f"{JOURNAL}/manifest.json"
PROGRESS = f"{JOURNAL}/progress.json"
DRAFT = ".partial"  # the ending of a file that is being written
_ENTRANCES = (".zgroup", ".zmetadata")  # without these, zarr finds no group


def store_path(out: object) -> Path:
    text = os.fspath(out) if isinstance(out, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "://" in text or "\0" in text:
        raise InputError(f"a store must be a path on a file system, not {out!r}.")
    return Path(os.path.expanduser(text)).absolute()


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file; empty if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def copies_of(path: Path, key: str) -> list[dict[str, Any]]:
    """The readable copies of a zarr metadata file: its own, then the consolidated one."""
    consolidated = read_json(path / ".zmetadata").get("metadata")
    found = [read_json(path / key), consolidated.get(key) if isinstance(consolidated, dict) else None]
    return [copy for copy in found if copy and isinstance(copy, dict)]


def require_known_version(path: Path, version: object, known: int) -> None:
    if isinstance(version, Integral) and int(version) > known:
        raise InputError(
            f"{path} has the format version {version}, newer than the {known} that this release "
            "knows. Upgrade lie-poisson-ensemble to use it."
        )


def stored_attributes(path: Path) -> dict[str, Any] | None:
    """A store's attributes, or None if nothing has been stored at this path. Anything else is refused."""
    try:
        entries = set(os.listdir(path))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be used as a store: {error.strerror}. Choose another path.") from None
    # The manifest is written last, and holds a third copy: it is the one to trust after a kill.
    manifest = read_json(path / MANIFEST)
    copies = copies_of(path, ".zattrs")
    if isinstance(last := manifest.get("attributes"), dict) and last.get("format") == FORMAT:
        require_known_version(path, last.get("format_version"), FILES_VERSION)
        copies.insert(0, last | STAMP | ({"complete": 0} if entries.isdisjoint(_ENTRANCES) else {}))
    ours = [copy for copy in copies if copy.get("format") == FORMAT]
    for copy in ours:
        require_known_version(path, copy.get("format_version"), FORMAT_VERSION)
    for copy in ours:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            if isinstance(json.loads(copy["study"]), dict) and copy["format_version"] == FORMAT_VERSION:
                disputed = [other.get("numerics") for other in ours if other.get("numerics") != NUMERICS]
                return {**copy, "numerics": disputed[0]} if disputed else copy
    if JOURNAL in entries and any((path / JOURNAL).glob("blocks-*")):
        raise InputError(f"{path} is damaged: every copy of its study's description is lost. Start a new store.")
    if not entries or JOURNAL in entries:
        return None  # empty, or its driver was killed while making it
    raise InputError(
        f"{path} is not a store of lie-poisson-ensemble, and is left untouched. Name a new or an empty folder."
    )


def withdraw(root: Path) -> None:
    """Keep every reader out of the group, whose files are about to disagree with each other."""
    for name in _ENTRANCES:
        remove(root / name)


def replace_files(root: Path, files: Mapping[str, bytes]) -> None:
    """Write every file aside and then rename them, so that a full disk changes nothing.

    The files of a zarr group change together: it is withdrawn for the renaming, and the manifest comes last.
    """

    def unchanged(name: str) -> bool:
        with contextlib.suppress(OSError):
            return (root / name).stat().st_size == len(files[name]) and (root / name).read_bytes() == files[name]
        return False

    changed = [name for name in files if not unchanged(name)]
    if not changed:
        return
    last = [name for name in (*_ENTRANCES, MANIFEST) if name in files]
    drafts = {}
    try:
        for name in [name for name in changed if name not in last] + last:
            target = root / name
            target.parent.mkdir(exist_ok=True)
            drafts[target] = target.with_name(target.name + DRAFT)
            with drafts[target].open("wb") as file:
                file.write(files[name])
                if name == MANIFEST:
                    file.flush()
                    os.fsync(file.fileno())
        if _ENTRANCES[0] in files:
            withdraw(root)
        for target in list(drafts):
            replace(drafts.pop(target), target)
    finally:
        for draft in drafts.values():
            remove(draft)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {path}: {error.strerror or error}. The blocks stored so far are intact; "
            "make room on the disk or mend the cause, and run the same command again."
        ) from error


def require_attributes(path: Path) -> dict[str, Any]:
    if (attributes := stored_attributes(path)) is None:
        hint = f" Did you mean {path.name}.zarr?" * os.path.exists(f"{path}.zarr")
        raise InputError(f"there is no result at {path}.{hint}")
    return attributes
