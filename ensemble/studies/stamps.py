"""Stamps of the values that a study's functions read.

A function is known by its values on probe states, which cannot tell `x > 0.47` from `x > 0.4701`. What it reads
can, though that also changes harmlessly. So a change here refuses nothing: it has stored blocks computed again.
"""

from collections.abc import Mapping

from ..validation.constants import Reading, digest_of
from .base import Study


def refreshed(study: Study) -> tuple[Study, tuple[tuple[str, str], ...] | None]:
    """The study as its functions stand now, and for each source a digest of what they read; None without any."""
    sources = study.sources()
    before = {name: values for name, source in sources.items() if (values := Reading(source).values)}
    fresh = study.refreshed()
    # Refreshing calls the functions. What they change themselves, such as a count of calls, is no setting.
    steady = {name: values.items() & Reading(sources[name]).values.items() for name, values in before.items()}
    return fresh, tuple((name, digest_of(repr(sorted(items)).encode())) for name, items in steady.items()) or None


def stamp(study: Study, key: str, reads: Mapping[str, str]) -> str | None:
    """Of what the functions behind one block read."""
    return "".join(reads.get(name, "") for name in study.sources_of(key)) or None
