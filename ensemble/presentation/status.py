"""The command that says how far a study is."""

from pathlib import Path

from ..storage.status import read_status
from .progress import describe, duration


def print_status(store: Path) -> None:
    found = read_status(store)
    fraction = "" if found.fraction is None else f"{found.fraction:.1%}, "
    print(f"{found.state}: {fraction}{describe(found.text, found.rate, found.seconds_left)}")
    if found.state != "complete" and found.age is not None:
        print(f"Its driver, {found.driver}, last wrote {duration(found.age)} ago.")
    if found.state == "interrupted":
        print("Run or submit the same study on this store to go on.")
