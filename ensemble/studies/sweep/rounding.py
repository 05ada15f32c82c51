"""Swept values that differ by rounding alone, as 0.3 and 0.1 + 0.2 do. They are one point, in any unit."""

import bisect
import dataclasses
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..base import Description, Study
from ..keys import parameter_of

_RELATIVE = 1e-14  # some dozens of units in the last place, which np.geomspace can lose
_OF_A_SUM = 4 * sys.float_info.epsilon  # what one addition may lose, relative to its largest term
_OF_THE_SPACING = 1e-6  # the most that rounding may move a value of an evenly spaced list

Part = TypeVar("Part")


def same_number(a: object, b: object, slack: float = 0.0) -> bool:
    """Words and whole numbers, such as seeds, must be equal. `slack` is a difference that is always allowed."""
    if isinstance(a, int | float) and isinstance(b, int | float) and float in (type(a), type(b)):
        return math.isclose(a, b, rel_tol=_RELATIVE, abs_tol=slack)
    return a == b


def slack_of(values: Collection[object]) -> float:
    """An evenly spaced list is made by adding, so even its zero has the rounding of its largest value."""
    rising = np.sort([value for value in values if isinstance(value, float)])
    gaps = np.diff(rising)
    if len(gaps) < 2 or np.ptp(gaps) > _OF_THE_SPACING * gaps[0]:
        return 0.0
    return min(_OF_A_SUM * len(rising) * np.abs(rising).max(), _OF_THE_SPACING * gaps[0])


def repeats(values: Sequence[object]) -> dict[int, int]:
    """The place of each number that is an earlier one but for rounding, and the place of that one."""
    rising = sorted((value, k) for k, value in enumerate(values) if isinstance(value, int | float))
    groups: list[list[int]] = []
    for value, k in rising:
        if not (groups and same_number(values[groups[-1][0]], value)):
            groups.append([])
        groups[-1].append(k)
    return {k: min(group) for group in groups for k in group if k != min(group)}


def nearest(wanted: Sequence[object], values: Sequence[object]) -> list[int | None]:
    """For each wanted value, the place among `values` of the same word or of the nearest number."""
    places = {value: k for k, value in enumerate(values)}
    rising = sorted(value for value in values if isinstance(value, int | float))

    def place(value: object) -> int | None:
        if not (isinstance(value, int | float) and rising):
            return places.get(value) if isinstance(value, str) else None
        above = bisect.bisect(rising, value)
        return places[min(rising[max(above - 1, 0) : above + 1], key=lambda other: abs(other - value))]

    return list(map(place, wanted))


def with_stored_rounding(study: Study, stored: Description, keys: Collection[str]) -> Study:
    """A point's study with the stored numbers and arrays for its swept `keys`, where these are its own rounded."""
    mine = study.describe()

    def adapted(part: Part, table: str, prefix: str) -> Part:
        changes = {
            name: np.reshape(theirs, np.shape(getattr(part, name))).tolist()
            for name, theirs in stored.get(table, {}).items()
            if (table in keys or prefix + name in keys or f"{table}.{name}" in keys)
            and _differ_by_rounding(theirs, mine[table].get(name))
            and _differ_by_rounding(theirs, getattr(part, name, None))
        }
        if table == "system" and (rounded := _rounded_parameters(part, stored[table], keys)):
            changes["parameters"] = rounded
        return dataclasses.replace(part, **changes) if changes else part  # type: ignore[type-var]

    parts = {name: adapted(getattr(study, name), name, f"{name}.") for name in ("system", "solver")}
    return dataclasses.replace(adapted(study, study.kind, ""), **parts)  # type: ignore[type-var]


def _rounded_parameters(system: object, stored: Mapping[str, Any], keys: Collection[str]) -> dict[str, object]:
    """All the system's parameters, if a swept one is to take its stored value."""
    own, theirs = getattr(system, "parameters", {}), stored.get("parameters", {})
    changes = {
        name: np.reshape(theirs[name], np.shape(own[name]))
        for name in filter(None, map(parameter_of, keys))
        if _differ_by_rounding(theirs.get(name), own.get(name))
    }
    return {**own, **changes} if changes else {}


def _differ_by_rounding(first: object, second: object) -> bool:
    """Of numbers or arrays. An entry that should be zero, as cos(π/2), has the rounding of the largest."""
    a, b = (np.array(value, object).ravel().tolist() for value in (first, second))
    if a == b or len(a) != len(b) or not all(isinstance(entry, int | float) for entry in a + b):
        return False
    slack, zero = max(slack_of(a), slack_of(b)), _OF_A_SUM * max(map(abs, a))
    return all(same_number(x, y, slack if x and y else max(slack, zero)) for x, y in zip(a, b, strict=True))
