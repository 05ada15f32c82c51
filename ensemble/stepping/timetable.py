"""A system's inputs at the times at which the steps of one grid read them.

Time is the same for all samples, so what depends on it alone is computed once, in NumPy, and compiled steps look
it up. Any Python function of t can therefore drive a compiled step. A long grid is held a window at a time.
"""

import ctypes
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np

from ..simd.compiler import c_type
from ..simd.flow import call, when
from ..simd.lanes import Value
from ..simd.memory import Record, Rows, record, record_type
from .context import time_in_step
from .solver import Grid

_WINDOW_NUMBERS, _KEPT_NUMBERS = 2**16, 2**23
#: The steps from `first` to `stop` are at hand, and refill(number) brings the window that holds another one.
_WINDOW = record_type(first=int, stop=int, values=np.ndarray, refill=int)


def look_up(timetable: Rows, number: Value, numbers_per_step: Value) -> Rows:
    """A kernel for the inputs [node, number] of a step."""
    window = Record(timetable.raw, _WINDOW)
    with when((number < window.first) | (number >= window.stop), likely=False):
        call(window.refill, number)
    return window.values + (number - window.first) * numbers_per_step


class Windows:
    """The windows that were used last. They belong to a system, so that all its blocks and threads share them."""

    def __init__(self, tabulate: Callable[[np.ndarray], np.ndarray], width: int) -> None:
        """`tabulate` gives the inputs [time, number] at some times, `width` numbers for each."""
        self._tabulate, self.width, self._lock = tabulate, width, threading.Lock()
        self._kept: OrderedDict[tuple[Grid, tuple[float, ...], range], np.ndarray] = OrderedDict()
        self._numbers = 0

    def values(self, grid: Grid, nodes: tuple[float, ...], steps: range) -> np.ndarray:
        """[step, node, number]"""
        with self._lock:
            if (key := (grid, nodes, steps)) not in self._kept:
                self._kept[key] = self._computed(
                    grid, np.array(nodes), np.arange(steps.start, steps.stop)[:, None]
                )
                self._numbers += self._kept[key].size
            self._kept.move_to_end(key)
            while self._numbers > _KEPT_NUMBERS and len(self._kept) > 1:
                self._numbers -= self._kept.popitem(last=False)[1].size
            return self._kept[key]

    def _computed(self, grid: Grid, nodes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        times = time_in_step(numbers * grid.h, np.where(numbers == grid.steps - 1, grid.last, grid.h), nodes)
        return np.ascontiguousarray(self._tabulate(times.ravel()), float)


class Timetable:
    """What `look_up` reads, for one thread. `nodes` are the fractions of a step at which its scheme evaluates Ψ.

    An exception cannot pass through compiled code, so it waits in `errors`.
    """

    def __init__(
        self, windows: Windows, grid: Grid, nodes: Sequence[float], first: int, errors: list[BaseException]
    ) -> None:
        length = max(1, _WINDOW_NUMBERS // (len(nodes) * windows.width))
        self.record = window = record(_WINDOW, first=0, stop=0, values=0, refill=0)
        held = [np.zeros(0)]

        def refill(number: int) -> None:
            start = number - number % length
            steps = range(max(start, first), min(start + length, grid.steps))
            try:
                held[0] = held[0] if errors else windows.values(grid, tuple(nodes), steps)
            except BaseException as error:
                errors.append(error)
            if errors:
                held[0] = np.zeros(len(steps) * len(nodes) * windows.width)
            window["first"], window["stop"], window["values"] = steps.start, steps.stop, held[0].ctypes.data

        self._refill = c_type((int,))(refill)
        window["refill"] = ctypes.cast(self._refill, ctypes.c_void_p).value
