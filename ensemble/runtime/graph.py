"""The Dask graph: a moving window of tasks over blocks, so that it stays small for any study."""

import contextlib
import functools
import itertools
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker

from ..errors import InputError, RunError
from ..studies import provenance
from ..studies.base import Block, Outcome, Study
from . import tasks
from .shipping import pickled

_WATCH_SECONDS, _WATCH_SHARE = 0.4, 0.1  # workers are asked no more often, nor for more of the time
_PICKLES_KEPT = 16
_TRIES = 5  # Dask gives a task up after a few workers have died under it; that may be no fault of the task


class _Task(NamedTuple):
    number: int
    bundle: list[Block]
    tries: int
    submitted: float
    early: bool


class Graph:
    def __init__(self, client: Client, study: Study, threads: int) -> None:
        self._client, self._run = client, uuid.uuid4().hex[:16]
        self._perform = functools.partial(tasks.run_blocks, self._run, provenance.build(), threads)
        self._study, self._pickles = study, dict[int, bytes]()
        self._numbers = itertools.count()
        self._flying: dict[Future, _Task] = {}
        self._steps: dict[int, int] = {}  # by task
        self._closed = threading.Event()
        self.compiling = False  # whether a worker has had to
        self._ended: queue.SimpleQueue[Future | None] = queue.SimpleQueue()
        self._fetched: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
        self._cores, self._counted = 0, 0.0
        for address, build in client.run(tasks.build_reporter(), on_error="ignore").items():
            tasks.require_same_build(f"the worker at {address}", build, provenance.build())
        threading.Thread(target=self._fetch, name="ensemble-fetch", daemon=True).start()
        self._watcher = threading.Thread(target=self._watch, name="ensemble-watch", daemon=True)
        self._watcher.start()

    def __len__(self) -> int:
        return len(self._flying)

    @property
    def cores(self) -> int:
        """The threads of the workers that are connected."""
        if time.monotonic() - self._counted > 2 or not self._cores:
            with self._connected():
                self._cores, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._cores

    @contextlib.contextmanager
    def _connected(self) -> Any:
        try:
            yield
        except Exception as error:
            raise RunError(f"the connection to the Dask scheduler is lost: {error}") from error

    def submit(self, bundles: list[list[Block]], tries: int = 1, early: bool = False) -> None:
        """One task for each bundle. `early` blocks may never be needed, so their errors are mere failures."""
        numbers = [next(self._numbers) for _ in bundles]
        keys, orders = [f"block-{self._run}-{number}" for number in numbers], list(map(self._order, bundles))
        with self._connected():
            futures = self._client.map(self._perform, numbers, orders, key=keys, pure=False)
        for future, number, bundle in zip(futures, numbers, bundles, strict=True):
            self._flying[future] = _Task(number, bundle, tries, time.monotonic(), early)
            future.add_done_callback(self._ended.put)

    def _order(self, bundle: list[Block]) -> bytes:
        """Each block with what computes it. Pickling writes an object once, however many blocks share it."""
        order = []
        for block in bundle:
            computer = block.computer or self._study
            content = self._pickles.pop(id(computer), None) or pickled(computer)
            self._pickles[id(computer)] = content
            if len(self._pickles) > _PICKLES_KEPT:
                del self._pickles[next(iter(self._pickles))]
            order.append((content, pickle.dumps(block._replace(computer=None))))
        return pickle.dumps(order)

    @property
    def steps_under_way(self) -> int:
        """Those taken within blocks that have not been collected."""
        return sum(self._steps.get(task.number, 0) for task in self._flying.values())

    def _watch(self) -> None:
        """Ask the workers how far their long tasks are. One that does not answer holds up this thread alone."""
        pause = _WATCH_SECONDS
        while not self._closed.wait(pause):
            asked, flying = time.monotonic(), list(self._flying.values())
            if not flying or asked - flying[0].submitted < _WATCH_SECONDS:
                continue
            steps = {task.number: self._steps.get(task.number, 0) for task in flying}
            with contextlib.suppress(Exception):
                for answer in self._activities():
                    steps |= answer.steps
                    self.compiling |= answer.compiling
            self._steps = steps
            pause = min(max(_WATCH_SECONDS, (time.monotonic() - asked) / _WATCH_SHARE), 10 * _WATCH_SECONDS)

    def _activities(self) -> Iterable[tasks.Activity]:
        if getattr(self._client.cluster, "processes", True) is False:  # the workers are threads of this process
            return [tasks.activity(self._run)]
        return self._client.run(tasks.activity, self._run, on_error="ignore").values()

    def _fetch(self) -> None:
        """Gathering can wait long, for a lost result to be computed again, so it has a thread of its own."""
        while None not in (batch := _drain(self._ended, None)):
            try:
                results = self._client.gather(batch)
            except BaseException:
                results = [_result_or_error(future) for future in batch]
            for pair in zip(batch, results, strict=True):
                self._fetched.put(pair)
            batch = results = pair = None  # type: ignore[assignment]

    def collect(self, timeout: float) -> tuple[list[tuple[Block, Outcome]], Exception | None]:
        """The blocks that have finished, waiting so long for the first, and an error if one has failed."""
        finished: list[tuple[Block, Outcome]] = []
        error: Exception | None = None
        for future, result in _drain(self._fetched, timeout):
            _, bundle, tries, _, early = self._flying.pop(future)
            future.release()
            if isinstance(result, list):
                finished += zip(bundle, result, strict=True)
            elif early:
                finished += [(block, Outcome({}, failure=repr(result))) for block in bundle]
            elif isinstance(result, KilledWorker) and tries < _TRIES:
                self.submit([[block] for block in bundle], tries + 1)  # apart, in case one of them is the cause
            elif isinstance(result, KilledWorker):
                cause = f"Dask could not run block {bundle[0].key}: {result!r}"
                finished += [(block, Outcome({}, failure=cause)) for block in bundle]
            elif isinstance(result, InputError | RunError):
                error = error or result
            else:
                error = error or RunError(f"Dask could not run block {bundle[0].key}: {result!r}")
        return finished, error

    def close(self, workers_stay: bool) -> None:
        self._ended.put(None)
        self._closed.set()
        self._watcher.join(timeout=1)
        if self._flying:
            tasks.halt(self._run)
            with contextlib.suppress(Exception):
                self._client.cancel(list(self._flying))
                if workers_stay:
                    self._client.run(tasks.halt, self._run, on_error="ignore")


def _result_or_error(future: Any) -> Any:
    try:
        return future.result()
    except BaseException as error:
        return error


def _drain(source: "queue.SimpleQueue[Any]", timeout: float | None) -> list[Any]:
    items = []
    with contextlib.suppress(queue.Empty):
        items.append(source.get(timeout=timeout))
        while True:
            items.append(source.get_nowait())
    return items
