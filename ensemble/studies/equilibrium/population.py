"""All the paths that take the same steps: their blocks, and their sums.

The first paths keep their checkpoints, and grow longer until the burn-in is known and is a small part of them.
Further paths run that whole length at once, side by side, and leave only their sums.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...paths.coupled import SUBSTEPS
from ..base import Block, Record
from ..estimation.blocks import power_of_two
from .segments import Segment
from .sizes import Sizes
from .steps import Steps

#: The burn-in is at least one part in so many of a path.
BURN_INS = 16
ByOctave = dict[int, np.ndarray]


class Population:
    def __init__(self, steps: Steps, sizes: Sizes) -> None:
        self.steps, self._sizes = steps, sizes
        self.length, self.paths = 0, sizes.first_paths
        self.failed = False  # whether a step has
        self.steps_done = 0  # on all levels
        self._checkpoints: dict[int, Record] = {}  # by each chain's first path, as are the sums below
        self._first_sums: dict[int, ByOctave] = {first: {} for first in range(0, self.paths, sizes.chain)}
        self._waiting: dict[int, ByOctave] = {}  # of further chains, until all before them have ended
        self._ended: set[int] = set()
        self._further_sums: ByOctave = {}
        self._started = self._merged = self.paths
        self._ready: deque[Block] = deque()
        self._running = 0  # chains

    def steps_to(self, length: int, paths: int) -> int:
        """That `grow` would add."""
        kept = self.paths if length == self.length else self._sizes.first_paths
        return sum(SUBSTEPS) * (length * paths - self.length * kept)

    def grow(self, length: int, paths: int) -> None:
        """Begin a round. If paths grow longer, the further ones start afresh."""
        before, self.length, self.paths = self.length, length, paths
        if length == before:
            return
        self._further_sums, self._started, self._merged = {}, self._sizes.first_paths, self._sizes.first_paths
        for first, sums in self._first_sums.items():
            self._first_sums[first] = {octave: own for octave, own in sums.items() if octave >= self._earliest}
            self._ready.append(self._block(first, before, self._checkpoints.pop(first, None)))
            self._running += 1

    @property
    def _earliest(self) -> int:
        """The octave before the shortest burn-in."""
        return max(self._sizes.first_octave, power_of_two(self.length) // BURN_INS // 2)

    @property
    def chains_left(self) -> int:
        return self._running + (self.paths - self._started) // self._sizes.chain

    def _block(self, first: int, start: int, checkpoint: Record | None) -> Block:
        sizes, samples = self._sizes, range(first, first + self._sizes.chain)
        if first < sizes.first_paths:
            segment = Segment(
                self.steps, samples, start, sizes.next_cut(start), sizes.first_octave, False, checkpoint
            )
            whole = ""
        else:
            end = min(start + sizes.longest, self.length)
            segment = Segment(self.steps, samples, start, end, self._earliest, end == self.length, checkpoint)
            whole = f" of {self.length}"
        key = f"h={self.steps.h!r}/{samples.start}:{samples.stop}@{start}:{segment.end}{whole}"
        return Block(key, (segment,), len(samples) * (segment.end - start) * sizes.seconds)

    def take(self) -> Block | None:
        if self._ready:
            return self._ready.popleft()
        if (first := self._started) == self.paths:
            return None
        self._started, self._running = first + self._sizes.chain, self._running + 1
        return self._block(first, 0, None)

    def ahead(self, paths: float) -> Iterator[Block]:
        """The first blocks of the chains that would bring them to so many."""
        further = self.paths > self._sizes.first_paths  # until then, the length is open
        firsts = range(self.paths, int(paths), self._sizes.chain) if further else ()
        return (self._block(first, 0, None) for first in firsts)

    def absorb(self, block: Block, record: Record) -> None:
        segment: Segment = block.task[0]
        first, is_further = segment.samples.start, segment.samples.start >= self._sizes.first_paths
        self.steps_done += sum(SUBSTEPS) * len(segment.samples) * (int(record["reached"]) - segment.start)
        if record["failed"]:
            self.failed = True
        else:
            sums = self._waiting.setdefault(first, {}) if is_further else self._first_sums[first]
            for octave, own in zip(record["octaves"].tolist(), record["sums"], strict=True):
                if octave >= self._earliest:
                    sums[octave] = own + sums.get(octave, 0)
            checkpoint: Record = {name: record[name] for name in ("states", "history") if name in record}
            if segment.end < self.length:
                self._ready.append(self._block(first, segment.end, checkpoint))
                return
            if not is_further:
                self._checkpoints[first] = checkpoint
        self._running -= 1
        if is_further:
            self._ended.add(first)
            self._merge_in_order()

    def _merge_in_order(self) -> None:
        while (first := self._merged) in self._ended:
            self._ended.remove(first)
            self._deal(self._further_sums, first, self._waiting.pop(first, {}))
            self._merged += self._sizes.chain

    def _deal(self, totals: ByOctave, first: int, sums: ByOctave) -> None:
        """Add a chain's paths to the sets, in turn. Even sets so hold the even paths."""
        sets = self._sizes.sets
        for octave, own in sums.items():
            if octave not in totals:
                totals[octave] = np.zeros((sets, *own.shape[1:]))
            for k in range(0, len(own), sets):
                totals[octave][(first + k) % sets :][: len(own)] += own[k : k + sets]

    def sums(self) -> ByOctave:
        """[set, level, column], at the end of a round."""
        totals = {octave: own.copy() for octave, own in self._further_sums.items()}
        for first, sums in self._first_sums.items():
            self._deal(totals, first, sums)
        return {octave: totals[octave][: self.paths] for octave in sorted(totals)}
