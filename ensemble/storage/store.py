"""A zarr store that a run writes to: its lock, its journal of blocks, and the published result."""

import contextlib
import json
import os
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..mathematics import NUMERICS
from ..studies.base import Outcome, Plan, Study, region_of
from . import layout
from .journal import Journal
from .large_arrays import StoredArray, part_checksum, with_stored_chunks
from .layout import replace_files, writing
from .lock import locked
from .reading import open_result
from .snapshots import encode, renew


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
            raise InputError(
                f"{path} cannot be continued: {error}. Nothing was changed; name another store."
            ) from None
    return study, stored or {}


def _require_room(path: Path, study: Study) -> None:
    needed = sum(spec.nbytes for spec in study.large_arrays().values())
    free = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free
    if needed > free and needed > free + sum(file.stat().st_size for file in path.rglob("*")):
        raise InputError(
            f"the result takes {needed / 1e9:,.3g} GB, above the limit of the disk's free space at {path} "
            f"({free / 1e9:,.3g} GB). Make room, or save less."
        )


@contextlib.contextmanager
def open_store(path: Path, study: Study) -> Iterator["Store"]:
    """The store at `path`, made or continued, and locked. The system frees the lock of a driver that dies."""
    _require_room(path, admit(path, study)[0])
    with locked(path):
        with writing(path):
            store = Store(path, *admit(path, study))  # again: another driver may have ended in the meantime
        try:
            yield store
        finally:
            with writing(path):
                store.journal.close()


class Store:
    lasting = True

    def __init__(self, path: Path, study: Study, stored: dict[str, Any]) -> None:
        self.path, self.study, self.stored = path, study, stored
        self.large_arrays = {name: with_stored_chunks(path, name, s) for name, s in study.large_arrays().items()}
        self.arrays = {name: StoredArray(path, name, spec) for name, spec in self.large_arrays.items()}
        self._files: dict[str, bytes] = {}
        self._outdated = study.outdated(json.loads(stored["study"])) if stored else []
        for draft in path.rglob(f"*{layout.DRAFT}"):
            draft.unlink()
        self.journal = Journal(path / layout.JOURNAL, zlib.crc32(study.identity().encode()))

    def recall(self, key: str) -> Outcome | None:
        """A stored block, if its record and all its parts are as they were written."""
        if (entry := self.journal.read(key)) is None:
            return None
        header, record = entry
        if all(name in self.arrays and self.arrays[name].holds(*rest) for name, *rest in header["slabs"]):
            return Outcome(record, (), header["machine"])
        return None

    def keep(self, key: str, outcome: Outcome) -> None:
        with writing(self.path):
            for name, corner, values in outcome.parts:
                self.arrays[name][region_of(corner, values.shape)] = values
            self.journal.append(
                key, outcome.record, machine=outcome.machine, parts=list(map(part_checksum, outcome.parts))
            )

    def finish(self, plan: Plan) -> None:
        with writing(self.path):
            self._blank_outdated()
            plan.finish(self.arrays)

    def _blank_outdated(self) -> None:
        while self._outdated:
            name, region = self._outdated.pop()
            self.arrays[name][region] = np.nan

    def publish(self, dataset: xr.Dataset) -> None:
        """Replace the small variables and all metadata. The manifest of their checksums comes last."""
        self._files = renew(self._files, dataset) if self._files else encode(dataset, self.large_arrays)
        files = dict(self._files)
        files[f"{layout.JOURNAL}/.zgroup"] = files[".zgroup"]  # so that zarr passes over the journal in silence
        sums = {name: zlib.crc32(content) for name, content in files.items() if "/" in name and "/." not in name}
        manifest = {"attributes": dataset.attrs, "checksums": sums, "sheets": list(self.large_arrays)}
        files[layout.MANIFEST] = json.dumps(manifest).encode()
        with writing(self.path):
            replace_files(self.path, files)
            self._blank_outdated()

    def post(self, progress: dict[str, Any]) -> None:
        """Leave word of the run for `ensemble status`."""
        progress = {**progress, "host": socket.gethostname(), "pid": os.getpid(), "updated": time.time()}
        with contextlib.suppress(OSError):
            replace_files(self.path, {layout.PROGRESS: json.dumps(progress).encode()})

    def result(self, dataset: xr.Dataset) -> xr.Dataset:
        return open_result(self.path) if self.large_arrays else dataset
