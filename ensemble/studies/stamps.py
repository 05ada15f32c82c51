"""Stamps of the values that a study's functions read.

A function is known by its values on probe states, which cannot tell `x > 0.47` from `x > 0.4701`. What it reads
can, though that also changes harmlessly. So a change here refuses nothing: it has stored blocks computed again.

A source's digest is that of its data, a plus sign, and that of its details. Release 1.1 wrote only the first.
"""

import re
import warnings
from collections.abc import Mapping

from ..errors import EnsembleWarning
from ..validation.constants import Reading, digest_of
from .base import Study


def refreshed(study: Study, stored: bool = False) -> tuple[Study, tuple[tuple[str, str], ...] | None]:
    """The study as its functions stand now, and for each source a digest of what they read; None without any.

    If it is to be `stored`, warn of objects whose changes no digest would show.
    """
    sources = study.sources()
    before = {name: reading for name, source in sources.items() if (reading := Reading(source)).values}
    if stored:
        _warn_of({name: setting for reading in before.values() for name, setting in reading.unreadable.items()})
    fresh = study.refreshed()
    return fresh, tuple((name, _digest(old, Reading(sources[name]))) for name, old in before.items()) or None


def _digest(before: Reading, after: Reading) -> str:
    # Refreshing calls the functions. What they change themselves, such as a count of calls, is no setting.
    steady = sorted(before.values.items() & after.values.items())
    data, details = ([item for item in steady if (item[0] in before.details) == kind] for kind in (False, True))
    has_data = len(before.values) > len(before.details)
    return f"{digest_of(repr(data).encode()) if has_data else ''}+{digest_of(repr(details).encode())}"


def _warn_of(unreadable: Mapping[str, str]) -> None:
    if not unreadable:
        return
    named = [
        f"{name} (in {setting})" if name and setting else name or setting for name, setting in unreadable.items()
    ]
    listed = ", ".join(named[:5]) + (f" and {len(named) - 5:,} more" if len(named) > 5 else "")
    warnings.warn(
        f"The store may not notice a change in {listed}: the study's functions read such an object, but it is "
        "too large to compare, or has neither contents to read nor a pickle. If it changes, name another store. "
        "Better, give the function the numbers themselves.",
        EnsembleWarning,
        stacklevel=2,
    )


def stamp(study: Study, key: str, reads: Mapping[str, str]) -> str | None:
    """Of what the functions behind one block read."""
    return "".join(reads.get(name, "") for name in study.sources_of(key)) or None


def holds(stored: str | None, present: str | None) -> bool:
    """Whether a block with this stamp is one of the functions as they are now. Release 1.0 stamped none."""
    return stored in (None, present, re.sub(r"\+[0-9a-f]{16}", "", present or ""))
