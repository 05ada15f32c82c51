"""A driver's claim on a store: a file that says who it is, and whose time of change it keeps renewing."""

import json
import os
import socket
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from ..operating_system.processes import process_table
from . import layout

BEAT_SECONDS = 1.0
LAPSE_SECONDS = 60.0  # of silence, after which a driver on another machine counts as dead
_WATCH_SECONDS = 2.5 * BEAT_SECONDS


class Claim(NamedTuple):
    file: Path
    owner: dict[str, object]  # empty while it is being written, or if that was cut short
    renewed: float

    @property
    def number(self) -> int:
        return int(self.file.suffix[1:])

    @property
    def local(self) -> bool:
        """Whether its process can be looked up from here."""
        return (self.owner.get("host"), self.owner.get("processes")) == (socket.gethostname(), process_table())

    @property
    def silence(self) -> float:
        return max(0.0, time.time() - self.renewed)

    def stands(self) -> bool:
        if self.local:
            # A copy of the store has a copy of the claim, in another folder.
            here = self.owner.get("folder") == self.file.parent.stat().st_ino
            began, claimed = _began(self.owner.get("pid")), self.owner.get("began")
            return here and began is not None and isinstance(claimed, float) and abs(began - claimed) < 1.5
        if self.owner and self.silence < LAPSE_SECONDS:
            return True
        # The clocks of two machines can differ, so see for ourselves that it is silent.
        deadline = time.monotonic() + _WATCH_SECONDS
        while (now := read_claim(self.file)) == self and time.monotonic() < deadline:
            time.sleep(0.1)
        return now not in (None, self)


def claim_file(store: Path, number: int) -> Path:
    return store / f"{layout.LOCK}.{number}"


def read_claim(file: Path) -> Claim | None:
    try:
        with file.open("rb") as opened:  # opening makes NFS ask its server, which `stat` alone does not
            return Claim(file, layout.read_json(file), os.fstat(opened.fileno()).st_mtime)
    except FileNotFoundError:
        return None


def claims_on(store: Path) -> list[Claim]:
    files = (store / layout.JOURNAL).glob(f"{Path(layout.LOCK).name}.*")
    return [claim for file in files if file.suffix[1:].isdecimal() and (claim := read_claim(file))]


def signature(store: Path) -> bytes:
    """What this process writes into a claim; different each time."""
    owner = {
        "host": socket.gethostname(),
        "processes": process_table(),
        "pid": os.getpid(),
        "began": _began(os.getpid()),
        "folder": (store / layout.JOURNAL).stat().st_ino,
        "token": os.urandom(8).hex(),
    }
    return json.dumps(owner).encode()


def _began(pid: object) -> float | None:
    """When a living process began, counted from the boot. It tells the process from a later one of its number."""
    try:
        process = psutil.Process(int(str(pid)))
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time() - psutil.boot_time()
    except (psutil.Error, ValueError):
        return None
