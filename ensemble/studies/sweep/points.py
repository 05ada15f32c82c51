"""The study at each point of a sweep, and what a worker does with one of its blocks."""

import contextlib
import dataclasses
import hashlib
import itertools
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError, RunError
from ...paths.control import Control
from ..base import ArrayPart, Block, Description, Forecast, Halted, Outcome, Record, Study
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
            outcome = self.study.compute(Block(block.key.partition("|")[2], block.task), control)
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
            _, name, kind, *corner = entry.split()
            parts.append(ArrayPart(name, tuple(map(int, corner)), values.view(kind)))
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
    parts = {name: _Part(name, getattr(study, name), axes) for name in ("system", "solver")}
    for index in itertools.product(*(range(len(axis.labels)) for axis in axes)):
        labels = [axis.labels[k] for axis, k in zip(axes, index, strict=True)]
        own: Any = {axis.key: axis.values[k] for axis, k in zip(axes, index, strict=True) if "." not in axis.key}
        try:
            made = dataclasses.replace(study, **own | {name: part.at(index) for name, part in parts.items()})  # type: ignore[type-var]
        except InputError as error:
            raise InputError(f"at {place_text(dims, labels)}: {error}") from error.__cause__
        yield Point(made, index, place_text(dims, labels), name_of(keys, labels))


class _Part:
    """The system or the solver, which a sweep may replace whole, or change, or both."""

    def __init__(self, name: str, given: object, axes: Sequence[Axis]) -> None:
        self._name, self._given = name, given
        self._axes = {k: axis for k, axis in enumerate(axes) if axis.key.partition(".")[0] == name}
        self._made: dict[tuple[int, ...], object] = {}
        self._open: dict[int, dict[str, None]] = {}

    def at(self, index: tuple[int, ...]) -> object:
        if (own := tuple(index[k] for k in self._axes)) not in self._made:
            changes = {axis.key.partition(".")[2]: axis.values[index[k]] for k, axis in self._axes.items()}
            self._made[own] = self._changed(changes.pop("", self._given), changes)
        return self._made[own]

    def _changed(self, whole: Any, changes: Mapping[str, object]) -> object:
        if not changes:
            return whole
        if absent := changes.keys() - getattr(whole, "__dataclass_fields__", ()):
            raise InputError(f"this {self._name} has no argument {min(absent)}.")
        if id(whole) not in self._open:
            self._open[id(whole)] = _left_open(whole, changes)
        try:
            return dataclasses.replace(whole, **self._open[id(whole)], **changes)
        except InputError:
            with contextlib.suppress(InputError):  # a new value may need what the old one implied
                return dataclasses.replace(whole, **changes)
            raise


def _left_open(whole: Any, swept: Collection[str]) -> dict[str, None]:
    """The arguments that hold what None gives them. They follow the swept ones, as a default state follows n."""
    found: dict[str, None] = {}
    for field in reversed(dataclasses.fields(whole)):
        if field.default is None and field.name not in swept and getattr(whole, field.name) is not None:
            with contextlib.suppress(InputError):
                opened = dataclasses.replace(whole, **found, **{field.name: None})
                if opened == whole and _form(getattr(opened, field.name)) == _form(getattr(whole, field.name)):
                    found[field.name] = None
    return found


def _form(value: object) -> object:
    """A default that a user could as well have chosen is told apart by its type, or by its layout in memory."""
    return type(value), getattr(value, "strides", None)
