"""Loops, branches, variables and calls in compiled code."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

from llvmlite import ir

from .lanes import FLAG, WORD, Number, Value, convert, known, writing

POINTER = ir.PointerType()


def on_stack(kind: Any) -> Any:
    """A pointer to room on the stack, from where LLVM can move it into registers."""
    slot = writing.entry.alloca(kind)
    slot.type, slot.align = POINTER, 64 if isinstance(kind, ir.ArrayType) else None
    return slot


class Cell:
    """A variable, for what a `loop` or a `when` changes. It has the type of its first value."""

    def __init__(self, first: Number, width: int | None = None) -> None:
        self._like = convert(first, None, width)
        self._slot = on_stack(self._like.raw.type)
        self.value = self._like

    @property
    def value(self) -> Number:
        return Value(writing.builder.load(self._slot, typ=self._like.raw.type))

    @value.setter
    def value(self, number: Number) -> None:
        writing.builder.store(convert(number, self._like.scalar, self._like.width).raw, self._slot)


def _branch(condition: Number, yes: Any, no: Any, likely: bool | None) -> None:
    made = writing.builder.cbranch(convert(condition, FLAG).raw, yes, no)
    if likely is not None:
        made.set_weights([2000, 1] if likely else [1, 2000])


def _go_on_in(block: Any) -> None:
    writing.builder.branch(block)
    writing.builder.position_at_end(block)


@contextlib.contextmanager
def when(condition: Number, likely: bool | None = None) -> Iterator[None]:
    body, after = writing.builder.append_basic_block(), writing.builder.append_basic_block()
    _branch(condition, body, after, likely)
    writing.builder.position_at_end(body)
    yield
    _go_on_in(after)


@contextlib.contextmanager
def scope() -> Iterator[Callable[..., None]]:
    """Gives `leave(condition, likely=None)`, which jumps to the end of the `with` block."""
    after = writing.builder.append_basic_block()

    def leave(condition: Number, likely: bool | None = None) -> None:
        rest = writing.builder.append_basic_block()
        _branch(condition, after, rest, likely)
        writing.builder.position_at_end(rest)

    yield leave
    _go_on_in(after)


def loop(start: Number, stop: Number = None, step: Number = 1) -> Iterator[Number]:
    """`range` in the compiled code: the body is written once. Leave it early through a `scope`."""
    if stop is None:
        start, stop = 0, start
    counter, head = Cell(convert(start, WORD)), writing.builder.append_basic_block()
    _go_on_in(head)
    with scope() as leave:
        index = counter.value
        leave(index <= stop if known(step) and step < 0 else index >= stop)
        yield index
        counter.value = index + step
        writing.builder.branch(head)
        writing.builder.position_at_end(writing.builder.append_basic_block())


def each(count: Number, written_out: int = 48) -> Iterator[Number]:
    """`range` if there are few, so that they can stay in registers, and otherwise `loop`."""
    return iter(range(count)) if known(count) and count <= written_out else loop(count)


def write_function(function: Any, body: Callable[..., None]) -> None:
    """Fill an LLVM function with what `body` does to its arguments."""
    outer = dict(vars(writing))
    function.attributes.add("nounwind")  # llvmlite writes no attribute unless there is one of this kind
    function.attributes.alignstack = 64  # or spilled registers straddle cache lines, by the caller's luck
    entry, first = function.append_basic_block(), function.append_basic_block()
    writing.entry, writing.builder = ir.IRBuilder(entry), ir.IRBuilder(first)
    try:
        body(*function.args)
        writing.builder.ret_void()
        writing.entry.branch(first)
    finally:
        vars(writing).clear()
        vars(writing).update(outer)


def _raw(argument: Any) -> Any:
    return argument.raw if hasattr(argument, "raw") else convert(argument).raw


def subroutine(body: Callable[..., None]) -> Callable[..., None]:
    """A part of a kernel that is written once and then called, for each choice of its keywords.

    Positional arguments are numbers, `Rows` or `Record`s. The body can use no other value of its caller.
    """

    @functools.wraps(body)
    def call_it(*arguments: Any, **options: Hashable) -> None:
        module, raws = writing.builder.module, [_raw(argument) for argument in arguments]
        kinds = [
            str(getattr(argument, "element", raw.type)) for argument, raw in zip(arguments, raws, strict=True)
        ]
        written, key = vars(module).setdefault("subroutines", {}), (body, *kinds, *options.items())
        if key not in written:
            shape = ir.FunctionType(ir.VoidType(), [raw.type for raw in raws])
            written[key] = function = ir.Function(module, shape, module.get_unique_name(body.__name__))
            function.linkage = "internal"
            function.attributes.add("noinline")
            wrappers = [getattr(argument, "at", Value) for argument in arguments]
            write_function(
                function,
                lambda *own: body(*(wrap(raw) for wrap, raw in zip(wrappers, own, strict=True)), **options),
            )
        writing.builder.call(written[key], raws)

    return call_it


def call(address: Value, *arguments: Any) -> None:
    """Call the C function at an address."""
    raws: Sequence[Any] = [_raw(argument) for argument in arguments]
    shape = ir.FunctionType(ir.VoidType(), [raw.type for raw in raws])
    writing.builder.call(writing.builder.inttoptr(address.raw, shape.as_pointer()), raws)
