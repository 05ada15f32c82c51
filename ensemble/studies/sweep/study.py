"""The sweep: one study at every combination of some of its arguments' values."""

import copy
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...paths.control import Control
from ...validation import checks
from ...validation.constants import Reading
from ...validation.reprs import brief
from ..base import SWEEP, Block, Description, Forecast, LargeArray, Outcome, Plan, Record, Study, require_study
from ..sampled import Sampled
from . import descriptions, rounding
from .axes import Axis, Label, checked_axes
from .loops import require_own_constants, require_systems_apart
from .placing import Layout
from .plan import Plans
from .points import Point, name_of, points_of

Values = Iterable[float | str] | Mapping[str, object] | Mapping[float, object] | Mapping[int, object]


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Study):
    """A study at every combination of some values, as in `Sweep(study, {"system.noise": [0.1, 0.2]})`.

    A key is an argument of the study, or of its `system` or `solver`, or one of the system's parameters. Its
    values are numbers or words, in a list, an array or a range. Others, such as vectors, schedules and functions,
    come as a mapping from labels. Values that differ by rounding alone are one point, and a store keeps the value
    that it has.

    The result has the study's variables, with one more dimension for each key, named by the key's last part.
    Each point has the bits of a run of its own, and all have the same seed unless it is swept. Where points
    differ in a coordinate, the result has the union, filled with NaN. The variable `failed` marks the points
    whose run failed. A sweep has at most 100,000 points.
    """

    kind = SWEEP
    movable = True

    study: Study
    values: Mapping[str, Values]

    def __post_init__(self) -> None:
        if not isinstance(require_study(self.study), Sampled):
            raise InputError("a sweep cannot be swept again; give all the keys to one Sweep.")
        require_own_constants(self._axes)
        checks.set_fields(self, values=_values_of(self._axes), _points=self._points)

    @cached_property
    def _axes(self) -> tuple[Axis, ...]:
        assert isinstance(self.study, Sampled)
        return checked_axes(self.study, self.values)

    @cached_property
    def _points(self) -> tuple[Point, ...]:
        assert isinstance(self.study, Sampled)
        return tuple(points_of(self.study, self._axes))

    @cached_property
    def _by_name(self) -> dict[str, Point]:
        return {point.name: point for point in self._points}

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._axes, self._points)

    @cached_property
    def _description(self) -> Description:
        return descriptions.describe(self._axes, (point.study.describe() for point in self._points))

    def point(self, **coordinates: Label) -> Study:
        """The study at one point, named as in the result: `sweep.point(noise=0.1)`. It runs or replays alone."""
        dims = [axis.dim for axis in self._axes]
        if set(coordinates) != set(dims):
            raise InputError(f"a point of this sweep is named by {', '.join(dims)}, each with one value.")
        labels = []
        for axis in self._axes:
            asked = np.asarray(coordinates[axis.dim]).tolist()
            (k,) = rounding.nearest([asked], axis.labels)
            if k is None or not rounding.same_number(asked, axis.labels[k], rounding.slack_of(axis.labels)):
                raise InputError(f"{axis.dim} is {checks.shown(asked)} at no point, but {brief(axis.labels)}.")
            labels.append(axis.labels[k])
        return self._by_name[name_of(list(self.values), labels)].study

    def describe(self) -> Description:
        return dict(self._description)

    def identity(self) -> str:
        """A block's key names its point, and `continuing` sees to it that a name keeps its meaning."""
        return json.dumps([self.study.kind, sorted(self.values)])

    def continuing(self, stored: Description) -> Study:
        if SWEEP not in stored or self.study.kind not in stored:
            raise InputError(f"it holds another kind of study than a sweep of {self.study.kind}")
        if set(keys := list(stored[SWEEP])) != set(self.values):
            raise InputError(
                f"it holds a different study: it sweeps {', '.join(keys)}, and this one {', '.join(self.values)}"
            )
        axes = tuple(axis.continuing(stored[SWEEP][axis.key]) for axis in self._axes)
        relabelled = any(new.labels != old.labels for new, old in zip(axes, self._axes, strict=True))
        adapted = copy.copy(self)
        checks.set_fields(adapted, values=_values_of(axes), _axes=axes)
        points = dict((adapted if relabelled else self)._by_name)
        for labels, description in descriptions.point_descriptions(stored):
            name = name_of(keys, labels)
            points[name] = points[name].continuing(description, keys)
        if points == self._by_name:
            return self
        checks.set_fields(adapted, _points=tuple(points.values()), _by_name=points)
        return adapted

    def sources(self) -> dict[str, object]:
        found: dict[str, object] = {"": self.study}
        for axis in self._axes:
            found |= {axis.sources[k]: v for k, v in enumerate(axis.values) if not isinstance(v, Label)}
        return found

    def sources_of(self, key: str) -> list[str]:
        if not (point := self._by_name.get(key.partition("|")[0])):
            return []
        return ["", *sorted(axis.sources[k] for axis, k in zip(self._axes, point.index, strict=True))]

    def refreshed(self) -> Study:
        if not any(Reading(source).values for source in self.sources().values()):
            return self
        for axis in self._axes:
            require_systems_apart(axis)

        def fresh(value: Any) -> object:
            return value.refreshed() if hasattr(value, "refreshed") else value

        values: Any = {
            key: {label: fresh(value) for label, value in given.items()} if isinstance(given, Mapping) else given
            for key, given in self.values.items()
        }
        return Sweep(self.study.refreshed(), values)

    def large_arrays(self) -> dict[str, LargeArray]:
        return self._layout.large_arrays

    def plan(self, large_arrays: Mapping[str, LargeArray]) -> Plan:
        return Plans(self._axes, self._points, self._layout)

    def compute(self, block: Block, control: Control) -> Outcome:
        return self._by_name[block.key.partition("|")[0]].compute(block, control)

    def without_fillers(self, block: Block, record: Record) -> Record:
        name, _, key = block.key.partition("|")
        return self._by_name[name].study.without_fillers(block._replace(key=key), record)

    def forecast(self) -> Forecast:
        """Large arrays are stored twice: as each point gave them, and joined."""
        each = [point.forecast for point in self._points]
        joined = sum(spec.nbytes for spec in self.large_arrays().values())
        return Forecast(
            sum(forecast.steps for forecast in each),
            sum(forecast.seconds for forecast in each),
            sum(forecast.store_bytes for forecast in each) + joined,
            max(forecast.worker_bytes for forecast in each),
            any(forecast.at_most for forecast in each),
        )

    @property
    def holds_gil(self) -> bool:
        return any(point.study.holds_gil for point in self._points)

    def __repr__(self) -> str:
        def listed(labels: tuple[Label, ...]) -> str:
            return brief(labels) if len(labels) <= 8 else f"<{len(labels):,} values>"

        return f"Sweep({self.study!r}, {{{', '.join(f'{a.key!r}: {listed(a.labels)}' for a in self._axes)}}})"

    def __getstate__(self) -> dict[str, object]:
        """The points are made again where they are needed."""
        return {"study": self.study, "values": self.values}


def _values_of(axes: Iterable[Axis]) -> dict[str, object]:
    """As `Sweep` takes them."""
    return {
        axis.key: axis.labels if axis.bare else dict(zip(axis.labels, axis.values, strict=True)) for axis in axes
    }
