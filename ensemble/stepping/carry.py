"""What a path takes along from step to step: its status, its state, and what it has accumulated on the way.

A carry is rows of numbers, with one lane for each sample. Loops and checkpoints move it whole. Its *values*, the
state and then the accumulators, are what a study can observe.
"""

from dataclasses import dataclass

import numpy as np

from ..simd.memory import aligned

#: The first rows: the increments clipped, the number (from 1) of the first failed step or 0, the size of the state
#: at the start, the evaluations of Ψ, and whether the whole group has nothing more to report, and takes no steps.
CLIPS, FAILED, SIZE, EVALUATIONS, ENDED = range(5)
#: The row at which the values begin.
VALUES = 5


def by_sample(array: np.ndarray, samples: int) -> np.ndarray:
    """[group, …, lane] as [sample, …], without the lanes that only filled up the last group."""
    moved = array[: -(-samples // array.shape[-1])].transpose(0, -1, *range(1, array.ndim - 1))
    return moved.reshape(len(moved) * array.shape[-1], *array.shape[1:-1])[:samples]


def by_lane(array: np.ndarray, lanes: int) -> np.ndarray:
    """[sample, …] as [group, …, lane], for whole groups."""
    return array.reshape(len(array) // lanes, lanes, *array.shape[1:]).transpose(0, *range(2, array.ndim + 1), 1)


@dataclass(frozen=True)
class Carry:
    """The carries of some samples, each of which may have several paths. Lanes beyond them fill up the groups."""

    rows: np.ndarray  # [group, path, row, lane]
    samples: range

    @classmethod
    def empty(cls, samples: range, groups: int, paths: int, values: int, lanes: int) -> "Carry":
        return cls(aligned(groups, paths, VALUES + values, lanes), samples)

    @property
    def lanes(self) -> int:
        return self.rows.shape[-1]

    @property
    def paths(self) -> int:
        return self.rows.shape[1]

    @property
    def filled(self) -> range:
        """The samples, and those that fill up their last group."""
        return range(self.samples.start, self.samples.start + len(self.rows) * self.lanes)

    def status(self, row: int) -> np.ndarray:
        """[sample, path]"""
        return by_sample(self.rows[:, :, row], len(self.samples))

    @property
    def values(self) -> np.ndarray:
        """[sample, path, value]"""
        return by_sample(self.rows[:, :, VALUES:], len(self.samples))

    def room_to_save(self, times: int) -> np.ndarray:
        """For the values at so many times: [group, time, path, value, lane]."""
        return np.empty((len(self.rows), times, *self.rows[:, :, VALUES:].shape[1:]))
