"""Named parameters, and which of them and of the time a user's function takes."""

import inspect
import keyword
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...autodiff.arrays import Operand, Symbols
from ...errors import InputError
from ...validation import checks
from .inputs import OfTime

Parameter: TypeAlias = ArrayLike | OfTime
TIME = "t"
MAX_PARAMETERS = 1000


def input_name(parameter: str) -> str:
    """Among a system's inputs, where the bath may have the same name."""
    return f"the parameter {parameter}"


class Symbolic(NamedTuple):
    """What a function is given while it is recorded."""

    state: Symbols
    t: Operand
    varying: Mapping[str, Operand]  # the system's inputs
    some_time: float  # at which all of them are defined

    def arguments(self, named: Mapping[str, object]) -> dict[str, Operand]:
        """A function's arguments by name, with symbols for those that change with time."""
        return {
            name: self.t if name == TIME else self.varying.get(input_name(name), v) for name, v in named.items()
        }


def checked_parameters(given: object) -> dict[str, Parameter]:
    if not isinstance(given, Mapping):
        raise InputError(f'parameters must map names to values, as in {{"J": 1.0}}, not {checks.shown(given)}.')
    if len(given) > MAX_PARAMETERS:
        raise InputError(
            f"there are {len(given):,} parameters, above the limit of {MAX_PARAMETERS:,}. Join them in arrays."
        )
    for name in given:
        if name == TIME:
            raise InputError("a parameter cannot be named t: an argument of that name is the time.")
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(f"a parameter must have the name of a function's argument, not {checks.shown(name)}.")
    return {name: _checked(f"the parameter {name}", value) for name, value in given.items()}


def _checked(name: str, value: Parameter) -> Parameter:
    """Whole numbers and flags stay as they are, since a function may count or choose by them."""
    if callable(value):
        return value
    if getattr(value, "dtype", type(value)) in (bool, np.bool_):
        values = np.array(value)
    else:
        values = checks.array(name, value, allow_complex=True)
        values = np.array(value) if np.asarray(value).dtype.kind in "iuc" else values
    values.flags.writeable = False
    return values if values.ndim else values.item()


def arguments_of(name: str, function: Callable[..., object], parameters: Collection[str]) -> tuple[str, ...]:
    """What a function takes by name after the state: some of the parameters, and t unless that has a default."""
    try:
        first, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it has no signature or no argument, or is no function; calling it will tell
        return ()
    named = [own for own in others if own.kind in (own.POSITIONAL_OR_KEYWORD, own.KEYWORD_ONLY)]
    needed = [own.name for own in named if own.default is own.empty]
    if unknown := [own for own in needed if own not in (TIME, *parameters)]:
        if first.name == TIME:
            raise InputError(f"{name} must take the state first and then the time: write ({unknown[0]}, t).")
        choices = f"The parameters are {', '.join(parameters)}" if parameters else "The system has no parameters"
        raise InputError(
            f"{name} needs the argument {unknown[0]}, which is neither the time t nor a parameter. {choices}."
        )
    takes_all = any(own.kind == own.VAR_KEYWORD for own in others)
    taken = tuple(parameters) if takes_all else tuple(own.name for own in named if own.name in parameters)
    return (TIME, *taken) if TIME in needed else taken
