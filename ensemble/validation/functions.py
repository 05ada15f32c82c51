"""Trying a user's function before any work is done."""

import math

import numpy as np

from ..errors import InputError
from . import checks


def generic(*shape: int) -> np.ndarray:
    """Fixed numbers between −1 and 1 that follow no pattern."""
    return np.random.Generator(np.random.PCG64(0)).uniform(-1, 1, math.prod(shape)).reshape(shape)


def _how_to_index(states: np.ndarray) -> str:
    """The end of a message, with an example that has the axes of these states."""
    entry = ", ".join([*["0"] * (states.ndim - 2), str(min(2, states.shape[-1] - 1))])
    return f"It takes a batch of states: write x[:, {entry}] for x[{entry}]."


def evaluate(
    name: str, function: object, states: np.ndarray, shape: tuple[int, ...], once: bool = False
) -> np.ndarray:
    """function(states), checked to have the shape (batch, *shape) and to be taken state by state.

    The first value must be finite. Other states may lie where no path goes; there, what is not finite reads 0.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function of states, not {checks.shown(function)}.")
    try:
        with np.errstate(all="ignore"):
            returned = function(states.copy())
    except Exception as error:
        remedy = f". {_how_to_index(states)}" if isinstance(error, IndexError) else ""
        raise InputError(
            f"{name} failed on a batch of states of shape {states.shape}: {type(error).__name__}: {error}{remedy}"
        ) from error
    returned = np.asarray(returned) if hasattr(returned, "__array__") else returned
    if isinstance(returned, np.ndarray) and returned.dtype.kind in "bfc" and returned.ndim:
        returned = returned + 0.0
        rest = returned if once else returned[1:]
        rest[~np.isfinite(rest)] = 0
    values = checks.array(f"the value of {name}", returned, allow_complex=True)
    if values.shape != (len(states), *shape):
        raise InputError(
            f"{name} must map states of shape {states.shape} to the shape {(len(states), *shape)}, "
            f"but returned the shape {values.shape}. {_how_to_index(states)}"
        )
    if not once:
        part = evaluate(name, function, states[1:3], shape, once=True)
        if np.abs(part - values[1:3]).max() > 1e-9 * np.abs(values).max() + 1e-13 * np.abs(states).max():
            raise InputError(
                f"{name} gives a state another value in another batch. It must not be random, and must treat "
                "each state along the first axis on its own."
            )
    return values


def has_imaginary_part(values: np.ndarray) -> bool:
    """Beyond rounding, among those that are finite."""
    finite = values[np.isfinite(values)]
    return bool(np.abs(finite.imag).max(initial=0) > 1e-10 * np.abs(finite).max(initial=0))


def scalar_values(name: str, function: object, states: np.ndarray) -> np.ndarray:
    """function(states), checked to be one real number per state."""
    values = evaluate(name, function, states, ())
    if has_imaginary_part(values):
        raise InputError(f"{name} must be real, but has an imaginary part. Take its real or imaginary part.")
    return values.real
