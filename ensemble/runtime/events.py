"""What a run tells its listeners."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..studies.base import PlanStatus


class Progress(NamedTuple):
    fraction: float
    text: str
    rate: float | None  # steps a second
    seconds_left: float | None


class Note(NamedTuple):
    text: str


Listener = Callable[[Progress | Note], None]


class Speedometer:
    """Rate and time left, from the steps taken lately. Stored blocks and compiling do not count."""

    def __init__(self) -> None:
        self._finished = 0
        self._marks: deque[tuple[float, int]] = deque(maxlen=300)

    def count(self, finished: int, under_way: int) -> None:
        """The steps of newly finished blocks, and all that have been taken within unfinished ones."""
        self._finished += finished
        now, total = time.monotonic(), self._finished + under_way
        if total <= (self._marks[-1][1] if self._marks else 0):
            return
        if len(self._marks) > 1 and now - self._marks[-2][0] < 1:
            self._marks.pop()
        self._marks.append((now, total))

    def read(self, status: PlanStatus, under_way: int = 0) -> Progress:
        # Only finished blocks make a study complete.
        done = status.steps_done + min(under_way, 0.99 * (status.steps - status.steps_done))
        left = (status.steps - done) * status.weight
        fraction = done / max(done + left, 1)
        if len(self._marks) < 2 or (seconds := self._marks[-1][0] - self._marks[0][0]) < 0.2:
            return Progress(fraction, status.text, None, None)
        rate = (self._marks[-1][1] - self._marks[0][1]) / seconds
        return Progress(fraction, status.text, rate, left / rate)
