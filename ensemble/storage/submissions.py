"""Notes in a store of the batch jobs that are to drive it. A driver removes its note when it begins."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from ..studies.base import Description
from . import layout


class Submission(NamedTuple):
    tag: str
    kind: str  # of the queue
    job: str  # empty until the queue has named it
    log: str
    study: Description
    clusters: str = ""  # Slurm's, if the job may go to another


def _name(tag: str) -> str:
    return f"{layout.JOURNAL}/submitted-{tag}.json"


def note(store: Path, submission: Submission) -> None:
    (store / layout.JOURNAL).mkdir(parents=True, exist_ok=True)
    layout.replace_files(store, {_name(submission.tag): json.dumps(submission._asdict()).encode()})


def forget(store: Path, tag: str) -> None:
    (store / _name(tag)).unlink(missing_ok=True)


def submissions(store: Path) -> list[tuple[float, Submission]]:
    """Each with its time, the oldest first. A store may come from anyone, and its notes go into commands."""
    found = []
    for file in store.glob(_name("*")):
        try:
            made, entry = file.stat().st_mtime, Submission(**layout.read_json(file))
            sound = file == store / _name(entry.tag) and re.fullmatch(r"(\d[\w.;-]*)?", entry.job)
            sound = sound and re.fullmatch(r"(\w[\w.,-]*)?", entry.clusters)
        except (OSError, TypeError):
            continue
        if sound and entry.kind in ("slurm", "pbs") and isinstance(entry.study, dict):
            found.append((made, entry))
    return sorted(found, key=lambda pair: pair[0])
