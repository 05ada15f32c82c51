"""What in a system depends on time alone, with hints of where it may change quickly."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...autodiff.tape import NAMES, Tape
from ...validation.functions import generic
from ...validation.reach import is_plain, parts_of

#: From times to real numbers [time, column].
OfTimes = Callable[[np.ndarray], np.ndarray]
_COLUMNS, _MIXTURES, _BATCH = 8, 4, 2**20
_MOST_SWITCHES, _MOST_OBJECTS = 256, 1000


class Signal(NamedTuple):
    """`switches` are whole numbers that change wherever a pulse may lie, however narrow it is."""

    name: str
    values: OfTimes  # a few columns, NaN where they are not defined
    cost: int = 1  # roughly the numbers that are computed for one time
    switches: OfTimes | None = None
    hints: np.ndarray = np.zeros(0)  # times at which something may happen
    straight: bool = False  # whether the values follow a straight line from each hint to the next

    def column(self, k: int, times: np.ndarray) -> np.ndarray:
        return self.values(times)[:, k]


def few_columns(values: np.ndarray) -> np.ndarray:
    """values[time, …] as real columns, or if there are many, as some fixed mixtures of them."""
    columns = np.ascontiguousarray(values.reshape(len(values), -1)).view(float)
    if (count := columns.shape[1]) <= _COLUMNS:
        return columns
    return np.einsum("tc,cm->tm", columns, generic(count * _MIXTURES).reshape(count, _MIXTURES))


def in_batches(values: OfTimes, cost: int) -> OfTimes:
    """The same in little memory, where one time takes so many numbers."""
    count = max(1, _BATCH // cost)
    return lambda times: np.concatenate([values(times[k : k + count]) for k in range(0, len(times), count)])


def tape_rows(tape: Tape, inputs: np.ndarray, chosen: np.ndarray, *, whole: bool) -> np.ndarray:
    """[time, chosen row] for inputs[time, …]. Unless the `whole` tape is run, these do not depend on its state."""
    return np.concatenate([rows[chosen].T for rows in tape.tables(inputs, tape.parts if whole else ())])


def switches_of(tape: Tape, inputs: OfTimes, *, whole: bool) -> OfTimes:
    """The sign and the direction of each intermediate result: t − t₀ changes sign in the middle of its pulse."""
    code = np.concatenate([part.code for part in (tape.prepare, *(tape.parts if whole else ()))])
    code = code[:: max(1, -(-len(code) // _MOST_SWITCHES))]
    floors = code[:, 0] == NAMES.index("floor")

    def switches(times: np.ndarray) -> np.ndarray:
        now, soon = np.split(
            tape_rows(tape, inputs(np.append(times, times * (1 + 2**-30))), code[:, 1], whole=whole), 2
        )
        return np.nan_to_num(np.hstack([np.where(floors, now, np.sign(now)), np.sign(soon - now)]))

    return switches


def _watching(operation: Callable[..., object], reflected: bool = False) -> Callable[..., object]:
    def method(self: "_Watched", *others: object) -> object:
        if not all(isinstance(other, int | float) for other in others):
            return NotImplemented
        operands = [float(number) for number in (self, *others)]  # type: ignore[arg-type]
        result = operation(*(operands[::-1] if reflected else operands))
        if isinstance(result, bool):
            self.signs.append(result)
        elif isinstance(result, float):
            self.signs.append(operands[0] // operands[1] if operation is operator.mod else result > 0)
            return _Watched(result, self.signs)
        return result

    return method


class _Watched(float):
    """A time that notes the outcome of each comparison, and the sign of all that is computed from it."""

    signs: list[float]

    def __new__(cls, value: float, signs: list[float]) -> "_Watched":
        made = super().__new__(cls, value)
        made.signs = signs
        return made


for _name in ("add", "sub", "mul", "truediv"):
    setattr(_Watched, f"__r{_name}__", _watching(getattr(operator, _name), reflected=True))
for _name in ("add", "sub", "mul", "truediv", "mod", "pow", "neg", "abs", "lt", "le", "gt", "ge"):
    setattr(_Watched, f"__{_name}__", _watching(getattr(operator, _name)))


def watched_switches(function: Callable[[float], object]) -> OfTimes:
    """For a function that cannot be recorded, such as one with an `if`: a number for the branch that it takes."""

    def branch(t: float) -> int:
        signs: list[float] = []
        with contextlib.suppress(Exception):
            function(_Watched(t, signs))
        return hash(tuple(signs))

    return lambda times: np.array([branch(t) for t in times.tolist()], np.int64)[:, None]


def numbers_read(function: object) -> np.ndarray:
    """Those that a function reaches, such as the times of a table that it interpolates."""

    def found() -> Iterator[np.ndarray]:
        waiting, seen = [function], {id(function)}
        for value in waiting:  # which grows meanwhile
            if isinstance(value, int | float | np.floating | np.ndarray | list | tuple):
                with contextlib.suppress(ValueError, TypeError, OverflowError):
                    if (numbers := np.asarray(value)).dtype.kind in "if":
                        yield numbers.ravel()[:100_000].astype(float)
                        continue
            if not is_plain(value) and len(waiting) < _MOST_OBJECTS:
                parts = value if isinstance(value, list | tuple) else [part.value for part in parts_of(value)]
                waiting += [part for part in parts if id(part) not in seen]
                seen.update(map(id, parts))

    return np.concatenate([np.zeros(0), *found()])
