"""Checks on the values that users give, and the limits that they must stay within."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable

import numpy as np

from ..errors import InputError

_MOST_DIMENSIONS = 64  # NumPy's
MAX_MATRIX = 4096
MAX_COPIES = 2**22
MAX_BONDS = 2**24
MAX_LEVEL = 60
MAX_SAMPLES = 10**12
MAX_STEPS = 10**12
MAX_DRAWS = 2**50  # per sample: the noise counter has 48 bits, for four draws each


def shown(value: object) -> str:
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likeliest meant, and the choices."""
    choices = list(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(choices)}."


def choice(name: str, value: object, known: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {shown(value)}. {suggestion(value, known)}")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {shown(value)}.")
    return bool(value)


def real(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {shown(value)}.")
    if not abs(value.item() if isinstance(value, np.generic) else value) < 1e300:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number, not {shown(value)}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if (number := real(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {shown(value)}.")
    return number


def whole(name: str, value: object, low: int, high: int) -> int:
    """An integer from `low` to `high`. A float such as 1e7 counts as one."""
    if (number := real(name, value)) != math.floor(number):
        raise InputError(f"{name} must be a whole number, not {shown(value)}.")
    integer = int(value) if isinstance(value, numbers.Integral | np.ndarray) else int(number)
    if integer < low:
        raise InputError(f"{name} must be at least {low}, not {integer}.")
    if integer > high:
        raise InputError(f"{name} = {shown(value)} is above the limit of {high:,}.")
    return integer


def seed(value: object) -> int:
    return whole("seed", value, 0, 2**64 - 1)


def apparent_shape(value: object) -> tuple[int, ...]:
    """The shape that `array` would give, judged by first entries. It copies nothing, so a limit can come first."""
    shape: list[int] = []
    while isinstance(value, list | tuple | range) and len(shape) < _MOST_DIMENSIONS:
        shape.append(len(value))
        value = value[0] if value else None
    return (*shape, *getattr(value, "shape", ()))


def array(name: str, value: object, allow_complex: bool = False) -> np.ndarray:
    """A fresh array of finite doubles. It is complex only if it has an imaginary part."""
    try:
        result = np.array(value)
        if result.dtype == object and all(isinstance(v, numbers.Real) for v in result.flat):
            result = result.astype(float)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{name} must be numbers in rows of equal length, not {shown(value)}.") from None
    if result.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {shown(value)}.")
    if not np.isfinite(result).all():
        raise InputError(f"{name} must be finite, but holds {result[~np.isfinite(result)].flat[0]}.")
    if not result.imag.any():
        return np.array(result.real, dtype=float, order="C")
    if not allow_complex:
        raise InputError(f"{name} must be real, but has an imaginary part.")
    return np.array(result, dtype=complex, order="C")


def vector(name: str, value: object, length: int, each: str) -> tuple[float, ...]:
    result = array(name, value)
    if result.shape != (length,):
        found = f"{len(result)}" if result.ndim == 1 else f"shape {result.shape}" if result.ndim else "one"
        raise InputError(f"{name} needs {length} numbers, one per {each}, but has {found}.")
    return tuple(result.tolist())


def band(name: str, value: object, top: int) -> tuple[int, int]:
    """A range of degrees, both ends included."""
    if isinstance(value, range) and value.step == 1:
        value = (value.start, value.stop - 1)
    low, high = (whole(name, end, 1, 2**31) for end in vector(name, value, 2, "end of the range"))
    if max(low, high) > top:
        raise InputError(f"{name} reaches {max(low, high)}, above the limit of {top}: degrees end at n − 1.")
    if low > high:
        raise InputError(f"{name} must give the lowest degree first, not {low} and then {high}.")
    return low, high


def set_fields(instance: object, **values: object) -> None:
    """Give a frozen dataclass the checked form of its fields."""
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(instance, name, value)
