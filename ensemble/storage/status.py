"""How far the study in a store is, read without disturbing its driver."""

import time
from typing import Any, NamedTuple

from . import layout
from .lock import is_locked


class Status(NamedTuple):
    state: str  # "running", "interrupted" or "complete"
    text: str
    fraction: float | None
    rate: float | None  # steps a second
    seconds_left: float | None
    driver: str
    age: float | None  # seconds since the driver last wrote


def read_status(out: Any) -> Status:
    path = layout.store_path(out)
    locked = is_locked(path)
    attributes = (layout.stored_attributes(path) or {}) if locked else layout.require_attributes(path)
    word = layout.read_json(path / layout.PROGRESS)

    def number(name: str) -> float | None:
        return word[name] if isinstance(word.get(name), int | float) else None

    updated = number("updated")
    age = None if updated is None else max(0.0, time.time() - updated)
    if locked is None:
        locked = not word.get("ended", True) and age is not None and age < 60
    complete = bool(attributes.get("complete")) and not locked
    return Status(
        "running" if locked else "complete" if complete else "interrupted",
        str(word.get("text", f"{attributes.get('samples_done', 0)} samples")),
        1.0 if complete else number("fraction"),
        number("rate"),
        None if complete else number("seconds_left"),
        f"process {word.get('pid')} on {word.get('host')}" if word else "",
        age,
    )
