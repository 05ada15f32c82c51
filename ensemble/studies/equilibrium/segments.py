"""The worker's side: some paths over one segment of time, from their starts or from a checkpoint.

Time is counted in steps h, and is cut into *octaves*: the octave T holds the times after the steps T + 1 to 2T,
where T is a power of two. The burn-in is such a T, and can so be chosen after the paths have run.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...paths.control import Control
from ...paths.coupled import SUBSTEPS, follow_coupled
from ...stepping.carry import FAILED, VALUES, Carry, by_lane
from ...systems.base import System
from ..base import Record
from ..estimation.blocks import power_of_two
from ..sampled import Sampled, raise_if_halted
from . import law
from .quantities import Quantities
from .steps import Lags, Steps
from .sums import Columns

_HELD, _CACHED = 2**20, 2**17  # the numbers that are saved together, and those that are then observed together
#: The steps h after which states are put back on their orbits: for a scheme that leaves them, and for one that
#: only its solver's tolerance takes off them.
_OFF_ORBIT, _NEAR_ORBIT = 2, 256
_LEVELS = len(SUBSTEPS)


class Segment(NamedTuple):
    steps: Steps
    samples: range
    start: int
    end: int
    earliest: int  # the first octave whose sums are wanted
    last: bool  # whether no segment follows, so that it leaves no checkpoint
    checkpoint: Record | None = None


def starts_of(study: Sampled, samples: range, stream: int) -> np.ndarray:
    if study.starts is None:
        return law.two_groups(study.system, samples, study.seed, stream)
    return study.starts(samples, stream)


class Paths:
    """Those of one segment, on all levels."""

    def __init__(self, study: Sampled, segment: Segment) -> None:
        self._study, self._segment, stepper = study, segment, segment.steps.stepper(study)
        self._levels, system = segment.steps.levels(stepper), study.system
        starts = starts_of(study, segment.samples, segment.steps.stream)
        rows = stepper.start_at(starts).rows
        self._carry = Carry.empty(segment.samples, len(rows), _LEVELS, stepper.values, rows.shape[-1])
        self._carry.rows[:] = rows
        if segment.checkpoint is not None:
            self._place(segment.checkpoint["states"])
        self._keeps_orbit = stepper.scheme.keeps_orbit
        leaves = law.has_fixed_spectrum(system) and (stepper.solver != study.solver or not self._keeps_orbit)
        self._spectra = np.repeat(system.spectrum(starts), _LEVELS, axis=0) if leaves else None

    @property
    def states(self) -> np.ndarray:
        """Packed, as [sample, level, value]."""
        return self._carry.values

    def _place(self, states: np.ndarray) -> None:
        self._carry.rows[:, :, VALUES:] = by_lane(states, self._carry.lanes)

    def advance(self, steps: range, control: Control) -> np.ndarray | None:
        """The states after each of these steps, as [group, step, level, value, lane], or None if a step fails."""
        system, saved = self._study.system, []
        at_once = len(steps) if self._spectra is None or self._keeps_orbit else _OFF_ORBIT
        for first in steps[::at_once]:
            some = range(first, min(first + at_once, steps.stop))
            seed, stream = self._study.seed, self._segment.steps.stream
            saved.append(follow_coupled(self._levels, seed, stream, self._carry, some, control))
            raise_if_halted(control)
            if self._carry.status(FAILED).any():
                return None
            if self._spectra is not None and some.stop % (_NEAR_ORBIT if self._keeps_orbit else _OFF_ORBIT) == 0:
                states = system.unpack(self.states.reshape(-1, system.packing.size))
                states = law.back_on_orbits(system, states, self._spectra)
                self._place(system.pack(states).reshape(self.states.shape))
        return saved[0] if len(saved) == 1 else np.concatenate(saved, axis=1)


def _observed(system: System, quantities: Quantities, saved: np.ndarray, samples: range) -> np.ndarray:
    """[entry, sample, level, step], from what `advance` gives."""
    steps = saved.shape[1]
    values, at_once = (
        np.empty((quantities.count, len(samples), _LEVELS, steps)),
        max(1, _CACHED // saved[:, 0].size),
    )
    for first in range(0, steps, at_once):
        columns = saved[:, first : first + at_once].transpose(0, 4, 2, 1, 3).reshape(-1, system.packing.size)
        whose = np.repeat(samples, len(columns) // len(samples))
        values[..., first : first + at_once] = quantities(system.unpack(columns), whose).reshape(
            *values.shape[:3], -1
        )
    return values


def _pieces(segment: Segment, longest: int) -> Iterator[range]:
    """Steps that lie in one octave each."""
    first = segment.start
    while first < segment.end:
        stop = min(segment.end, first - first % longest + longest, max(segment.earliest, 2 * power_of_two(first)))
        yield range(first, stop)
        first = stop


def compute(
    study: Sampled, quantities: Quantities, lags: Lags | None, segment: Segment, control: Control
) -> Record:
    """The step `reached`, and unless one `failed`, sums[octave, sample, level, column] and a checkpoint."""
    paths, samples, spacing = Paths(study, segment), segment.samples, segment.steps.between(lags)
    columns = Columns(quantities, lags.intervals + 1 if lags else 0)
    shape = (quantities.count, len(samples), _LEVELS)
    history = segment.checkpoint["history"] if segment.checkpoint else np.zeros((*shape, max(columns.lags - 1, 0)))
    numbers = len(samples) * _LEVELS * max(study.system.packing.size, quantities.count)
    longest, before = power_of_two(min(_NEAR_ORBIT, _HELD / numbers)), None
    by_octave: dict[int, np.ndarray] = {}
    unpaired: list[np.ndarray] = []  # values at the lags' spacing that are not yet in `history`
    for steps in _pieces(segment, longest):
        if (saved := paths.advance(steps, control)) is None:
            return {"reached": np.array(steps.stop), "failed": np.array(True)}
        if steps.start < segment.earliest:
            continue
        values = _observed(study.system, quantities, saved, samples)
        octave = power_of_two(steps.start)
        if octave not in by_octave:
            by_octave[octave] = np.zeros((*shape[1:], columns.count))
        columns.add_values(by_octave[octave], values, values[..., :1] if before is None else before)
        before = values[..., -1:]
        if spacing:
            if (new := values[..., -(steps.start + 1) % spacing :: spacing]).size:
                unpaired.append(new.copy())
            count = sum(part.shape[-1] for part in unpaired)
            # A transform is as long as the lags, so it waits for as many new values.
            if count and (count >= columns.lags or steps.stop in (2 * octave, segment.end)):
                history = np.concatenate([history, *unpaired], axis=-1)
                columns.add_lagged(by_octave[octave], history)
                history, unpaired = history[..., count:], []
    record = {
        "reached": np.array(segment.end),
        "failed": np.array(False),
        "octaves": np.array(list(by_octave), np.int64),
        "sums": np.array(list(by_octave.values())),
    }
    return record if segment.last else record | {"states": np.array(paths.states), "history": history.copy()}
