"""One driver at a time for a store.

On clusters `flock` can be local to a node, or missing. So a driver also files a claim, which any machine can
read. Claims are numbered, and made exclusively: of two drivers that find the same dead claim, one gets the next.
"""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError, RunError
from ..operating_system import files
from . import claims, layout

_TRUSTED_SECONDS = 0.25  # for so long after a renewal, a claim is not looked at again
_leases: dict[Path, "_Lease"] = {}


def busy(path: Path) -> InputError:
    claim = max(claims.claims_on(path), key=lambda claim: claim.number, default=None)
    owner = claim.owner if claim else layout.read_json(path / layout.PROGRESS)
    who = f" (process {owner.get('pid')} on {owner.get('host')})" if owner else ""
    if claim and not claim.local and 3 * claims.BEAT_SECONDS < claim.silence < claims.LAPSE_SECONDS:
        return InputError(
            f"{path} is locked: another driver{who} was writing to it {claim.silence:.0f} s ago. If that one has "
            f"died, its lock lapses in {claims.LAPSE_SECONDS - claim.silence:.0f} s; try again then."
        )
    return InputError(f"{path} is locked: another driver{who} is writing to it. Wait for it to end, or stop it.")


def is_locked(path: Path) -> bool | None:
    """Whether a driver holds the store; None if that cannot be read. Writes nothing."""
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError), (path / layout.LOCK).open("rb") as file:
            if files.lock_refused(file, 0.2, shared=True):
                return True
            files.unlock(file)
        return any(claim.stands() for claim in claims.claims_on(path))
    except OSError:
        return None


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as exits:
        try:
            (path / layout.JOURNAL).mkdir(parents=True, exist_ok=True)
            file = exits.enter_context((path / layout.LOCK).open("ab"))
            if files.lock_refused(file, 1):
                raise busy(path)
            exits.callback(files.unlock, file)
            lease = _Lease(path)
            exits.callback(lease.end)
            lease.begin()
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror or error}.") from None
        _leases[path] = lease
        exits.callback(_leases.pop, path)
        yield


def require_lock(path: Path) -> None:
    """Call before each write, within `layout.writing`: a driver that was stopped may have lost the store."""
    if path in _leases and not _leases[path].holds():
        raise RunError(
            f"this driver has lost its lock on {path}, and writes no more. Another driver takes a store over "
            f"when its driver has been silent for {claims.LAPSE_SECONDS:.0f} s; `ensemble status` shows its state."
        )


class _Lease:
    """Our own claim, and the thread that renews it."""

    def __init__(self, store: Path) -> None:
        self._store, self._signature = store, claims.signature(store)
        self._file: Path | None = None
        self._ended, self._lost = threading.Event(), False
        self._renewed = 0.0  # by the wall clock, which also counts the time that a machine sleeps

    def begin(self) -> None:
        found = claims.claims_on(self._store)
        if any(claim.stands() for claim in found):
            raise busy(self._store)
        file = claims.claim_file(self._store, 1 + max((claim.number for claim in found), default=0))
        try:
            with file.open("xb") as opened:
                self._file = file
                opened.write(self._signature)
        except FileExistsError:
            raise busy(self._store) from None
        if any(claim.file != file and claim not in found for claim in claims.claims_on(self._store)):
            raise busy(self._store)
        for claim in found:
            files.remove(claim.file)
        if not all(claim.local for claim in found):
            time.sleep(2 * _TRUSTED_SECONDS)  # for a driver that woke just now to see its loss
        if not self.holds():
            raise busy(self._store)
        threading.Thread(target=self._beat, name="ensemble-lock", daemon=True).start()

    def holds(self) -> bool:
        now = time.time()
        if self._file and not self._lost and not 0 <= now - self._renewed < _TRUSTED_SECONDS:
            try:
                with self._file.open("r+b") as opened:
                    if opened.read() == self._signature:
                        files.touch(opened)
                        self._renewed = now
                    else:
                        self._lost = True
            except FileNotFoundError:
                self._lost = True
        return not self._lost

    def _beat(self) -> None:
        while not self._ended.wait(claims.BEAT_SECONDS):
            with contextlib.suppress(OSError):  # a file system's hiccup is for the next write to report
                self.holds()

    def end(self) -> None:
        self._ended.set()
        with contextlib.suppress(OSError):
            if self._file and self._file.read_bytes() in (self._signature, b""):
                files.remove(self._file)
