"""The command that says how far a study is."""

import time
from pathlib import Path

from ..running.progress import describe, duration
from ..runtime.batch import SYSTEMS, NoAnswer
from ..storage import layout
from ..storage.status import Status, read_status
from ..storage.submissions import Submission, submissions


def in_queue(submission: Submission) -> tuple[str, str] | None:
    """A submitted driver's job and what it waits for ("" if it runs); None if it has left the queue."""
    system = SYSTEMS[submission.kind]
    ids = [submission.job] if submission.job else system.tagged(submission.tag, submission.clusters)
    return next(iter(system.states(ids).items()), None) if ids else None


def _fate(submission: Submission, age: float) -> tuple[str, str]:
    job = f"job {submission.job or submission.tag}, submitted {duration(age)} ago,"
    try:
        waiting = in_queue(submission)
    except NoAnswer as error:
        return "submitted", f"{job} has not begun, and the queue cannot be asked ({error})."
    if waiting is None:
        log = f"See {submission.log}" if Path(str(submission.log)).exists() else "It wrote no log"
        return "not started", f"{job} left the queue before its driver began. {log}"
    return "queued", f"{job} waits for {waiting[1]}." if waiting[1] else f"{job} is starting."


def print_status(store: Path) -> None:
    path = layout.store_path(store)
    fates = {entry.tag: _fate(entry, max(0.0, time.time() - made)) for made, entry in submissions(path)}
    # Read again, since a driver may have begun while the queue was asked.
    notes = [(made, fates[entry.tag]) for made, entry in submissions(path) if entry.tag in fates]
    found = read_status(store) if not notes or layout.stored_attributes(path) else None
    last_run = time.time() - found.age if found and found.age is not None else 0.0
    jobs = [fate for made, fate in notes if fate[0] == "queued" or made > last_run]
    coming = [f"{state}: {words}" for state, words in jobs if state != "not started"]
    lost = [f"{state}: {words}" for state, words in jobs if state == "not started"]
    stored = _lines(found) if found else []
    if found and found.state == "running":
        lines = stored + coming
    elif coming:
        lines = coming + ([f"So far: {_progress(found)}"] if found else [])
    else:
        lines = stored + lost
    print("\n".join(lines))
    if not coming and (found is None or found.state == "interrupted"):
        print("Run or submit the same study on this store to go on.")


def _progress(found: Status) -> str:
    fraction = "" if found.fraction is None else f"{found.fraction:.1%}, "
    return f"{fraction}{describe(found.text, found.rate, found.seconds_left)}"


def _lines(found: Status) -> list[str]:
    lines = [f"{found.state}: {_progress(found)}"]
    if found.state != "complete" and found.age is not None:
        lines.append(f"Its driver, {found.driver}, last wrote {duration(found.age)} ago.")
    return lines
