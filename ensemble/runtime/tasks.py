"""What runs on a worker."""

import dataclasses
import functools
import pickle
import threading
import traceback
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..simd.blas import blas_threads
from ..studies import provenance
from ..studies.base import Outcome, Study

_halts: dict[str, np.ndarray] = {}  # by run; compiled loops look at the flag between chunks of steps
_loading = threading.Lock()


def run_blocks(run: str, build: str, pickled: bytes, threads: int, order: bytes) -> list[Outcome] | Exception:
    """The outcomes of some blocks. Errors are returned, not raised: the driver reports them, once.

    Study and blocks come pickled, and are opened only by a worker of the driver's own build.
    """
    try:
        require_same_build("a worker", provenance.build(), build)
        with blas_threads(threads):
            with _loading:
                study = _load(pickled)
            flag = _halts.setdefault(run, np.zeros(1, np.uint8))
            outcomes = [study.compute(block, flag) for block in pickle.loads(order)]
        return [dataclasses.replace(outcome, machine=provenance.machine(threads)) for outcome in outcomes]
    except (InputError, RunError) as error:
        return error
    except Exception:
        return RunError(f"a block failed on its worker:\n{traceback.format_exc()}")


@functools.lru_cache(maxsize=2)
def _load(pickled: bytes) -> Study:
    return pickle.loads(pickled)


def halt(run: str) -> None:
    """Stop this process's blocks of a run that has ended."""
    _halts.setdefault(run, np.zeros(1, np.uint8))[0] = 1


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
