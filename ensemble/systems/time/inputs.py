"""The arguments of a system that change with time, as one row of real numbers for each time."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import Operand, wrapped
from ...autodiff.symbols import Symbol
from ...errors import InputError
from ...stepping.timetable import Windows
from ...validation import fingerprints
from .functions import FunctionOfTime
from .sampling import sampled
from .schedule import Schedule
from .varying import Varying

#: What may stand for an argument that changes with time.
OfTime: TypeAlias = Schedule | Callable[[float], ArrayLike]
_CHECKED_TIMES, _CHECKED_NUMBERS = 4096, 2**20
_ROUNDING = 1e-12


def _width(value: Varying) -> int:
    return value.example.size * (2 if np.iscomplexobj(value.example) else 1)


class Inputs(Mapping[str, Varying]):
    """Of the `arguments`, those that are schedules or functions. A complex number takes two places in a row.

    Of a schedule that is named in `by_position`, a row holds only the `position`, and the kernel has the values.
    """

    def __init__(
        self,
        arguments: Mapping[str, object],
        never_negative: Collection[str] = (),
        by_position: Collection[str] = (),
    ) -> None:
        self._never_negative = tuple(never_negative)
        self._varying: dict[str, Varying] = {}
        for name, given in arguments.items():
            if isinstance(given, Schedule):
                self._varying[name] = given
            elif callable(given):
                self._varying[name] = FunctionOfTime(name, given)
        self.positions = {
            name: value.position
            for name, value in self.items()
            if name in by_position and isinstance(value, Schedule)
        }
        *starts, self.width = np.cumsum([0, *map(_width, (self._varying | self.positions).values())]).tolist()
        #: Where each begins in a row.
        self.places: dict[str, int] = dict(zip(self, starts, strict=True))
        for name, value in self.items():
            if isinstance(value, Schedule):
                self.value(name, value.times)

    def __getitem__(self, name: str) -> Varying:
        return self._varying[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._varying)

    def __len__(self) -> int:
        return len(self._varying)

    def value(self, name: str, t: ArrayLike) -> np.ndarray:
        """One of them at a time, or at each of an array of times."""
        times, example = np.ravel(t).astype(float), self[name].example
        values = self[name].at(times)
        if name in self._never_negative and not np.iscomplexobj(values) and not example.ndim:
            if (below := values < -_ROUNDING * max(values.max(initial=0), abs(example))).any():
                raise InputError(
                    f"{name} cannot be negative, but is {values[below][0]:g} at t = {times[below][0]:g}."
                )
            values = np.maximum(values, 0.0)
        return values.reshape(np.shape(t) + example.shape)

    def described(self, name: str, given: object) -> object:
        """An argument as plain JSON, whether or not it is one of these."""
        return self[name].describe() if name in self else fingerprints.written(given)

    def rows(self, times: np.ndarray) -> np.ndarray:
        """[time, place]"""
        found = (
            self.positions[name].at(times) if name in self.positions else self.value(name, times) for name in self
        )
        parts = [np.ascontiguousarray(values).reshape(len(times), -1).view(float) for values in found]
        return parts[0] if len(parts) == 1 else np.hstack([np.empty((len(times), 0)), *parts])

    def rows_where_defined(self, times: np.ndarray) -> np.ndarray:
        """The same unchecked, and NaN where a function fails."""
        parts = [
            np.array(value.where_defined(times)).reshape(len(times), -1).view(float)
            for value in (self._varying | self.positions).values()
        ]
        return np.hstack([np.empty((len(times), 0)), *parts])

    def symbols(self, nodes: Sequence[int]) -> Mapping[str, Operand]:
        """Each as a function is given it while it is recorded, from a node for each place of a row."""
        return _Symbols(self, nodes)

    def require_sound(self, t_start: float, t_end: float) -> None:
        """Try the functions over this span, so that a value that is refused shows before any work."""
        for name, value in self.items():
            if not isinstance(value, Schedule):
                count = min(_CHECKED_TIMES, max(16, _CHECKED_NUMBERS // value.example.size))
                self.value(name, np.linspace(t_start, t_end, count + 1))
                if name in self._never_negative and not value.example.ndim:  # however brief its dip
                    times, values = sampled(value.signal(name), t_start, t_end)
                    self.value(name, times[[values[:, 0].argmin(), values[:, 0].argmax()]])

    @property
    def has_functions(self) -> bool:
        return any(isinstance(value, FunctionOfTime) for value in self.values())

    def few_values(self) -> bytes:
        """What the functions give just now."""
        return b"".join(value.few_values() for value in self.values() if isinstance(value, FunctionOfTime))

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.rows, self.width)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "windows"}


class _Symbols(Mapping[str, Operand]):
    """Each is made when it is first asked for: a schedule's values from its position take many operations."""

    def __init__(self, inputs: Inputs, nodes: Sequence[int]) -> None:
        self._inputs, self._nodes = inputs, nodes
        self._made: dict[str, Operand] = {}

    def _make(self, name: str) -> Operand:
        value, nodes = self._inputs[name], self._nodes[self._inputs.places[name] :]
        if name in self._inputs.positions and isinstance(value, Schedule):
            position = wrapped(np.array([Symbol(nodes[0])], object))
            shares = (np.maximum(1 - np.abs(position - k), 0) for k in range(len(value.times)))
            return sum(share * values for share, values in zip(shares, value.values, strict=True))
        own = np.reshape(nodes[: _width(value)], (value.example.size, -1)).tolist()
        return wrapped(np.array([Symbol(*parts) for parts in own], object).reshape(value.example.shape))

    def __getitem__(self, name: str) -> Operand:
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)


NO_INPUTS = Inputs({})
