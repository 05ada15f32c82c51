"""What a sweep varies: its keys, their values, and the dimensions and coordinates that stand for them."""

import json
import math
import numbers
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...errors import EnsembleWarning, InputError
from ...validation import checks
from ..keys import full_key, parameter_of
from ..sampled import Sampled
from . import rounding

MAX_POINTS = 100_000
MAX_KEYS = 16

Label = bool | int | float | str


class Axis(NamedTuple):
    key: str  # "h", "system.noise", "solver.clipping" or "system.parameters.J"
    dim: str
    labels: tuple[Label, ...]
    values: tuple[object, ...]
    sources: tuple[str, ...]  # a name for each value as it was given, for what its functions read

    @property
    def bare(self) -> bool:
        """Whether the values are their own labels."""
        return all(type(a) is type(b) and a == b for a, b in zip(self.labels, self.values, strict=True))

    @property
    def coordinate(self) -> np.ndarray:
        seeds = all(isinstance(label, int) and label >= 0 for label in self.labels)
        return np.array(self.labels, np.uint64 if seeds and max(map(int, self.labels)) >= 2**63 else None)

    def continuing(self, stored: Sequence[Label]) -> "Axis":
        """With the stored labels in place of those that differ from them by rounding. None may be missing."""
        slack = max(rounding.slack_of(stored), rounding.slack_of(self.labels))
        matches: dict[int, list[Label]] = {}
        lost: list[tuple[Label, int | None]] = []
        for label, k in zip(stored, rounding.nearest(stored, self.labels), strict=True):
            if k is not None and rounding.same_number(label, self.labels[k], slack):
                matches.setdefault(k, []).append(label)  # a store of release 1.1.0 may hold two of them
            else:
                lost.append((label, k))
        if lost:
            label, k = lost[0]
            here = f"the nearest is {self.labels[k]!r}" if k is not None else f"it has {checks.shown(self.labels)}"
            more = f", and {len(lost) - 1:,} more stored values are missing" if len(lost) > 1 else ""
            raise InputError(
                f"it holds a different study: {self.key} has the value {label!r} there and not here ({here}){more}"
                ", which asks for fewer points. To widen the store, keep all its values in the list"
            )
        bare, entries = self.bare, []
        for k, own in enumerate(self.labels):
            for label in [own] if matches.get(k, [own]) == [own] else matches[k]:
                entries.append((label, label if bare else self.values[k], self.sources[k]))
        return Axis(self.key, self.dim, *zip(*entries, strict=True))


def token(label: Label) -> str:
    """Text that is the same for equal labels, such as 1 and 1.0."""
    return json.dumps(label if isinstance(label, str) or label != int(label) else int(label))


def place_text(dims: Iterable[object], labels: Iterable[object]) -> str:
    """As "noise = 0.1, scheme = heun"."""
    return ", ".join(f"{dim} = {label_text(label)}" for dim, label in zip(dims, labels, strict=True))


def label_text(label: object) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def dims_for(keys: Sequence[str]) -> list[str]:
    """Each key's last part, or if two share it, the whole key with _ for its point."""
    counts = Counter(last := [key.rpartition(".")[2] for key in keys])
    return [name if counts[name] == 1 else key.replace(".", "_") for key, name in zip(keys, last, strict=True)]


def checked_axes(study: Sampled, given: object) -> tuple[Axis, ...]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f'a sweep needs keys with their values, such as {{"system.noise": [0.1, 0.2]}}, '
            f"not {checks.shown(given)}."
        )
    checks.whole("the number of swept keys", len(given), 1, MAX_KEYS)
    keys = [full_key(study, key) for key in given]
    if twice := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{twice[0]} is swept twice, in two spellings. Keep one.")
    axes = tuple(map(_axis, keys, _dims_apart(study, keys), given.values()))
    if (count := math.prod(len(axis.labels) for axis in axes)) > MAX_POINTS:
        raise InputError(f"this sweep has {count:,} points, above the limit of {MAX_POINTS:,}.")
    return axes


def _dims_apart(study: Sampled, keys: Sequence[str]) -> list[str]:
    """A parameter may have any name, also one that the study's result has for something else."""
    dims, taken = dims_for(keys), {"failed"}
    if any(map(parameter_of, keys)):
        large = study.large_arrays()
        blank = study.plan(large).dataset()
        taken |= {*map(str, blank.variables), *map(str, blank.dims), *large}
        taken |= {dim for spec in large.values() for dim in spec.dims}
    return [
        f"parameters_{dim}" if parameter_of(key) and dim in taken else dim
        for key, dim in zip(keys, dims, strict=True)
    ]


def _axis(key: str, dim: str, given: object) -> Axis:
    if isinstance(given, str | bytes | Set) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise InputError(f"{key} is swept, so it needs a list of values, not {checks.shown(given)}.")
    if not isinstance(given, Mapping) and hasattr(given, "__array__"):
        given = np.asarray(given)
    labels = [_plain(item) for item in islice(given, MAX_POINTS + 1)]
    if len(labels) > MAX_POINTS:
        raise InputError(f"{key} has more values than the limit of {MAX_POINTS:,} points.")
    if not labels:
        raise InputError(f"{key} is swept over no values; give at least one.")
    values = tuple(given.values() if isinstance(given, Mapping) else labels)
    if isinstance(given, Mapping) and not are_coordinates(labels):
        labels = [str(label) for label in labels]
    if not are_coordinates(labels):
        raise InputError(
            f"the values of {key}, {checks.shown(labels)}, cannot be coordinates, which are finite numbers or "
            'else words. Give each a label, as in {"first": …, "second": …}.'
        )
    checked: list[Label] = [label for label in labels if isinstance(label, Label)]
    if len(set(checked)) < len(checked):
        raise InputError(f"{key} has the value {Counter(checked).most_common(1)[0][0]!r} twice. Keep one.")
    if not isinstance(given, Mapping):
        checked = _without_repeats(key, checked)
        values = tuple(checked)
    return Axis(key, dim, tuple(checked), values, tuple(f"{key}={token(label)}" for label in checked))


def _without_repeats(key: str, labels: list[Label]) -> list[Label]:
    if repeats := rounding.repeats(labels):
        later, first = min(repeats.items())
        warnings.warn(
            f"{key} has the values {labels[first]!r} and {labels[later]!r}, which differ by rounding alone. "
            f"Such values are one point, so {len(labels) - len(repeats):,} of the {len(labels):,} are swept. "
            "To keep them apart, give each a label.",
            EnsembleWarning,
            stacklevel=2,
        )
    return [label for k, label in enumerate(labels) if k not in repeats]


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, int) else value


def are_coordinates(values: Sequence[object]) -> bool:
    def number(value: object) -> bool:
        return -(2**63) <= value < 2**64 if isinstance(value, int) else isinstance(value, float) and value * 0 == 0

    return all(map(number, values)) or all(isinstance(value, str) and "\0" not in value for value in values)
