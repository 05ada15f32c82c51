"""Blocks that do no work, through the real graph, merge and store."""

import contextlib
import dataclasses
import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ensemble
from ensemble.paths.control import Control, new_control
from ensemble.runtime.driver import execute
from ensemble.runtime.pools import Local
from ensemble.runtime.sites import Pool
from ensemble.studies.base import Block, Outcome, Record, Study


@functools.cache
def _record() -> Record:
    study = ensemble.load_study("rigid-body-weak")
    return study.compute(Block("", (range(16),)), new_control()).record


class Idle(ensemble.Convergence):
    """The paper's study, whose blocks all return one ready-made record."""

    holds_gil = True  # so that its workers are processes of their own, as on a cluster

    def compute(self, block: Block, control: Control) -> Outcome:
        record = dict(_record())
        record["counts"] = np.where([1, 0, 1, 1, 1], len(block.task[0]), 0)
        return Outcome(record)


class Crowded(Local):
    """Keeps as many blocks in flight as a cluster of 10,000 cores would."""

    @contextlib.contextmanager
    def open(self, study: Study) -> Iterator[Pool]:
        with super().open(study) as pool:
            pool.cores = 10_000
            yield pool


def main() -> None:
    paper = ensemble.load_study("rigid-body-weak")
    settings = {field.name: getattr(paper, field.name) for field in dataclasses.fields(paper)}
    _record()
    print("| samples | blocks | largest block | blocks a second | files | store |\n|---|---|---|---|---|---|")
    for samples in (10**9, 15 * 10**9):
        study = Idle(**settings | {"samples": samples})
        plan = study.plan({})
        sizes = [len(block.task[0]) for block in iter(plan.take, None)]
        with tempfile.TemporaryDirectory() as store:
            started = time.perf_counter()
            execute(study, store, Crowded())
            seconds = time.perf_counter() - started
            files = [path.stat().st_size for path in Path(store).rglob("*") if path.is_file()]
        largest = max(sizes) * study.forecast().seconds / samples
        cells = [
            f"{samples:.1e}",
            len(sizes),
            f"{largest:.0f} s",
            f"{len(sizes) / seconds:.0f}",
            len(files),
            f"{sum(files) / 1e6:.0f} MB",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
