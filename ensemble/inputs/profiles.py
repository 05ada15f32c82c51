"""Cluster profiles from files."""

import dataclasses

from ..errors import InputError
from ..runtime.profile import Profile
from . import shipped
from .documents import locate, read_document, require_known
from .numbers import numbers


def load_profile(name: str) -> Profile:
    table = read_document(locate(name, shipped.profiles(), "cluster profile"))
    try:
        require_known(table, [field.name for field in dataclasses.fields(Profile)], "in the profile")
        if "kind" not in table:
            raise InputError('a profile needs a kind: "slurm", "pbs" or "ssh".')
        counts = {key: numbers(key, table[key]) for key in ("cores", "jobs", "port") if key in table}
        return Profile(**table | counts)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
