"""A kernel's memory: unchecked pointers to rows of numbers, records, and workspace."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

from .flow import POINTER, Cell, each, loop, on_stack
from .lanes import REAL, WORD, Number, Value, across, convert, known, peak, vector, writing
from .target import WIDTH

_STACK_BYTES = 4096  # of one reservation


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


@dataclass(frozen=True)
class Span:
    """An index that takes `width` neighbouring numbers as one vector."""

    start: Number
    width: int

    def __add__(self, offset: Number) -> "Span":
        return Span(self.start + offset, self.width)

    def __sub__(self, offset: Number) -> "Span":
        return Span(self.start - offset, self.width)


def spans(count: Number, *widths: int) -> Iterator[Span]:
    """`count` numbers, a vector at a time and then the rest one by one. The body is written for each width."""
    done: Number = 0
    for width in (*(widths or (WIDTH,)), 1):
        whole = count & -width
        if not known(whole, done) or whole > done:
            yield from (Span(start, width) for start in loop(done, whole, width))
        done = whole


class Rows:
    """A pointer to rows of `lanes` numbers. `rows[i]` is a `Value`, and `rows + i` the pointer further on."""

    def __init__(self, raw: Any, lanes: int = 1, scalar: Any = REAL) -> None:
        self.raw, self.lanes, self.scalar, self.element = raw, lanes, scalar, vector(scalar, lanes)

    def at(self, raw: Any) -> "Rows":
        return Rows(raw, self.lanes, self.scalar)

    def view(self, lanes: int = 1, scalar: Any = None) -> "Rows":
        """The same memory as other rows."""
        return Rows(self.raw, lanes, scalar or self.scalar)

    def __add__(self, offset: Number) -> "Rows":
        if known(offset) and not offset:
            return self
        index = convert(offset, WORD).raw
        return self.at(writing.builder.gep(self.raw, [index], inbounds=True, source_etype=self.element))

    def _place(self, index: Number) -> "Rows":
        return (self + index.start).view(self.lanes * index.width) if isinstance(index, Span) else self + index

    def __getitem__(self, index: Number) -> Value:
        place = self._place(index)
        return Value(writing.builder.load(place.raw, typ=place.element, align=4))

    def __setitem__(self, index: Number, number: Number) -> None:
        place = self._place(index)
        writing.builder.store(convert(number, place.scalar, place.lanes).raw, place.raw, align=4)

    def otherwise(self, condition: Value, other: "Rows") -> "Rows":
        """These rows, or the others if the condition holds."""
        return self.at(writing.builder.select(condition.raw, other.raw, self.raw))

    def hidden(self) -> "Rows":
        """The same pointer, but LLVM cannot tell: it loads again instead of keeping and spilling."""
        shape = ir.FunctionType(POINTER, [POINTER])
        return self.at(writing.builder.asm(shape, "", "=r,0", [self.raw], side_effect=True))

    def increase(self, amount: Number) -> None:
        """Add to the integer here, which other threads may do too."""
        writing.builder.atomic_rmw("add", self.raw, convert(amount, WORD).raw, "monotonic")


def stack(rows: int, lanes: int = 1, scalar: Any = REAL) -> Rows:
    return Rows(on_stack(ir.ArrayType(vector(scalar, lanes), max(rows, 1))), lanes, scalar)


class Record:
    """A pointer to NumPy records of 8-byte fields. Floats and integers read as values, and unsigned as `Rows`."""

    def __init__(self, raw: Any, element: np.dtype) -> None:
        self.raw, self.element = raw, element

    def at(self, raw: Any) -> "Record":
        return Record(raw, self.element)

    def __getitem__(self, index: Number) -> "Record":
        return self.at((Rows(self.raw) + index * (self.element.itemsize // 8)).raw)

    def __getattr__(self, name: str) -> Any:
        if name not in (self.element.names or ()):
            raise AttributeError(name)
        kind, offset = self.element[name].kind, (self.element.names or ()).index(name)
        if kind == "u":
            return Rows(writing.builder.load((Rows(self.raw) + offset).raw, typ=POINTER))
        return Rows(self.raw, 1, REAL if kind == "f" else WORD)[offset]


def record_type(**fields: type) -> np.dtype:
    """From each field's type: int, float, or np.ndarray for the address of an array."""
    return np.dtype([(name, {int: "i8", float: "f8", np.ndarray: "u8"}[kind]) for name, kind in fields.items()])


def record(kind: np.dtype, **fields: Any) -> np.ndarray:
    """One record. The caller keeps the arrays that it points to alive."""
    values = (fields[name] for name in kind.names or ())
    return np.array([tuple(v.ctypes.data if isinstance(v, np.ndarray) else v for v in values)], kind)


def record_on_stack(kind: np.dtype, **fields: Number | Rows) -> Record:
    """The same within a kernel."""
    room = stack(len(fields))
    for k, name in enumerate(kind.names or ()):
        if isinstance(value := fields[name], Rows):
            writing.builder.store(value.raw, (room + k).raw)
        else:
            room.view(1, REAL if kind[name].kind == "f" else WORD)[k] = value
    return Record(room.raw, kind)


class Workspace:
    """Hands out rows for `lanes` samples: few on the stack, and many from `memory`, of which `used` are taken.

    With one lane, a single large state runs, and its neighbouring numbers fill the vectors instead.
    """

    def __init__(self, memory: Rows, lanes: int) -> None:
        self._memory, self.lanes, self.used = memory.view(1), lanes, 0
        self._scratch: dict[int, list[Rows]] = {}

    def reserve(self, rows: int) -> Rows:
        if 8 * rows * self.lanes <= _STACK_BYTES:
            return stack(rows, self.lanes)
        return self.lasting(rows)

    def lasting(self, rows: int) -> Rows:
        """Rows that keep their numbers from one call to the next. They start as zeros."""
        start = self.used
        # Nine cache lines between them: large buffers a power of two apart would share their cache sets.
        self.used += (rows * self.lanes + 7) // 8 * 8 + 72
        return (self._memory + start).view(self.lanes)

    def scratch(self, rows: int, count: int) -> list[Rows]:
        """So many places for intermediate results. All who ask share them, so that they stay in cache."""
        shared = self._scratch.setdefault(rows, [])
        shared += [self.reserve(rows) for _ in range(count - len(shared))]
        return shared[:count]

    def entries(self, count: Number) -> Iterator[Number]:
        """Indices that cover so many rows, for work entry by entry."""
        return spans(count) if self.lanes == 1 else each(count)

    @property
    def width(self) -> int:
        """The lanes of the widest value that `entries` leads to."""
        return WIDTH if self.lanes == 1 else self.lanes

    def by_sample(self, combine: Callable[[Value, Value], Value], gathered: Value) -> Value:
        """What was gathered over `entries`, as one number for each sample."""
        return across(combine, gathered) if self.lanes == 1 else gathered

    def largest(self, rows: Rows, count: Number) -> Value:
        """The largest |entry| of each sample, or NaN."""
        found = Cell(0.0, self.width)
        for k in self.entries(count):
            found.value = peak(found.value, rows[k])
        return self.by_sample(peak, found.value)

    def copy(self, target: Rows, source: Rows, count: Number) -> None:
        for k in self.entries(count):
            target[k] = source[k]
