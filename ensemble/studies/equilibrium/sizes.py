"""How paths are cut into blocks. It follows from nominal costs alone, so any run of a study cuts them alike."""

from typing import NamedTuple

from ...paths.coupled import SUBSTEPS
from ...paths.steppers import Stepper
from ..estimation.blocks import power_of_two

_LEAST_LENGTH = 128  # steps h
#: Error bars rest on at least so many paths, or sets of paths, and where these are cheap on so many.
FEWEST, MOST = 32, 256
_NUMBER_SECONDS = 5e-9  # to observe a state, for each of its numbers and entries
_WIDE_SECONDS = 3e-4  # of one step of all first paths, where more than the fewest are cheap
_FIRST_SECONDS = 0.03  # of the first round
_SHORT_SECONDS, _FULL_SECONDS, _LONG_SECONDS = 0.05, 0.5, 3.0  # of a block
_RECORD_RATE = 2e4  # numbers a second: large records are written less often
_SUMS = 2**20  # the numbers in one octave's sums, if there are more than the fewest sets


class Sizes(NamedTuple):
    seconds: float  # nominal, of one step h of one path on all levels
    chain: int  # the paths that run together, segment after segment
    first_paths: int
    sets: int  # into which the paths are dealt, for the jackknife
    longest: int  # steps h, of a segment

    @classmethod
    def of(cls, stepper: Stepper, columns: int) -> "Sizes":
        numbers = len(SUBSTEPS) * (stepper.values + columns)
        stepping = sum(SUBSTEPS) * stepper.step_seconds
        seconds = stepping + _NUMBER_SECONDS * numbers
        chain = max(stepper.group, power_of_two(min(MOST / 4, _WIDE_SECONDS / seconds / 16)))
        longest = power_of_two(max(_LONG_SECONDS / chain, numbers / _RECORD_RATE) / seconds)
        sets = max(FEWEST, power_of_two(min(MOST, _SUMS / (len(SUBSTEPS) * columns))))
        # By the steps alone: those who ask for lags want the correlation time, which needs many paths.
        cheap = power_of_two(min(sets, _WIDE_SECONDS / stepping))
        return cls(seconds, chain, max(FEWEST, chain, cheap), sets, longest)

    @property
    def first_length(self) -> int:
        return max(_LEAST_LENGTH, power_of_two(_FIRST_SECONDS / (self.first_paths * self.seconds)))

    @property
    def first_octave(self) -> int:
        """That before the first burn-in, which is a quarter of the first length."""
        return self.first_length // 8

    @property
    def full_length(self) -> int:
        """That from which a chain is worth a task of its own."""
        return power_of_two(_FULL_SECONDS / (self.chain * self.seconds))

    def next_cut(self, step: int) -> int:
        """Of the first paths. They can stop at each quarter of an octave, unless that is very short."""
        if step < self.first_length:
            return step + min(self.longest, self.first_length)
        octave, shortest = power_of_two(step), power_of_two(_SHORT_SECONDS / (self.chain * self.seconds))
        return step + min(self.longest, octave, max(shortest, octave // 4))
