"""Where things lie in a store, and how its files are read and replaced. docs/reliability.md has the format."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, RunError
from ..mathematics import NUMERICS

FORMAT = "lie-poisson-ensemble"
FORMAT_VERSION = 1
STAMP = {"format": FORMAT, "format_version": FORMAT_VERSION}

JOURNAL = "ensemble-journal"
LOCK = f"{JOURNAL}/lock"
MANIFEST = f"{JOURNAL}/manifest.json"
PROGRESS = f"{JOURNAL}/progress.json"
DRAFT = ".partial"  # the ending of a file that is being written, here and in zarr


def store_path(out: Any) -> Path:
    if not isinstance(out, str | os.PathLike) or not str(out) or "://" in str(out):
        raise InputError(f"a store must be a path on a file system, not {out!r}.")
    return Path(out).expanduser().absolute()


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
    copies = [manifest["attributes"]] if isinstance(manifest.get("attributes"), dict) else []
    ours = [copy for copy in copies + copies_of(path, ".zattrs") if copy.get("format") == FORMAT]
    for copy in ours:
        if isinstance(version := copy.get("format_version"), int) and version > FORMAT_VERSION:
            raise InputError(
                f"{path} has the format version {version}, newer than the {FORMAT_VERSION} that this release "
                "knows. Upgrade lie-poisson-ensemble to use it."
            )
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


def replace_files(root: Path, files: Mapping[str, bytes]) -> None:
    """Write every file aside and then rename them in order, so that a full disk changes nothing."""
    drafts = {}
    try:
        for name, content in files.items():
            target = root / name
            with contextlib.suppress(OSError):
                if target.stat().st_size == len(content) and target.read_bytes() == content:
                    continue
            target.parent.mkdir(exist_ok=True)
            drafts[target] = target.with_name(target.name + DRAFT)
            with drafts[target].open("wb") as file:
                file.write(content)
                if name == MANIFEST:
                    file.flush()
                    os.fsync(file.fileno())
        for target in list(drafts):
            drafts.pop(target).replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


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
        raise InputError(f"there is no result at {path}.")
    return attributes
