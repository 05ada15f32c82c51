"""The pulses and jumps that a function along the path has in time itself, as a window or a carrier wave does."""

from functools import cached_property

import numpy as np

from ..systems.time.driving import Driving
from ..systems.time.functions import FunctionOfTime
from .functions import StateFunction

_MOST_STATES, _MOST_NUMBERS = 8, 2**10


class Timing(Driving):
    """At a few fixed states. Effects are on the average over the span, as shares of the function's `size`."""

    def __init__(self, function: StateFunction, probes: np.ndarray, span: tuple[float, float]) -> None:
        numbers = max(probes[0].size, function.form.count)
        states = probes[: int(np.clip(_MOST_NUMBERS // numbers, 1, _MOST_STATES))]
        in_time = FunctionOfTime(function.label, function.in_time(states, span[0]), defined_at=span[0])
        signal = in_time.signal(function.label)
        self._signal = signal._replace(cost=max(signal.cost, states.size))
        super().__init__([self._signal], self._change, *span)

    @cached_property
    def size(self) -> float:
        return max((float(np.abs(samples.values).max()) for _, samples in self._samples), default=0.0)

    def _change(self, first: float, second: float, dt: float) -> float:
        change = np.nan_to_num(np.ptp(self._signal.values(np.array([first, second])), axis=0)).max()
        return float(change) / self.size / (self._end - self._start)
