"""The plans of all points as one, which starts a point when those before it have no block to give."""

import contextlib
import heapq
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import xarray as xr

from ..base import ArrayPart, Block, Plan, PlanStatus, Record, region_of
from .axes import Axis
from .joining import joined
from .placing import Layout
from .points import Point, cause_of, unfolded
from .unions import Piece

_BLOCK_SECONDS = 5e-4  # what the least block costs. It keeps a task from taking a whole sweep of tiny points.
_FORESEEN_POINTS = 64
_RUNNING_SHOWN = 8  # unfinished points whose results so far are published; each takes time


class _Run:
    """One point's part in a run."""

    def __init__(self, point: Point) -> None:
        self.point, self.plan = point, point.study.plan(point.study.large_arrays())
        self.status = PlanStatus(0, 0, 0, "")  # as the totals count it
        self.flying: dict[str, Block] = {}  # by the sweep's keys
        self.turn, self.ready = 0, True  # its place in the order of work, and whether it may have a block to give

    def in_sweep(self, block: Block) -> Block:
        seconds = block.seconds if np.isfinite(block.seconds) else self.point.forecast.seconds
        return Block(
            f"{self.point.name}|{block.key}", block.task, seconds + _BLOCK_SECONDS, self.point, block.adds
        )


class Plans(Plan):
    def __init__(self, axes: Sequence[Axis], points: Sequence[Point], layout: Layout) -> None:
        self._axes, self._points, self._layout = axes, points, layout
        self._runs = {point.name: _Run(point) for point in points}  # those that have not ended
        self._queue(self._runs)
        self._changed = set(self._runs.values())
        self._steps_done = self._steps = self._blocks = 0
        self._seconds_done = self._seconds = 0.0  # nominal: the steps of one point may cost more than another's
        self._pieces: dict[Point, Piece] = {}
        self._failures: dict[Point, str] = {}
        self._to_finish: dict[Point, Plan] = {}

    def resume(self, keys: Collection[str]) -> None:
        """Stored points go first, so that the first publication has them."""
        stored: dict[str, list[str]] = {}
        for name, _, key in (key.partition("|") for key in keys):
            stored.setdefault(name, []).append(key)
        for name in stored.keys() & self._runs.keys():
            self._runs[name].plan.resume(stored[name])
        self._queue(sorted(self._runs, key=lambda name: name not in stored))

    def _queue(self, names: Iterable[str]) -> None:
        self._ready = list(enumerate(names))  # a heap, so that the earliest points end first
        for turn, name in self._ready:
            self._runs[name].turn = turn

    def _run_of(self, block: Block) -> _Run | None:
        return self._runs.get(block.key.partition("|")[0])

    def take(self) -> Block | None:
        while self._ready:
            if not (run := self._runs.get(name := self._ready[0][1])):  # it has failed
                heapq.heappop(self._ready)
                continue
            with self._guarded(run):
                if (block := run.plan.take()) is not None:
                    run.flying[f"{name}|{block.key}"] = block
                    return run.in_sweep(block)
                heapq.heappop(self._ready)
                run.ready = False
                if not run.flying:
                    self._pieces[run.point] = self._layout.pieces.of(run.plan.dataset())
                    if run.point in self._layout.blanks:
                        self._to_finish[run.point] = run.plan
                    self._end(run)
        return None

    def ahead(self) -> Iterator[Block]:
        """Of the first points in turn, once no point has a block to give."""
        runs = () if self._ready else islice(self._runs.values(), _FORESEEN_POINTS)
        turns = zip_longest(*(map(run.in_sweep, run.plan.ahead()) for run in runs))
        return (block for turn in turns for block in turn if block is not None)

    @contextlib.contextmanager
    def _guarded(self, run: _Run) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(run, cause_of(error))

    def _end(self, run: _Run) -> None:
        self._changed.discard(run)
        steps = run.plan.status().steps_done
        self._count(run, PlanStatus(steps, steps, 0, ""))
        del self._runs[run.point.name]

    def _count(self, run: _Run, status: PlanStatus) -> None:
        done, steps = status.steps_done - run.status.steps_done, status.steps - run.status.steps
        each = run.point.forecast.seconds / max(run.point.forecast.steps, 1)
        self._steps_done, self._seconds_done = self._steps_done + done, self._seconds_done + done * each
        self._steps, self._seconds = self._steps + steps, self._seconds + steps * each
        self._blocks += status.blocks_ready - run.status.blocks_ready
        run.status = status

    def absorb(self, block: Block, record: Record) -> None:
        if run := self._run_of(block):
            if not run.ready:
                heapq.heappush(self._ready, (run.turn, run.point.name))
                run.ready = True
            self._changed.add(run)
            with self._guarded(run):
                run.plan.absorb(run.flying.pop(block.key), unfolded(record)[0])

    def parts(self, block: Block, record: Record) -> Iterator[ArrayPart]:
        if run := self._run_of(block):
            for name, corner, values in unfolded(record)[1]:
                if name in run.point.study.large_arrays():  # a study may keep less as it grows
                    yield self._layout.view(run.point, name, {}).placed(region_of(corner, values.shape), values)

    def as_stored(self, block: Block, record: Record) -> Block:
        if not (run := self._run_of(block)):
            return block
        return block._replace(task=run.plan.as_stored(run.flying[block.key], record).task)

    def fail(self, block: Block, cause: str) -> None:
        if run := self._run_of(block):
            self._fail(run, cause)

    def _fail(self, run: _Run, cause: str) -> None:
        self._failures[run.point] = cause
        self._pieces[run.point] = self._blank(run.point)
        self._end(run)

    def _blank(self, point: Point) -> Piece:
        """The point's variables and coordinates, as they are before any block."""
        if point not in self._layout.blanks:
            with contextlib.suppress(Exception):
                return self._layout.pieces.of(point.study.plan({}).dataset())
        return self._layout.blanks.get(point, Piece((), (), {}))

    def status(self) -> PlanStatus:
        while self._changed:
            run = self._changed.pop()
            self._count(run, run.plan.status())
        text = f"{len(self._points) - len(self._runs):,} of {len(self._points):,} points"
        if self._failures:
            text += f", {len(self._failures):,} failed"
        left, weight = self._steps - self._steps_done, 1.0
        if left > 0 and self._seconds > self._seconds_done > 0:
            weight = (self._seconds / self._seconds_done - 1) * self._steps_done / left
        return PlanStatus(self._steps_done, self._steps, self._blocks, text, weight)

    def finish(self, arrays: Mapping[str, Any]) -> None:
        for point, plan in self._to_finish.items():
            plan.finish(self._layout.views(point, arrays))
        for point in self._failures:
            for view in self._layout.views(point, arrays).values():
                for region in view.chunks():
                    view[region] = np.nan

    def dataset(self) -> xr.Dataset:
        pieces: dict[Point, Piece] = {}
        absent: dict[Point, str | None] = dict(self._failures)
        self.status()
        running = (run for run in self._runs.values() if run.status.steps_done)
        shown = {run.point: run for run in islice(running, _RUNNING_SHOWN)}
        for point in self._points:
            if point in self._pieces:
                pieces[point] = self._pieces[point]
            elif run := shown.get(point):
                pieces[point] = self._layout.pieces.of(run.plan.dataset())
            elif point in self._layout.blanks or not pieces:
                pieces[point], absent[point] = self._blank(point), None
        return joined(self._axes, pieces, absent)
