"""The study at each point of a sweep, and what a worker does with one of its blocks."""

import dataclasses
import hashlib
import itertools
import traceback
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError, RunError
from ...paths.control import Control
from ..base import ArrayPart, Block, Description, Forecast, Halted, Outcome, Record, Study
from ..keys import Variations, split_key
from ..sampled import Sampled
from .axes import Axis, Label, place_text, token
from .rounding import with_stored_rounding

_PART = "part"


@dataclass(frozen=True, eq=False)
class Point:
    """It travels with its blocks, so that no task carries the whole sweep."""

    study: Study
    index: tuple[int, ...]
    place: str  # as "noise = 0.1"
    name: str  # which starts its blocks' keys

    @cached_property
    def forecast(self) -> Forecast:
        return self.study.forecast()

    def continuing(self, stored: Description, swept: Collection[str]) -> "Point":
        """The point as it continues the stored one. The values of the `swept` keys may differ by rounding."""
        try:
            study = self.study.continuing(stored)
        except InputError:
            try:
                study = with_stored_rounding(self.study, stored, swept).continuing(stored)
            except InputError as error:
                raise InputError(f"{error}, at {self.place}") from None
        return self if study is self.study else dataclasses.replace(self, study=study)

    def compute(self, block: Block, control: Control) -> Outcome:
        try:
            outcome = self.study.compute(Block(block.key.partition("|")[2], block.task, block.seconds), control)
        except Halted:
            raise
        except Exception as error:
            return Outcome({}, failure=cause_of(error))
        return Outcome(outcome.record | dict(map(_folded, outcome.parts)))


def cause_of(error: Exception) -> str:
    known = isinstance(error, InputError | RunError)
    return str(error) if known else traceback.format_exception_only(error)[-1].strip()


def _folded(part: ArrayPart) -> tuple[str, np.ndarray]:
    """As an entry of a record, which holds real numbers alone."""
    kind = "complex" if np.iscomplexobj(part.values) else "float"
    name = " ".join([_PART, part.name, kind, *map(str, part.corner)])
    return name, np.ascontiguousarray(part.values, kind).view(float)


def unfolded(record: Record) -> tuple[Record, list[ArrayPart]]:
    """The record as the point's own study gave it, and its parts of large arrays."""
    own, parts = {}, []
    for entry, values in record.items():
        if entry.startswith(f"{_PART} "):
            name_and_kind = entry.removeprefix(f"{_PART} ").rstrip("0123456789 ")  # a name may hold spaces
            (name, _, kind), corner = name_and_kind.rpartition(" "), entry[len(_PART) + 1 + len(name_and_kind) :]
            parts.append(ArrayPart(name, tuple(map(int, corner.split())), values.view(kind)))
        else:
            own[entry] = values
    return own, parts


def name_of(keys: Sequence[str], labels: Sequence[Label]) -> str:
    """The same wherever the point lies in the sweep, and in whatever order the keys come."""
    text = repr(sorted(zip(keys, map(token, labels), strict=True)))
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def points_of(study: Sampled, axes: Sequence[Axis]) -> Iterator[Point]:
    """In C order. Points that differ in no key of the system share one."""
    keys, dims = [axis.key for axis in axes], [axis.dim for axis in axes]
    parts = {name: _Part(study, name, axes) for name in ("system", "solver")}
    arguments = [split_key(study, key)[0] for key in keys]
    for index in itertools.product(*(range(len(axis.labels)) for axis in axes)):
        labels = [axis.labels[k] for axis, k in zip(axes, index, strict=True)]
        own: Any = {name: axis.values[k] for name, axis, k in zip(arguments, axes, index, strict=True)}
        try:
            made = dataclasses.replace(study, **own | {name: part.at(index) for name, part in parts.items()})  # type: ignore[type-var]
            made.observed.layout.require_free_names((), [*dims, "failed"])
        except InputError as error:
            raise InputError(f"at {place_text(dims, labels)}: {error}") from error.__cause__
        yield Point(made, index, place_text(dims, labels), name_of(keys, labels))


class _Part:
    """The system or the solver, which a sweep may replace whole, or change, or both."""

    def __init__(self, study: Sampled, name: str, axes: Sequence[Axis]) -> None:
        self._name, self._given = name, getattr(study, name)
        self._axes = {k: axis for k, axis in enumerate(axes) if split_key(study, axis.key)[0] == name}
        self._within = {k: split_key(study, axis.key)[1] for k, axis in self._axes.items()}
        self._made: dict[tuple[int, ...], object] = {}
        self._variations: dict[int, Variations] = {}

    def at(self, index: tuple[int, ...]) -> object:
        if (own := tuple(index[k] for k in self._axes)) not in self._made:
            changes = {self._within[k]: axis.values[index[k]] for k, axis in self._axes.items()}
            whole = changes.pop("", self._given)
            if id(whole) not in self._variations:
                self._variations[id(whole)] = Variations(self._name, whole, changes)
            self._made[own] = self._variations[id(whole)].with_values(changes)
        return self._made[own]
