"""Computing stored blocks again, to learn whether functions that read other values still give the same."""

from collections.abc import Iterator
from itertools import islice

from ..errors import RunError
from ..storage.store import Store
from ..studies.base import Block
from .events import Listener, Note
from .graph import Graph
from .sites import Site


def audit(store: Store, site: Site, listener: Listener) -> None:
    """Refuse the study at the first block that differs. If none does, the store trusts them all again."""
    keys = [block.key for block in _doubted(store)]
    if not keys:
        return
    listener(
        Note(
            "The study's functions read other values than when the store was written. Computing its "
            f"{len(keys):,} blocks again, to see whether they still hold."
        )
    )
    blocks = _doubted(store)
    with site.open(store.study) as pool:
        graph = Graph(pool.client, store.study, store.blas_threads or 1)
        try:
            for left in _countdown(store, graph, blocks, len(keys), pool.limit):
                pool.maintain(left, graph.cores)
        finally:
            graph.close(pool.borrowed)
    for key in keys:
        store.trust(key)


def _countdown(store: Store, graph: Graph, blocks: Iterator[Block], left: int, limit: int | None) -> Iterator[int]:
    while True:
        graph.submit([[block] for block in islice(blocks, max(0, (limit or 2 * graph.cores + 6) - len(graph)))])
        if not len(graph):
            return
        yield left
        finished, error = graph.collect(0.5)
        if error is not None:
            raise error
        for block, outcome in finished:
            if outcome.failure:
                raise RunError(outcome.failure)
            store.require_same(block, outcome)
        left -= len(finished)


def _doubted(store: Store) -> Iterator[Block]:
    """The doubted blocks that the study would take from the store. Any that this misses is computed anew."""
    plan = store.study.plan(store.large_arrays)
    plan.resume(store.keys())
    while (block := plan.take()) is not None:
        if (outcome := store.recall_doubted(block.key)) is not None:
            yield plan.as_stored(block, outcome.record)
        if (outcome := outcome or store.recall(block.key)) is not None:
            plan.absorb(block, outcome.record)
