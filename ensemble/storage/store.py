"""A zarr store that a run writes to: its lock, its journal of blocks, and the published result."""

import contextlib
import json
import os
import shutil
import socket
import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, RunError
from ..noise import NUMERICS
from ..operating_system.files import ignores_case
from ..studies import stamps
from ..studies.base import SECONDS, ArrayPart, Block, Outcome, Plan, Record, Study, region_of
from ..validation import fingerprints
from . import layout
from .journal import Journal
from .large_arrays import StoredArray, as_stored, outgrown, part_checksum
from .layout import replace_files, writing
from .lock import locked, require_lock
from .reading import open_result
from .snapshots import Snapshots


def _refusal(path: Path, cause: object) -> InputError:
    return InputError(f"{path} cannot be continued: {cause}. Nothing was changed; name another store.")


def admit(path: Path, study: Study) -> tuple[Study, dict[str, Any]]:
    """The study as it continues the store at `path`, and that store's attributes. Changes nothing."""
    stored = layout.stored_attributes(path)
    if stored is not None:
        try:
            if stored.get("numerics") != NUMERICS:
                raise InputError(
                    f"its numerics {stored.get('numerics')} draw other samples than this release's {NUMERICS}"
                )
            study = study.continuing(json.loads(stored["study"]))
        except InputError as error:
            raise _refusal(path, error) from None
    return study, stored or {}


def _require_room(path: Path, study: Study) -> None:
    needed = sum(spec.nbytes for spec in study.large_arrays().values())
    needed *= 2 if study.movable else 1
    free = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free
    if needed > free and needed > free + sum(file.stat().st_size for file in path.rglob("*")):
        raise InputError(
            f"the result takes {needed / 1e9:,.3g} GB, above the limit of the disk's free space at {path} "
            f"({free / 1e9:,.3g} GB). Make room, or save less."
        )


@contextlib.contextmanager
def open_store(path: Path, study: Study, reads: Mapping[str, str]) -> Iterator["Store"]:
    """The store at `path`, made or continued, and locked. The system frees the lock of a driver that dies.

    `reads` are the digests of what the study's functions read, with which blocks are stamped.
    """
    _require_room(path, admit(path, study)[0])
    with locked(path):
        with writing(path):
            store = Store(path, *admit(path, study), reads)  # again: another driver may have ended meanwhile
        try:
            yield store
        finally:
            with writing(path):
                store.journal.close()


class Store:
    lasting = True

    def __init__(self, path: Path, study: Study, stored: dict[str, Any], reads: Mapping[str, str]) -> None:
        self.path, self.study, self._reads = path, study, reads
        self.blas_threads: int | None = stored.get("blas_threads")
        for draft in list(path.rglob(f"*{layout.DRAFT}")):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)
        wanted = study.large_arrays()
        staying = {} if study.movable else wanted
        self._found = {name: found for name, spec in staying.items() if (found := as_stored(path, name, spec))}
        self._stored = stored
        self._finished = bool(stored.get("complete")) and fingerprints.same(
            json.loads(stored["study"]), json.loads(json.dumps(study.describe()))
        )
        kept = wanted | {name: wanted[name]._replace(chunks=s.chunks) for name, s in self._found.items()}
        self.arrays = {name: StoredArray(path / name, spec) for name, spec in kept.items()}
        room = shutil.disk_usage(path).free > 2 * max((spec.nbytes for spec in self._found.values()), default=0)
        self.large_arrays = wanted if room and outgrown(self._found, wanted) else kept
        listed = layout.read_json(path / layout.MANIFEST).get("sheets")
        earlier = listed if isinstance(listed, list) else []
        self._given_up = [found for found in path.iterdir() if found.name in earlier and found.name not in wanted]
        self._outdated = study.outdated(json.loads(stored["study"])) if stored else []
        self._snapshots = Snapshots(self.large_arrays)
        self.journal = Journal(path / layout.JOURNAL, zlib.crc32(study.identity().encode()))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with writing(self.path):
            require_lock(self.path)
            yield

    def keys(self) -> Collection[str]:
        return self.journal.keys()

    def recall(self, key: str) -> Outcome | None:
        return self._recall(key, doubted=False)

    @property
    def in_doubt(self) -> bool:
        """Whether some blocks were computed while the study's functions read other values than now."""
        return not all(stamps.holds(stamp, self._stamp(key)) for key, stamp in self.journal.stamps.items())

    def _stamp(self, key: str) -> str | None:
        return stamps.stamp(self.study, key, self._reads)

    def finished_without(self, variable: str) -> bool:
        return self._finished and not (self.path / variable).exists()

    def recall_doubted(self, key: str) -> Outcome | None:
        return self._recall(key, doubted=True)

    def _recall(self, key: str, doubted: bool) -> Outcome | None:
        if (entry := self.journal.read(key)) is None:
            return None
        header, record = entry
        if doubted == stamps.holds(header.get("reads"), self._stamp(key)):
            return None
        # A study may keep fewer large arrays as it grows.
        if all(name not in self.arrays or self.arrays[name].holds(*rest) for name, *rest in header["slabs"]):
            return Outcome(record, (), header["machine"])
        return None

    def require_same(self, block: Block, outcome: Outcome) -> None:
        """Refuse the study unless a stored block has come out the same again."""
        _, record = self.journal.read(block.key) or ({}, {})
        stored, again = (self.study.without_fillers(block, own) for own in (record, outcome.record))
        pairs = [(stored[name], again[name]) for name in stored.keys() & again.keys() - {SECONDS}]
        pairs += [(self.arrays[name][region_of(at, new.shape)], new) for name, at, new in outcome.parts]
        if not all(_agree(*pair) for pair in pairs):
            raise _refusal(
                self.path,
                "it holds a different study: a value that an observable or another function reads has changed, "
                f"and the stored block {block.key} now comes out otherwise",
            )

    def trust(self, key: str) -> None:
        """Stamp a doubted block as one of the functions as they are now."""
        if entry := self.journal.read(key):
            header, record = entry
            with self._writing():
                self._append(key, record, header["machine"], header["slabs"])

    def keep(self, key: str, outcome: Outcome) -> None:
        self.fill(outcome.parts)
        with self._writing():
            self._append(key, outcome.record, outcome.machine, list(map(part_checksum, outcome.parts)))

    def _append(self, key: str, record: Record, machine: str, parts: list[Any]) -> None:
        stamp = {"reads": reads} if (reads := self._stamp(key)) else {}
        self.journal.append(key, record, machine=machine, slabs=parts, **stamp)

    def clear(self) -> bool:
        if not (self.study.movable and self.arrays and self._stored):
            return False
        sums = layout.read_json(self.path / layout.MANIFEST).get("checksums", {})
        same = self._stored["study"] == json.dumps(self.study.describe()) and isinstance(sums, dict)
        with self._writing():
            if same and all(array.matches(sums) for array in self.arrays.values()):
                return False
            layout.withdraw(self.path)
            for array in self.arrays.values():
                if array.folder.exists():
                    shutil.rmtree(array.folder)
        return True

    def fill(self, parts: Iterable[ArrayPart]) -> None:
        if parts := list(parts):
            with self._writing():
                for name, corner, values in parts:
                    self.arrays[name][region_of(corner, values.shape)] = values

    def finish(self, plan: Plan) -> None:
        with self._writing():
            self._refit()
            plan.finish(self.arrays)

    def _wrapped(self, name: str) -> bool:
        return any(copy.get("compressor") for copy in layout.copies_of(self.path, f"{name}/.zarray"))

    def _refit(self) -> None:
        """Bring the stored arrays to this study: its chunks, and NaN in place of what no longer holds."""
        if (
            self._outdated
            or self._given_up
            or any(
                self.arrays[name].spec != self.large_arrays[name] or self._wrapped(name) for name in self._found
            )
        ):
            layout.withdraw(self.path)
        while self._given_up:
            shutil.rmtree(self._given_up.pop(), ignore_errors=True)
        while self._found:
            name, found = self._found.popitem()
            if self.arrays[name].spec != self.large_arrays[name]:
                self.arrays[name] = self.arrays[name].rechunked(self.large_arrays[name], found.shape)
            elif self._wrapped(name):
                self.arrays[name].unwrap()
        while self._outdated:
            name, region = self._outdated.pop()
            self.arrays[name][region] = np.nan

    def publish(self, dataset: xr.Dataset) -> None:
        """Replace the small variables and all metadata. The manifest of their checksums comes last."""
        self._require_distinct_folders([*map(str, dataset.variables), *self.large_arrays])
        files = self._snapshots.files(dataset)
        files[f"{layout.JOURNAL}/.zgroup"] = files[".zgroup"]  # so that zarr passes over the journal in silence
        sums = {name: zlib.crc32(content) for name, content in files.items() if "/" in name and "/." not in name}
        with self._writing():
            self._refit()
            for name, array in self.arrays.items() if dataset.attrs["complete"] else ():
                sums |= {f"{name}/{chunk}": value for chunk, value in sorted(array.checksums().items())}
            attributes = dataset.attrs | {"format_version": layout.FILES_VERSION}
            manifest: dict[str, object] = {
                "attributes": attributes,
                "checksums": sums,
                "sheets": list(self.large_arrays),
            }
            if self.study.movable:
                manifest["arrangement"] = zlib.crc32(dataset.attrs["study"].encode())
            if SECONDS in dataset.encoding:
                seconds = dataset.encoding[SECONDS]  # JSON has no NaN
                manifest[SECONDS] = seconds.astype(object).where(seconds.notnull(), None).to_dict()
            replace_files(self.path, files | {layout.MANIFEST: json.dumps(manifest).encode()})

    def _require_distinct_folders(self, names: list[str]) -> None:
        """Each variable has a folder of its name, and on macOS and Windows H and h are usually one."""
        first_of: dict[str, str] = {}
        for name in names:
            other = first_of.setdefault(name.casefold(), name)
            if other != name and ignores_case(self.path / layout.JOURNAL):
                raise InputError(
                    f"{self.path} cannot hold both the variables {other} and {name}: its file system takes "
                    "capital and small letters as the same. Give one of them another name."
                )

    def post(self, progress: Mapping[str, object]) -> None:
        progress = {**progress, "host": socket.gethostname(), "pid": os.getpid(), "updated": time.time()}
        with contextlib.suppress(OSError, RunError):
            require_lock(self.path)
            replace_files(self.path, {layout.PROGRESS: json.dumps(progress).encode()})

    def result(self, dataset: xr.Dataset) -> xr.Dataset:
        return open_result(self.path) if self.large_arrays else dataset


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    """To rounding, since a function may have been rewritten, or run on another processor."""
    scale = np.abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, 0, 1e-9 * scale + 1e-13, equal_nan=True)
