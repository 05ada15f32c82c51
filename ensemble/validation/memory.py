"""Refusing a function whose value depends on its earlier calls.

Samples are observed in batches of any size, in any order and on any worker, so what a function remembers comes
from other samples. Only values are compared: a function may count its calls, or cache what it has computed.
"""

import contextlib
import weakref
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .copies import independent_copy

Function = Callable[[np.ndarray], object]
#: By their id and their states. The points of a sweep share a function, and copying it can be slow.
_passed = weakref.WeakValueDictionary[tuple[int, int], Function]()


def require_no_memory(name: str, function: Function, states: np.ndarray) -> None:
    """Copies of the function must give the same for the same batch, whatever they were given before."""
    if (key := (id(function), hash(states.tobytes()))) in _passed:
        return
    few, backwards = states[:2], states[::-1]
    # The larger states pass a threshold that no state of the orbit's sample does.
    histories = [few, states, backwards, 2 * backwards, -2 * states, states, few], [backwards, states, few]
    first: dict[int, np.ndarray] = {}
    for history in histories:
        copy = independent_copy(function)
        for batch in history:
            values = _values(copy, batch)
            if values is not None and not _same(earlier := first.setdefault(id(batch), values), values, batch):
                fault = "other values" if earlier.shape == values.shape else "a value that changes its shape"
                raise InputError(
                    f"{name} gives the same states {fault} after other calls. It must not be random, and "
                    "must not remember its earlier calls: samples come to it in any order and on any worker. "
                    "For a quantity of the whole path, use ensemble.Reached, FirstPassage or TimeAverage."
                )
    with contextlib.suppress(TypeError):  # not every object can be referred to weakly
        _passed[key] = function


def _values(function: Function, states: np.ndarray) -> np.ndarray | None:
    """None if it fails. It may do so off the orbit; on it, the check of its values gives the reason."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return np.array(function(states.copy()), complex)
    return None


def _same(old: np.ndarray, new: np.ndarray, states: np.ndarray) -> bool:
    rounding = 1e-9 * np.abs(old[np.isfinite(old)]).max(initial=0) + 1e-13 * min(1, np.abs(states).max())
    return old.shape == new.shape and np.allclose(old, new, rtol=0, atol=rounding, equal_nan=True)
