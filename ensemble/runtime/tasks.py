"""What runs on a worker."""

import contextlib
import dataclasses
import functools
import logging
import pickle
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..errors import InputError, RunError
from ..operating_system.memory import out_of_memory
from ..operating_system.processes import after_fork
from ..paths.control import HALT, STEPS, Control, new_control
from ..simd.blas import blas_threads
from ..simd.compiler import on_compile
from ..studies import provenance
from ..studies.base import Computer, Outcome
from .shipping import unpickled


class Activity(NamedTuple):
    steps: dict[int, int]  # taken so far, by the number of each task that is running
    compiling: bool  # whether the run has had to compile here


@dataclasses.dataclass
class _Work:
    """This process's part in a run."""

    #: One for each running task, so that no two threads add to one count.
    controls: dict[int, Control] = dataclasses.field(default_factory=dict)
    halted: bool = False
    compiling: bool = False


_RUNS_KEPT = 32
_work: dict[str, _Work] = {}
_loading = threading.Lock()


def _forget_the_parents_work() -> None:
    global _loading
    _loading = threading.Lock()
    _work.clear()


after_fork(_forget_the_parents_work)


def _work_of(run: str) -> _Work:
    """Runs that are long past are forgotten."""
    if run not in _work:
        for old, work in list(_work.items())[:-_RUNS_KEPT]:
            if not work.controls:
                _work.pop(old, None)
    return _work.setdefault(run, _Work())


def run_blocks(run: str, build: str, threads: int, number: int, order: bytes) -> list[Outcome] | Exception:
    """The outcomes of some blocks. Errors are returned, not raised: the driver reports them, once.

    Study and blocks come pickled, and are opened only by a worker of the driver's own build.
    """
    work = _work_of(run)
    control = work.controls[number] = new_control()
    if work.halted:
        control[HALT] = 1
    try:
        require_same_build("a worker", provenance.build(), build)
        with blas_threads(threads), when_compiling(lambda: setattr(work, "compiling", True)):
            outcomes = []
            for pickled, block in pickle.loads(order):
                with _loading:
                    computer = _load(run, pickled)
                outcomes.append(computer.compute(pickle.loads(block), control))
        return [dataclasses.replace(outcome, machine=provenance.machine(threads)) for outcome in outcomes]
    except (InputError, RunError) as error:
        return error
    except MemoryError as error:
        return RunError(f"a worker is {out_of_memory(error)}")
    except Exception:
        return RunError(f"a block failed on its worker:\n{traceback.format_exc()}")
    finally:
        work.controls.pop(number, None)


@functools.lru_cache(maxsize=8)
def _load(run: str, pickled: bytes) -> Computer:
    """Anew for each run, since the same bytes can name functions that have changed."""
    return unpickled(pickled)


@contextlib.contextmanager
def when_compiling(react: Callable[[], None]) -> Iterator[None]:
    def listen(kernel: str) -> None:
        react()

    on_compile.append(listen)
    try:
        yield
    finally:
        on_compile.remove(listen)


def _worth_logging(record: logging.LogRecord) -> bool:
    return record.args != (activity.__name__,)


def activity(run: str) -> Activity:
    logging.getLogger("distributed.worker").addFilter(_worth_logging)  # Dask would log each of these many calls
    work = _work.get(run, _Work())
    return Activity({number: int(c[STEPS]) for number, c in work.controls.copy().items()}, work.compiling)


def halt(run: str) -> None:
    """Stop this process's blocks of a run that has ended."""
    work = _work_of(run)
    work.halted = True
    for control in work.controls.copy().values():
        control[HALT] = 1


def require_same_build(worker: str, theirs: Any, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{worker} has version {theirs} of lie-poisson-ensemble, and the driver has {ours}. "
            "Install the same version on every node."
        )


def build_reporter() -> Any:
    """A function that is sent by value, and so also answers on a worker that lacks this package."""

    def report() -> str:
        import importlib

        try:
            return importlib.import_module("ensemble.studies.provenance").build()
        except Exception as error:
            return f"none that works ({error})"

    return report
