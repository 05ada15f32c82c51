"""Calling a user's function on symbols, and saying where and why if that fails."""

import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, MethodType

import numpy as np

from ..errors import InputError
from .arrays import Operand, Symbols, lifted
from .graph import TooLarge
from .namespaces import adapted
from .symbols import Unrecordable

_NOT_THE_USERS = (str(Path(__file__).parents[1]) + "/", str(Path(np.__file__).parent) + "/")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def record(name: str, function: Callable[..., object], state: Symbols) -> int:
    """The node of the real part of function(state)."""
    if isinstance(type(function).__call__, FunctionType):
        function = MethodType(type(function).__call__, function)
    errors = []
    # The function as it is comes second: it serves where an array of np.zeros goes on to compiled code.
    for version in (lambda: adapted(function, {}), lambda: function):
        try:
            value: Operand = version()(state.copy())
            return int(lifted(value).item().re)
        except TooLarge:
            raise
        except Exception as error:
            errors.append(error)
    raise InputError(f"{name} cannot be recorded{_place(errors[0])}{_remedy(errors[0])}") from errors[0]


def _place(error: BaseException) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_NOT_THE_USERS)]
    frames = [f for f in frames if not f.filename.startswith(_LIBRARIES)] or frames
    if not frames:
        return ": "
    line = f", `{frames[-1].line}`" if frames[-1].line else ""
    return f" at line {frames[-1].lineno} of {frames[-1].filename}{line}: "


def _remedy(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, Unrecordable):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    return (
        f"{type(error).__name__}: {str(error).rstrip('.')}. Write it with NumPy's arithmetic, products and "
        "elementary functions, choose by np.where and not by a mask, or give LiePoisson the gradient."
    )
