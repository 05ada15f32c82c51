"""Values that are given at some times."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import wrapped
from ...autodiff.symbols import Symbol, Unrecordable
from ...errors import InputError
from ...validation import checks, fingerprints
from ...validation.arguments import Given, required
from ...validation.reprs import short_repr
from .signals import Signal, few_columns
from .varying import Varying

MAX_TIMES = 2**24
MAX_VALUES = 2**28  # numbers, at all times together
_RECORDED_UP_TO = 256  # numbers


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Varying):
    """A number or an array that changes with time, as in `Schedule([0, 50], [2.0, 0.1])`.

    `times` must rise, and `values` has one entry for each. Between them the value follows a straight line, or with
    `kind="steps"` holds from each time to the next. Outside them the end values hold. `schedule(t)` is the value
    at a time, or at each of an array of times.
    """

    times: Given[ArrayLike, np.ndarray] = required()
    values: Given[ArrayLike, np.ndarray] = required()
    kind: Literal["linear", "steps"] = "linear"

    def __post_init__(self) -> None:
        for name, given, most in (("times", self.times, MAX_TIMES), ("values", self.values, MAX_VALUES)):
            if (count := math.prod(checks.apparent_shape(given))) > most:
                raise InputError(
                    f"a schedule's {name} hold {count:,} numbers, above the limit of {most:,}. Give fewer times, "
                    "or a function of t."
                )
        times = checks.array("a schedule's times", self.times)
        values = checks.array("a schedule's values", self.values, allow_complex=True)
        if times.ndim != 1 or not times.size:
            raise InputError(f"a schedule's times must be a list of one or more, not {checks.shown(self.times)}.")
        if (fall := np.flatnonzero(np.diff(times) <= 0)).size:
            before, after = times[fall[0] : fall[0] + 2]
            hint = ' For a jump, use kind="steps".' if before == after else ""
            raise InputError(f"a schedule's times must rise, but {before:g} is followed by {after:g}.{hint}")
        if values.shape[:1] != times.shape or not values.size:
            raise InputError(
                f"a schedule's values must have one entry for each of its {len(times):,} times, along their first "
                f"axis, but have the shape {values.shape}."
            )
        kind = checks.choice("a schedule's kind", self.kind, ("linear", "steps"))
        checks.set_fields(self, times=times, values=values, kind=kind)

    def __call__(self, t: ArrayLike) -> np.ndarray:
        if isinstance(t, Symbol):
            return self._recorded(t)
        return self.at(np.ravel(t).astype(float)).reshape(np.shape(t) + self.example.shape)[()]

    def _recorded(self, t: Symbol) -> np.ndarray:
        """Within a function that is being recorded, such as a Hamiltonian."""
        if self.values.size > _RECORDED_UP_TO:
            raise Unrecordable("a long Schedule cannot be called here. Give it as one of the parameters.")
        time, value = np.asanyarray(wrapped(np.array([t], object))), self.values[0]
        for k, start in enumerate(self.times):
            later = self.values[k]
            if self.kind == "linear" and k + 1 < len(self.times):
                later = later + (time - start) / (self.times[k + 1] - start) * (self.values[k + 1] - later)
            value = np.where(time >= start, later, value)
        return value if self.example.ndim else value[0]

    @property
    def example(self) -> np.ndarray:
        return self.values[0, ...]

    @property
    def vanishes(self) -> bool:
        return not self.values.any()

    def at(self, times: np.ndarray) -> np.ndarray:
        last = len(self.times) - 1
        before = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        if self.kind == "steps" or not last:
            return self.values[before]
        after = np.minimum(before + 1, last)
        gaps = np.where(after > before, self.times[after] - self.times[before], np.inf)
        share = np.maximum((times - self.times[before]) / gaps, 0).reshape(-1, *[1] * self.example.ndim)
        if len(times) and before.min() == before.max():  # as a run of steps mostly is, which spares two copies
            before, after = before[:1], after[:1]
        found = share * (self.values[after] - self.values[before])
        found += self.values[before]
        return found

    @property
    def position(self) -> "Schedule":
        """Where it is among its values: 2.5 is half way from the third to the fourth."""
        return Schedule(self.times, np.arange(len(self.times)), self.kind)

    def where_defined(self, times: np.ndarray) -> np.ndarray:
        return self.at(times)

    def signal(self, name: str) -> Signal:
        reduced = Schedule(self.times, few_columns(self.values), self.kind)
        return Signal(name, reduced.at, hints=self.times, straight=True)

    def describe(self) -> object:
        times, values = fingerprints.written(self.times), fingerprints.written(self.values)
        return {"times": times, "values": values, "kind": self.kind}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(repr(self.describe()))

    def __repr__(self) -> str:
        return short_repr(self)
