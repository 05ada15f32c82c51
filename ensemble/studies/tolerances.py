"""A study's tolerance: one number, or one for each observable."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from ..errors import InputError
from ..validation import checks

Tolerance: TypeAlias = float | Mapping[str, float]


def _plain(name: object) -> str:
    return re.sub(r"[-\s]", "_", str(name).strip().lower())


def checked_tolerance(given: object, names: Sequence[str], every: bool = True) -> float | dict[str, float]:
    """A mapping holds `every` one of the `names`, or else some, and comes back in their order.

    As in a file, - may stand for _.
    """
    if not isinstance(given, Mapping):
        return checks.positive("tolerance", given)
    found: dict[str, float] = {}
    for key, value in given.items():
        meant = [key] if key in names else [name for name in names if _plain(name) == _plain(key)]
        if len(meant) != 1:
            raise InputError(
                f"tolerance names {checks.shown(key)}, which is no observable. {checks.suggestion(key, names)}"
            )
        if meant[0] in found:
            raise InputError(f"tolerance names {meant[0]!r} twice, in two spellings. Keep one.")
        found[meant[0]] = checks.positive(f"the tolerance of {meant[0]!r}", value)
    if (missing := [name for name in names if name not in found]) and (every or not found):
        raise InputError(
            f"tolerance has no value for {checks.shown(missing[0])}. Give one for each observable, or one number "
            "for all."
        )
    return {name: found[name] for name in names if name in found}


def tolerance_of(tolerance: Tolerance, name: str) -> float:
    """Infinite for a name that a mapping leaves out."""
    return tolerance.get(name, math.inf) if isinstance(tolerance, Mapping) else tolerance


def tolerance_text(tolerance: Tolerance) -> str:
    if isinstance(tolerance, Mapping):
        return ", ".join(f"{value:g} for {name}" for name, value in tolerance.items())
    return f"{tolerance:g}"


def is_tighter(new: Tolerance, stored: Tolerance, names: Sequence[str], kind: str) -> bool:
    """Whether any is tighter than in a store with the same observables. One that is looser is refused."""
    pairs = {name: (tolerance_of(stored, name), tolerance_of(new, name)) for name in names}
    for name, (there, here) in pairs.items():
        if here > there:
            whose = f" of {name}" if isinstance(new, Mapping) or isinstance(stored, Mapping) else ""
            raise InputError(
                f"it holds a different study: {kind}.tolerance{whose} is {there} there and {here} here, "
                "which asks for less"
            )
    return any(here < there for there, here in pairs.values())
