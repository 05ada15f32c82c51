"""The check that trajectories make of their own step: at their start, and from the states that they have come to.

It is one more block, with noise of its own, and changes nothing in the paths.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...paths.control import Control
from ...paths.step_error import Effort, relative_error
from ...paths.steppers import Stepper
from ...schemes import BUILT_IN
from ..base import Block, Record
from ..sampled import Sampled, raise_if_halted

KEY, VARIABLE = "step check", "step_error"
TOLERATED = 0.05
_AIM = 0.02  # of a step that is recommended
#: The check may take this share of the run's nominal time, or so many seconds, which nobody notices: for any
#: effort, for one from a single state, and for the least of all.
_ALLOWED = (1 / 40, 0.005), (1 / 40, 0.03), (1 / 20, 0.1)
_OTHER_SCHEMES = ("energy-midpoint", "lie-heun", "composed-midpoint", "midpoint")
_MOST_STATES, _MOST_PATHS, _MOST_NUMBERS = 4, 32, 2**19


class Place(NamedTuple):
    states: np.ndarray
    t: float


class StepCheck:
    """For a run of so many `samples`, with steps of length h between the two times of `span`."""

    def __init__(self, stepper: Stepper, h: float, span: tuple[float, float], samples: int) -> None:
        self._stepper, self._h, self._span, self._duration = stepper, h, span, span[1] - span[0]
        #: The first samples, which every cut of the run into chains leaves together.
        self.states = min(samples, stepper.group, _MOST_STATES)
        run_seconds = math.prod(stepper.shape(samples)) * self._duration / h * stepper.step_seconds
        self.effort, self._places = self._affordable(run_seconds)

    def _efforts(self) -> Iterator[tuple[Effort, int]]:
        """From the most to the least, each with the number of places at which it is made."""
        size = self._stepper.system.packing.size
        paths = [_MOST_PATHS >> k for k in range(_MOST_PATHS.bit_length())] if self._stepper.noises else [1]
        for states, count in [*itertools.product([self.states], paths[:-2] or paths), (1, paths[-2:][0]), (1, 1)]:
            if states * count == 1 or states * count * size <= _MOST_NUMBERS:
                yield Effort(states, count, finer=4), 2
        yield from ((Effort(1, 1, finer=2), places) for places in (2, 1))

    def _seconds(self, effort: Effort, places: int) -> float:
        return places * effort.steps(self._stepper) * self._stepper.step_seconds

    def _affordable(self, run_seconds: float) -> tuple[Effort | None, int]:
        for effort, places in self._efforts():
            share, seconds = _ALLOWED[2 if places == 1 else 1 if effort.states == 1 and effort.paths <= 16 else 0]
            if self._seconds(effort, places) <= max(share * run_seconds, seconds):
                return effort, places
        return None, 0

    def block(self, checkpoint: Record | None) -> Block | None:
        """From the last checkpoint of the first chain, if it has one. None if the run cannot afford it."""
        if self.effort is None:
            return None
        late = None
        if checkpoint is not None:
            alive = checkpoint["failed"][: self.states] == 0
            late = checkpoint["x"][: self.states][alive], int(checkpoint["step"])
        key = f"{KEY} of {tuple(self.effort)} at {self._places} over {self._duration!r}"
        return Block(key, (KEY, late), self._seconds(self.effort, self._places), adds=VARIABLE)

    def compute(self, study: Sampled, late: tuple[np.ndarray, int] | None, control: Control) -> Record:
        """The error, and if it is too large the step and the number of the scheme that would do."""
        system, (t_start, t_end) = study.system, study.span
        stepper = Stepper(system, study.solver, self._stepper.scheme)  # with workspace of its own, and no tracker
        places = [Place(np.array(study.starts_of(range(self.states))), t_start)]
        if late is not None and len(late[0]):
            states = system.unpack(late[0][:, : system.packing.size])
            places.insert(0, Place(states, max(t_start, min(late[1] * self._h, t_end - self._h))))
        errors = [self._error(stepper, place, self._h, control) for place in places[: self._places]]
        worst = int(np.argmax(np.nan_to_num(errors, nan=-1)))
        # Further digits of a small error would be rounding's, and differ between processors.
        record = {"error": round(errors[worst], 4), "time": places[worst].t}
        if errors[worst] > TOLERATED:
            record["h"] = self._sound_step(stepper, places[worst], errors[worst], control)
            record["scheme"], record["scheme_error"] = self._best_scheme(places[worst], control)
        return {name: np.array(value, float) for name, value in record.items()}

    def _error(self, stepper: Stepper, place: Place, h: float, control: Control) -> float:
        assert self.effort is not None
        with np.errstate(all="ignore"):
            error = relative_error(stepper, *place, h, self._span, self.effort, control)
        raise_if_halted(control)
        return error

    def _sound_step(self, stepper: Stepper, place: Place, error: float, control: Control) -> float:
        """h over a power of two, by the second order that the error has at best, and then by trial."""
        h = self._h
        for _ in range(8):
            h /= 2 ** max(1, math.ceil(math.log2(error / _AIM) / 2))
            if not (error := self._error(stepper, place, h, control)) > _AIM:
                break
        return h

    def _best_scheme(self, place: Place, control: Control) -> tuple[int, float]:
        """The first that would do at this step, or else the best. They run in NumPy, which needs no compiling."""
        own, errors = self._stepper, np.full(len(_OTHER_SCHEMES), np.inf)
        for k, name in enumerate(_OTHER_SCHEMES):
            if name != own.scheme.name:
                other = Stepper(own.system, own.solver, BUILT_IN[name], compiled=False)
                errors[k] = np.nan_to_num(self._error(other, place, self._h, control), nan=np.inf)
            if errors[k] <= _AIM:
                break
        return int(errors.argmin()), float(errors.min())

    def notes(self, record: Record | None) -> list[str]:
        if self.effort is None:
            return [
                "Step not checked: this run has too few steps to pay for a comparison with a finer one. "
                "Run it again with h/2 to see the step's error."
            ]
        if record == {}:
            return [
                "Step not checked: an earlier release finished this store. A longer run of it would be checked."
            ]
        if record is None or not record["error"] > TOLERATED:
            return []
        error, h, scheme = float(record["error"]), float(record["h"]), _OTHER_SCHEMES[int(record["scheme"])]
        other = ", with this scheme; no other does at this step"
        if record["scheme_error"] <= TOLERATED:
            other = f', or scheme="{scheme}", whose error at the present step is {record["scheme_error"]:.1%}'
        return [
            f"Step too large: with h = {self._h:g} the motion is systematically off by about {error:.0%} "
            f"(near t = {record['time']:g}), whatever the Casimirs show. Use h = {h:g}{other}."
        ]
