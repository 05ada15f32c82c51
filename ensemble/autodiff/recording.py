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
from .namespaces import Adapter, Reach
from .symbols import NotANumber, Unrecordable, Unsupported

_NOT_THE_USERS = (str(Path(__file__).parents[1]) + "/", str(Path(np.__file__).parent) + "/")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_NUMERICAL = ("numpy", "scipy", "pandas", "xarray", "numba", "jax", "torch")


def record(name: str, function: Callable[..., object], state: Symbols, /, **named: Operand) -> int:
    """The node of the real part of function(state, **named), which is one number."""
    return int(record_array(name, function, state, **named).item().re)


def record_array(name: str, function: Callable[..., object], first: Operand, /, **named: Operand) -> np.ndarray:
    """function(first, **named) as an array of symbols."""
    if isinstance(type(function).__call__, FunctionType):
        function = MethodType(type(function).__call__, function)
    errors = {}
    # The least change comes first. With none at all, an array of np.zeros can go on to compiled code.
    for reach in (Reach.FUNCTIONS, Reach.NOTHING, Reach.OBJECTS, Reach.ARRAYS):
        try:
            return lifted(Adapter(reach)(function)(_copied(first), **{k: _copied(v) for k, v in named.items()}))
        except TooLarge:
            raise
        except Exception as error:
            errors[reach] = error
    # An attempt that stopped at filling an array says nothing of what would have stopped it later.
    tried = (errors[reach] for reach in (Reach.FUNCTIONS, Reach.OBJECTS, Reach.ARRAYS))
    cause = next((error for error in tried if not _wants_a_number(error)), errors[Reach.ARRAYS])
    raise InputError(f"{name} cannot be recorded{_place(cause)}{_remedy(cause)}") from cause


def _copied(argument: Operand) -> Operand:
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def _place(error: BaseException) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_NOT_THE_USERS)]
    frames = [f for f in frames if not f.filename.startswith(_LIBRARIES)] or frames
    if not frames:
        return ": "
    line = f", `{frames[-1].line}`" if frames[-1].line else ""
    return f" at line {frames[-1].lineno} of {frames[-1].filename}{line}: "


def _refusal(error: BaseException | None) -> Unrecordable | None:
    """Our own refusal, which NumPy may have wrapped in an error of its own."""
    while error is not None and not isinstance(error, Unrecordable):
        error = error.__cause__ or error.__context__
    return error


def _wants_a_number(error: BaseException) -> bool:
    return isinstance(_refusal(error), NotANumber | None)


def _library_function(error: BaseException) -> str | None:
    """The name of the library's function that the user's code called, if the error arose inside one."""
    called = None
    for frame, _ in traceback.walk_tb(error.__traceback__):
        file = frame.f_code.co_filename
        if file.startswith(_NOT_THE_USERS[0]):
            continue
        if not file.startswith(_LIBRARIES):
            called = None
        elif called is None and frame.f_globals.get("__name__", "").partition(".")[0] in _NUMERICAL:
            wrapped = (frame.f_locals.get(name) for name in frame.f_code.co_freevars)  # if it is a decorator's
            names = (f.__name__ for f in wrapped if isinstance(f, FunctionType) and not f.__name__.startswith("_"))
            called = next(names, frame.f_code.co_qualname.removesuffix(".__call__").removesuffix(".__init__"))
    return called


def _remedy(error: BaseException) -> str:
    refusal = _refusal(error)
    if not isinstance(refusal, Unsupported) and (function := _library_function(error)):
        return str(Unsupported(function))
    if refusal:
        return str(refusal)
    return (
        f"{type(error).__name__}: {str(error).rstrip('.')}. Write it with NumPy's arithmetic, products and "
        "elementary functions, choose by np.where and not by a mask, or give LiePoisson the gradient."
    )
