"""How a system is driven over a span of time: its pulses, and what the steps of a grid miss of it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from . import features
from .sampling import Samples, sampled, uneven_times
from .signals import Signal

#: (a, b, dt) gives how fast two paths part, relative to their size, if one is driven as at the time a and the
#: other as at b. dt is a short time.
Parting = Callable[[float, float, float], float]
_WEIGHED = 4  # of a column's features, by Ψ itself
_NOTICEABLE = 1e-7  # a change of the state, relative to its size
_STEPS_IN_A_PULSE = 4


class Pulses(NamedTuple):
    """Those of one signal, the narrowest first."""

    name: str
    time: np.ndarray
    width: np.ndarray
    effect: np.ndarray  # how far it moves a state, relative to its size

    def beyond(self, effect: float) -> "Pulses":
        """Without the narrowest, as long as these together have less than this effect."""
        return self.where(np.cumsum(self.effect) > effect)

    def where(self, chosen: np.ndarray) -> "Pulses":
        return Pulses(self.name, self.time[chosen], self.width[chosen], self.effect[chosen])


class Driving:
    def __init__(self, signals: Sequence[Signal], parting: Parting, start: float, end: float) -> None:
        self._signals, self._parting, self._start, self._end = signals, parting, start, end
        self._missed: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _samples(self) -> list[tuple[Signal, Samples]]:
        found = [(signal, sampled(signal, self._start, self._end)) for signal in self._signals]
        return [(signal, samples) for signal, samples in found if len(samples.times) > 1]

    def _effects(self, found: features.Features, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Ψ is tried at the largest few. The others are taken to act as strongly, for their heights."""
        heights = np.abs(np.interp(found.peak, times, values) - np.interp(found.base, times, values))
        areas, gain, dt = heights * found.width, 0.0, (self._end - self._start) / 4096
        for k in np.argsort(-areas, kind="stable")[: min(_WEIGHED, np.count_nonzero(areas))]:
            try:
                gain = max(gain, self._parting(found.peak[k], found.base[k], dt) / heights[k])
            except InputError:  # a run that comes to this time will say why
                return np.ones(len(areas))
        return gain * areas

    @cached_property
    def pulses(self) -> list[Pulses]:
        every = []
        for signal, samples in self._samples:
            parts = []
            for k, (values, least) in enumerate(zip(samples.values.T, samples.least_change, strict=True)):
                found = features.pulses(samples.times, values, least, partial(signal.column, k))
                parts.append([found.time, found.width, self._effects(found, samples.times, values)])
            own = Pulses(signal.name, *np.hstack(parts))
            every.append(own.where(np.argsort(own.width, kind="stable")).beyond(_NOTICEABLE))
        return [own for own in every if len(own.time)]

    def narrowest(self, effect: float = 0.0) -> float:
        """The width of the narrowest pulse, leaving out those that together have less than this effect."""
        return min((own.beyond(effect).width.min(initial=math.inf) for own in self.pulses), default=math.inf)

    def missed(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """The times of the jumps and edges off a grid, and roughly the relative error that each leaves."""
        if h not in self._missed:
            parts = [np.zeros((2, 0))]
            for _, samples in self._samples:
                for values in samples.values.T:
                    found = features.missed_edges(samples.times, values, h)
                    parts.append(np.array([found.time, self._effects(found, samples.times, values)]))
            times, effects = np.hstack(parts)
            self._missed[h] = times, effects
        return self._missed[h]

    @cached_property
    def telling_times(self) -> list[float]:
        """A few times at which to try Ψ: some throughout the span, and the middles of the strongest pulses."""
        strongest = [own.time[own.effect.argmax()] for own in self.pulses]
        return [*uneven_times(self._start, self._end, 8).tolist(), *map(float, strongest)]

    def notes(self, h: float, start: float = 0.0, end: float = math.inf) -> list[str]:
        """For each argument that has pulses shorter than the step h between these times."""
        notes, named = [], np.zeros(0)
        for own in self.pulses:
            if own.width[0] >= (shortest := h * (1 - 1e-6)):
                continue
            own = own.where(
                (own.width < shortest) & (own.time + own.width / 2 > start) & (own.time - own.width / 2 < end)
            )
            # A parameter's pulse is one of the Hamiltonian too.
            if len(own.time) and not (np.abs(named - own.time[0]) <= own.width[0]).any():
                notes.append(_note(own, h))
                named = np.append(named, own.time)
        return notes


def _note(pulses: Pulses, h: float) -> str:
    width = pulses.width[0]
    time = pulses.time[pulses.width <= 1.05 * width].min()
    digits = max(4, 2 + math.ceil(math.log10(max(time, width) / width)))
    step = width / _STEPS_IN_A_PULSE * (1 + 1e-6)
    unit = 10.0 ** (math.floor(math.log10(step)) - 1)
    return (
        f"Short pulse: {pulses.name} has a pulse of the width {width:.2g} at t = {time:.{digits}g}, which "
        f"steps of h = {h:g} miss or misjudge. Use h = {step // unit * unit:.2g} or less."
    )
