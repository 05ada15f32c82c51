"""Single large flows through the whole pipeline: beside quflow, with noise, and on two cores."""

from ensemble.simd.blas import blas_threads

from . import peers
from .machine import keep_freed_memory, pinned
from .speed import Timer, flow, heading, in_turns, pipeline, row


def _on(cores: int, timer: Timer) -> Timer:
    def pinned_timer() -> float:
        with pinned(cores):
            return timer()

    return pinned_timer


def _alone(timer: Timer) -> Timer:
    def one_thread() -> float:
        with blas_threads(1):
            return timer()

    return _on(1, one_thread)


def main() -> None:
    keep_freed_memory()
    heading()
    for n, steps in ((128, 10_000), (512, 400)):
        study = flow(n, 0, steps)
        others = {}
        if peers.installed("quflow"):
            others["quflow"] = _alone(peers.quflow(study.system.initial, study.h, steps // 32))
        if n == 128:
            others["ours with the paper's noise"] = _on(1, pipeline(flow(n, 0.1, steps // 4)))
        timers = [_on(1, pipeline(study)), *others.values(), *[pipeline(study, workers=2)] * (n == 512)]
        ours, *theirs = in_turns(*timers, turns=5)
        for peer, times in zip(others, theirs, strict=False):
            row(f"Zeitlin {n}, no noise", peer, ours, times)
    row("Zeitlin 512 on two cores", "one core", theirs[-1], ours)
