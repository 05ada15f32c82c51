"""Blocks that start before the plan asks for them, on cores that a round's end would leave idle.

A block's key determines its outcome, and the plan sees none until it has asked. So no result depends on this.
"""

from collections import deque
from collections.abc import Collection
from itertools import islice

from ..studies.base import Block, Outcome, Plan

_LEAST_FORESEEN, _FORESEEN_PER_CORE = 256, 4
_LONG_SECONDS = 1.0  # for a shorter block, no worker job is worth starting


class EarlyBlocks:
    def __init__(self, plan: Plan, stored: Collection[str]) -> None:
        self._plan, self._stored = plan, stored
        self._foreseen: deque[Block] = deque()
        self._asked_for: set[str] = set()  # since those were foreseen
        self._running: dict[str, Block | None] = {}  # with the plan's own block, once it has asked
        self._finished: dict[str, Outcome] = {}
        self._failed = False

    def look_ahead(self, cores: int) -> None:
        known = self._stored, self._running, self._finished
        new = (block for block in self._plan.ahead() if not any(block.key in keys for keys in known))
        self._foreseen = deque(islice(new, 0 if self._failed else _LEAST_FORESEEN + _FORESEEN_PER_CORE * cores))
        self._asked_for.clear()

    @property
    def foreseen(self) -> int:
        return len(self._foreseen)

    @property
    def long_blocks(self) -> int:
        """How many more cores could be put to use."""
        unasked = sum(block is None for block in self._running.values())
        return unasked + sum(block.seconds >= _LONG_SECONDS for block in self._foreseen)

    def start(self) -> Block | None:
        while self._foreseen:
            if (block := self._foreseen.popleft()).key not in self._asked_for:
                self._running[block.key] = None
                return block
        return None

    def is_running(self, block: Block) -> bool:
        return block.key in self._running

    def claim(self, block: Block) -> Outcome | None:
        """Note that the plan asks for this block. Returns its outcome, if that is here already."""
        if self._foreseen:
            self._asked_for.add(block.key)
        if self.is_running(block):
            self._running[block.key] = block
        return self._finished.pop(block.key, None)

    def finish(self, block: Block, outcome: Outcome) -> Block | None:
        """Returns the plan's block, if it has been asked for meanwhile. After a failure no more start early."""
        asked_for = self._running.pop(block.key)
        if outcome.failure:
            self._failed, self._foreseen = True, deque()
        elif asked_for is None:
            self._finished[block.key] = outcome
        return asked_for
