"""Handing a driver to a queue, and what that driver does first."""

import contextlib
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError, RunError
from ..running.progress import say
from ..runtime.batch import SYSTEMS, Full, NoAnswer, Refused
from ..runtime.events import Listener, Note, Progress
from ..runtime.profile import Profile
from ..runtime.queue_jobs import Job
from ..runtime.queues import driver_script, require_queue
from ..storage import claims, submissions
from ..storage.lock import busy, is_locked
from ..storage.submissions import Submission
from .frozen import Frozen, freeze
from .status import in_queue

_PAUSES = (2, 4, 8, 15, 30, 30, 30)  # seconds between the tries of an unanswered submission


def folder_of(profile: Profile, tag: str) -> Path:
    return profile.folder / f"submitted-{tag}"


def script_of(frozen: Frozen) -> tuple[str, Path]:
    """The driver's job script, and the path of its log."""
    arguments = ["run-submitted", str(folder_of(frozen.profile, frozen.tag))]
    return driver_script(frozen.profile, arguments, frozen.store, frozen.tag)


def hand_in(frozen: Frozen, user_files: dict[Path, Path]) -> None:
    profile, store = frozen.profile, frozen.store
    require_queue(profile)
    if is_locked(store):
        raise busy(store)
    _require_no_rival(frozen)
    (script, log), folder = script_of(frozen), folder_of(profile, frozen.tag)
    job = Job(SYSTEMS[profile.kind], frozen.tag)
    clusters = job.system.clusters_of(script, os.environ)
    entry = Submission(frozen.tag, profile.kind, "", str(log), frozen.study.describe(), clusters)
    with contextlib.ExitStack() as undo:
        undo.callback(_withdraw, frozen, not store.exists())
        try:
            folder.mkdir(mode=0o700, parents=True)
            freeze(folder, frozen, user_files)
            submissions.note(store, entry)
        except OSError as error:
            raise InputError(f"cannot write to {error.filename or folder}: {error.strerror}.") from None
        kept = undo.pop_all()  # from here on, the job may be in the queue
    try:
        _submit(job, script, folder)
    except Refused as error:
        kept.close()
        advice = " Submit again when some of your jobs have ended." if isinstance(error, Full) else ""
        raise RunError(f"{job.system.submit_command} refused the job: {str(error).rstrip('.')}.{advice}") from None
    except NoAnswer as error:
        raise RunError(
            f"the submission may or may not have gone through: {error}. Before you submit again, look for "
            f"{job.description} in the queue, or ask: ensemble status {store}"
        ) from None
    number = min(job.ids)
    if any(other.tag == entry.tag for _, other in submissions.submissions(store)):  # it may have begun already
        submissions.note(store, entry._replace(job=number))
    print(f"Submitted batch job {number.replace(';', ' on cluster ')}" if profile.kind == "slurm" else number)
    say(f"The driver logs to {log}. Follow it with: ensemble status {store}")


def _submit(job: Job, script: str, folder: Path) -> None:
    for pause in _PAUSES:
        try:
            return job.submit(script, folder)
        except NoAnswer as error:
            say(f"{str(error).rstrip('.')}. Trying again in {pause} s.")
            time.sleep(pause)
    return job.submit(script, folder)


def _withdraw(frozen: Frozen, store_too: bool) -> None:
    shutil.rmtree(folder_of(frozen.profile, frozen.tag), ignore_errors=True)
    with contextlib.suppress(OSError):
        submissions.forget(frozen.store, frozen.tag)
        for folder in (*frozen.store.iterdir(), frozen.store) if store_too else ():
            folder.rmdir()


def _require_no_rival(frozen: Frozen) -> None:
    """The same study may wait twice, to go on after a wall time. Another would be refused only when it starts."""
    for _, earlier in submissions.submissions(frozen.store):
        try:
            if (waiting := in_queue(earlier)) is None:
                submissions.forget(frozen.store, earlier.tag)
                continue
        except NoAnswer:
            continue
        try:
            frozen.study.continuing(earlier.study)
        except InputError as error:
            raise InputError(
                f"job {waiting[0]} is queued for {frozen.store}, and {error}. Name another store, or cancel it."
            ) from None


@contextlib.contextmanager
def beginning(frozen: Frozen) -> Iterator[Listener]:
    """Around a submitted run. Gives a listener that removes the store's note of it, once it has begun."""
    # The job before this one may have been killed on another node just now.
    deadline = time.monotonic() + claims.LAPSE_SECONDS + 10
    while is_locked(frozen.store) and time.monotonic() < deadline:
        time.sleep(1)
    begun = False

    def listen(event: Progress | Note) -> None:
        nonlocal begun
        if not begun:
            begun = True
            submissions.forget(frozen.store, frozen.tag)

    yield listen
    # Not after an error or a signal: the queue may start this job again.
    _withdraw(frozen, store_too=False)
