"""The driver: takes blocks from a plan, finds them in the store or has them computed, and publishes."""

import contextlib
import os
import threading
import time
from collections.abc import Callable

import xarray as xr

from ..errors import InputError, RunError
from ..operating_system.memory import memory_errors_as
from ..simd.target import warn_if_slowed
from ..storage import layout
from ..storage.interchange import as_returned
from ..storage.keeper import Keeper
from ..storage.memory import Memory
from ..studies import provenance, stamps
from ..studies.base import SECONDS, Block, Outcome, Study
from .early import EarlyBlocks
from .events import Listener, Note, Progress, Speedometer
from .graph import Graph
from .leftovers import without_leftovers
from .room import require_memory
from .shipping import pickled
from .sites import Pool, Site
from .tasks import when_compiling

_BEAT_SECONDS = 0.5
_TASK_SECONDS = 0.005  # a task costs Dask about this much, so shorter blocks share one
_KEPT_FREE = 8  # cores on which no block starts early, beside one in 64
_PUBLISH_SECONDS, _PUBLISH_SHARE = 1.0, 0.01  # no more often, and no larger a share of the time
_COMPILING = Note("Compiling a kernel for this system. It is cached, so later runs start at once.")


def execute(
    study: Study, out: str | os.PathLike[str] | None, site: Site, listener: Listener = lambda event: None
) -> xr.Dataset:
    """Run a study at a site, into the store `out` if there is one, and tell the listener how it goes."""
    announced = threading.Lock()

    def tell(event: Progress | Note) -> None:
        if event != _COMPILING or announced.acquire(blocking=False):
            listener(event)

    with without_leftovers(), memory_errors_as(InputError), when_compiling(lambda: tell(_COMPILING)):
        return _execute(study, out, site, tell)


def _execute(study: Study, out: str | os.PathLike[str] | None, site: Site, listener: Listener) -> xr.Dataset:
    site.check()
    study, reads = stamps.refreshed(study, stored=out is not None)
    warn_if_slowed()
    require_memory(study, site, in_memory=out is None)
    pickled(study)
    if out is None:
        return _Run(Memory(study), site, listener).complete()
    from ..storage.store import open_store
    from .audit import audit

    with open_store(layout.store_path(out), study, dict(reads or ())) as store:
        if store.in_doubt:
            audit(store, site, listener)
        return _Run(store, site, listener).complete()


def _bundles(take: Callable[[], Block | None], count: int, cores: int = 1, ready: int = 0) -> list[list[Block]]:
    """Up to so many tasks' worth of blocks.

    The more `cores`, the longer a task must be for the driver to keep up. But each core is to get two tasks from
    the blocks that are `ready`.
    """
    bundles: list[list[Block]] = []
    room = 0.0  # in the last bundle
    while (len(bundles) < count or room > 0) and (block := take()) is not None:
        if room <= 0:
            bundles.append([])
            share = ready // (2 * cores) * block.seconds if ready >= 2 * cores > 0 else 0.0
            room = max(_TASK_SECONDS, min(_TASK_SECONDS * cores, share))
        bundles[-1].append(block)
        room -= block.seconds
    return bundles


class _Run:
    def __init__(self, store: Keeper, site: Site, listener: Listener) -> None:
        self._store, self._site, self._listener = store, site, listener
        self._study = store.study
        self._plan = self._study.plan(store.large_arrays)
        self._plan.resume(store.keys())
        # The thread count can decide the last bits, so a store keeps the one that it began with.
        self._threads = store.blas_threads or site.blas_threads(self._study)
        self._early = EarlyBlocks(self._plan, store.keys())
        self._awaited = 0  # the blocks that the plan has given, and not yet got back
        self._machines: set[str] = set()
        self._speed = Speedometer()
        self._publish_at = self._beat_at = 0.0
        self._waits = ""

    def complete(self) -> xr.Dataset:
        if self._store.clear():
            self._publish_partial()
        first = _bundles(self._next_block, 1)
        if self._machines:
            rest = " The run goes on from the stored work." if first else ""
            self._listener(Note(f"Found in the store: {self._plan.status().text}.{rest}"))
        try:
            if first:
                self._publish_partial()
                self._beat()
                with memory_errors_as(RunError), self._site.open(self._study) as pool:
                    graph = Graph(pool.client, self._study, self._threads)
                    try:
                        self._compute(first, graph, pool)
                    finally:
                        graph.close(pool.borrowed)
        except BaseException:
            with contextlib.suppress(Exception):
                self._publish_partial()
            self._beat(ended=True)
            raise
        with memory_errors_as(RunError):
            self._store.finish(self._plan)
            result = self._publish(complete=True)
            self._beat(ended=True)
            return as_returned(self._store.result(result))

    def _next_block(self) -> Block | None:
        """That has to be computed. Those that the store has, or that ran early, are absorbed on the way."""
        while (block := self._plan.take()) is not None:
            if (outcome := self._early.claim(block) or self._store.recall(block.key)) is not None:
                self._absorb(block, outcome)
                continue
            if block.adds and self._store.finished_without(block.adds):
                self._plan.absorb(block, {})
                continue
            self._awaited += 1
            if not self._early.is_running(block):
                return block
        return None

    def _absorb(self, block: Block, outcome: Outcome) -> None:
        self._store.fill(self._plan.parts(block, outcome.record))
        self._plan.absorb(block, outcome.record)
        self._machines.add(outcome.machine)

    def _compute(self, bundles: list[list[Block]], graph: Graph, pool: Pool) -> None:
        graph.submit(bundles)
        while True:
            self._refill(graph, pool)
            if not self._awaited:
                return
            if time.monotonic() >= self._beat_at:
                self._early.look_ahead(graph.cores)
                waits = pool.maintain(self._plan.status().blocks_ready + self._early.long_blocks, graph.cores)
                if waits and waits != self._waits:
                    self._listener(Note(waits))
                self._waits = waits
                if graph.compiling:
                    self._listener(_COMPILING)
                self._speed.count(0, under_way := graph.steps_under_way)
                self._beat(under_way)

            (finished, error), before = graph.collect(_BEAT_SECONDS), self._plan.status().steps_done
            self._receive(finished, graph)
            if error is not None:
                raise error
            if finished:
                self._speed.count(self._plan.status().steps_done - before, graph.steps_under_way)
                if time.monotonic() >= self._publish_at:
                    self._publish_partial()

    def _refill(self, graph: Graph, pool: Pool) -> None:
        cores = min(graph.cores, pool.limit or graph.cores)
        # Twice the cores, so that each has its next task waiting. Refills come in batches.
        window = pool.limit or 2 * max(pool.cores, cores) + 6
        if len(graph) < window - window // 4 or not self._awaited:
            ready = self._plan.status().blocks_ready if cores > _KEPT_FREE else 0
            if bundles := _bundles(self._next_block, max(1, window - len(graph)), cores, ready):
                graph.submit(bundles)
        idle = cores - cores // 64 - _KEPT_FREE - len(graph)
        if self._awaited and (bundles := _bundles(self._early.start, idle, cores, self._early.foreseen)):
            graph.submit(bundles, early=True)

    def _receive(self, finished: list[tuple[Block, Outcome]], graph: Graph) -> None:
        failures = []
        for given, outcome in finished:
            if not outcome.failure:
                self._store.keep(given.key, outcome)
            early = self._early.is_running(given)
            if (block := self._early.finish(given, outcome) if early else given) is None:
                continue
            if early and outcome.failure:  # again, so that it fails as it would have
                graph.submit([[block]])
                continue
            self._awaited -= 1
            if outcome.failure:
                failures.append((block, outcome.failure))
            else:
                self._absorb(block, outcome)
        for block, cause in failures:
            self._plan.fail(block, cause)

    def _beat(self, under_way: int = 0, ended: bool = False) -> None:
        progress = self._speed.read(self._plan.status(), under_way)
        self._listener(progress)
        self._store.post({**progress._asdict(), "text": f"{progress.text} {self._waits}".strip(), "ended": ended})
        self._beat_at = time.monotonic() + _BEAT_SECONDS

    def _publish_partial(self) -> None:
        if self._store.lasting:
            self._publish(complete=False)

    def _publish(self, complete: bool) -> xr.Dataset:
        started, dataset = time.monotonic(), self._plan.dataset()
        if SECONDS in dataset:
            dataset.encoding[SECONDS] = dataset[SECONDS].reset_coords(drop=True)
            del dataset[SECONDS]
        if len(self._machines) > 1:
            dataset.attrs["notes"].append(
                "Blocks were computed on several kinds of machine (see the attribute `machines`), so another "
                "run can differ in the last bits."
            )
        dataset.attrs |= provenance.attributes(self._study, self._threads) | layout.STAMP
        # netCDF has no booleans among its attributes.
        dataset.attrs |= {"complete": int(complete), "machines": sorted(self._machines)}
        self._store.publish(dataset)
        now = time.monotonic()
        pause = (now - started) / _PUBLISH_SHARE if self._machines else 0.0
        self._publish_at = now + max(_PUBLISH_SECONDS, pause)
        return dataset
