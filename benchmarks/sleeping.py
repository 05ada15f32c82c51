"""Studies whose blocks sleep for their nominal time, and yet give outcomes that steer the real plan."""

import contextlib
import dataclasses
import operator
import time
import zlib
from collections.abc import Callable, Hashable, Iterator

import numpy as np

import ensemble
from ensemble.paths.control import Control, new_control
from ensemble.studies.base import Block, Outcome, Record, Study
from ensemble.studies.estimation.moments import Tally
from ensemble.systems.base import Cost

#: Blocks sleep for their nominal time over this. Without one they do not sleep.
PACE: float | None = None
#: Real records, by the kind of block that they stand for.
RECORDS: dict[Hashable, Record] = {}
_LAW_SECONDS, _FEWEST, _MOST = 0.1, 64, 2**16  # the samples behind a law


@contextlib.contextmanager
def _lasting(block: Block) -> Iterator[None]:
    started = time.monotonic()
    yield
    if PACE:
        time.sleep(max(0.0, started + block.seconds / PACE - time.monotonic()))


def _drawn(law: Record, samples: int, key: str) -> Record:
    """The tally of so many samples that have the moments of the `law`. Its means scatter as theirs would."""
    tally, rng = Tally.from_record(law), np.random.default_rng(zlib.crc32(key.encode()))
    share, drawn = samples / tally.samples, []
    for own in tally.moments:
        n = max(1, round(own.n * share))
        mean = own.mean + rng.normal(size=own.mean.shape) * np.sqrt(own.squares / own.n / n)
        sums = {name: getattr(own, name) * (n / own.n) for name in ("products", "cubes", "fourths")}
        drawn.append(own._replace(n=n, mean=mean, **sums))
    return Tally(samples, 0, np.round(tally.clips * share).astype(np.int64), tuple(drawn)).record()


class Expectation(ensemble.Expectation):
    """Each term's law is that of its first samples, which are computed."""

    def compute(self, block: Block, control: Control) -> Outcome:
        with _lasting(block):
            term, samples = block.task[:-1], block.task[-1]
            if term not in RECORDS:
                count = int(np.clip(_LAW_SECONDS * len(samples) / block.seconds, _FEWEST, _MOST)) // 16 * 16
                RECORDS[term] = super().compute(block._replace(task=(*term, range(count))), control).record
            return Outcome(_drawn(RECORDS[term], len(samples), block.key))


class Ladder(ensemble.Convergence):
    """Its outcomes steer nothing, so those of a ladder with a coarse reference serve."""

    def compute(self, block: Block, control: Control) -> Outcome:
        with _lasting(block):
            kind, samples = len(block.task), block.task[-1]
            if kind not in RECORDS:
                coarse = dataclasses.replace(self, reference=self.levels[-1] + 1)
                RECORDS[kind] = ensemble.Convergence.compute(coarse, block, control).record
            return Outcome(_drawn(RECORDS[kind], len(samples), block.key) if kind == 1 else RECORDS[kind])


class DearSpin(ensemble.Spins):
    """Its steps are as quick as one spin's, but count as those of a lattice of several hundred."""

    cost = Cost(group=16, step_seconds=3.3e-5)


class Equilibrium(ensemble.Equilibrium):
    """Every block is computed, beforehand."""

    def compute(self, block: Block, control: Control) -> Outcome:
        with _lasting(block):
            if block.key not in RECORDS:
                RECORDS[block.key] = super().compute(block, control).record
            return Outcome(RECORDS[block.key])


def _rehearsed(study: Study) -> Study:
    """Its plan is gone through once, so that the workers find every record ready."""
    plan = study.plan({})
    while blocks := list(iter(plan.take, None)):
        for block in blocks:
            plan.absorb(block, study.compute(block, new_control()).record)
    return study


def expectation(tolerance: float = 8e-8) -> tuple[Study, float]:
    top, solver = ensemble.Manakov(), ensemble.Solver(clipping=4)
    return _rehearsed(
        Expectation(top, 0.5, tolerance=tolerance, max_steps=10**15, scheme="composed-midpoint", solver=solver)
    ), 6


def equilibrium(tolerance: float = 8e-5) -> tuple[Study, float]:
    """Of a component whose mean is zero at any step, so that the paths never start again with shorter ones."""
    spin = DearSpin([[0, 0, 1.0]], bonds=[], field=[0, 0, 1], damping=1, temperature=1)
    # A function of this module would have it sent with every task, and all the records with it.
    return _rehearsed(Equilibrium(spin, tolerance, {"x": operator.itemgetter(np.s_[:, 0, 0])})), 1


def sweep() -> tuple[Study, float]:
    ladder = Ladder(ensemble.Manakov(), t_end=1, levels=range(4, 9), reference=22, samples=256)
    _rehearsed(ladder)
    return ensemble.Sweep(ladder, {"noise": np.linspace(0.05, 0.5, 20), "seed": range(16)}), 1


#: Each gives a study and its pace.
STUDIES: dict[str, Callable[[], tuple[Study, float]]] = {
    "expectation": expectation,
    "equilibrium": equilibrium,
    "sweep": sweep,
}
