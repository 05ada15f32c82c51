"""What a user's function reaches."""

import contextlib
from collections.abc import Iterator
from types import CodeType, FunctionType


def codes_of(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_of(constant)


def names_of(function: FunctionType) -> tuple[str, ...]:
    """The globals and attributes that it mentions."""
    return tuple(dict.fromkeys(name for code in codes_of(function.__code__) for name in code.co_names))


def globals_of(function: FunctionType) -> dict[str, object]:
    return {name: function.__globals__[name] for name in names_of(function) if name in function.__globals__}


def closure_of(function: FunctionType) -> dict[str, object]:
    """The variables of enclosing functions that it uses, without those that have no value yet."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return found
