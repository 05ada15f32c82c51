"""Cutting samples into blocks, and merging the blocks in order.

Boundaries follow from the sample index and the nominal cost of a sample, never from the number of samples,
the workers or a clock. Blocks start at one lane group, so that a small study uses every core, grow quickly
until Dask's overhead no longer shows, and then slowly up to a cap.
"""

import math
from collections.abc import Iterator

from ..base import Block
from .moments import Tally

_QUICK_SECONDS, _QUICK_RUN = 0.3, 4  # up to this cost, so many blocks of each size
_CAP_SECONDS, _SLOW_RUN = 60.0, 128
_BATCH_BYTES = 2**22


def power_of_two(at_most: float) -> int:
    return 1 << (max(1, int(at_most)).bit_length() - 1)


class Schedule:
    def __init__(self, group: int, sample_seconds: float) -> None:
        self._group = group
        self._quick = _QUICK_SECONDS / sample_seconds
        self._cap = _CAP_SECONDS / sample_seconds

    def size(self, sample: int) -> int:
        """The size of the block that holds this sample. A block starts at a multiple of its size."""
        wanted = max(min(sample / _QUICK_RUN, self._quick), min(sample / _SLOW_RUN, self._cap))
        return max(self._group, power_of_two(wanted))

    def boundary(self, samples: float) -> int:
        """The first end of a block at or after so many samples."""
        size = self.size(int(samples))
        return math.ceil(samples / size) * size

    def count(self, start: int, stop: int) -> int:
        """The number of blocks between a boundary and `stop`."""
        blocks = 0
        while start < stop:
            end = min(stop, max(self._group, 2 * power_of_two(start)) if start else self._group)
            blocks, start = blocks - (start - end) // self.size(start), end
        return blocks


class BlockMerger:
    """Hands out the blocks up to `target`, and merges their tallies from left to right."""

    def __init__(self, schedule: Schedule, empty: Tally, target: int) -> None:
        self.schedule, self.total, self.target = schedule, empty, target
        self.finished = 0  # also the samples that wait for an earlier block
        self._issued = 0
        self._running = 0
        self._waiting: dict[int, Tally] = {}

    def take(self) -> range | None:
        if self._issued >= self.target:
            return None
        block = range(self._issued, min(self.target, self._issued + self.schedule.size(self._issued)))
        self._issued, self._running = block.stop, self._running + 1
        return block

    def absorb(self, block: range, tally: Tally) -> None:
        self._waiting[block.start] = tally
        self.finished, self._running = self.finished + len(block), self._running - 1
        while self.total.samples in self._waiting:
            self.total = self.total.merged(self._waiting.pop(self.total.samples))

    @property
    def blocks_left(self) -> int:
        return self._running + self.schedule.count(self._issued, self.target)


class Repeats:
    """Stored blocks whose moments are of no use. They are computed again, under a key of their own."""

    _MARK = "/scaled"

    def __init__(self) -> None:
        self._blocks: list[Block] = []

    def holds_back(self, block: Block, tally: Tally) -> bool:
        if block.key.endswith(self._MARK) or not tally.out_of_range:
            return False
        self._blocks.append(block._replace(key=block.key + self._MARK))
        return True

    def take(self) -> Block | None:
        return self._blocks.pop() if self._blocks else None


def batches(samples: range, group: int, sample_bytes: int, compiled: bool) -> Iterator[range]:
    """A block in parts of bounded memory."""
    size = max(group, power_of_two(_BATCH_BYTES / sample_bytes)) if compiled else group
    for start in range(samples.start, samples.stop, size):
        yield range(start, min(start + size, samples.stop))
