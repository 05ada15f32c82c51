"""Both ways to multiply, at the sizes around `packings.BLAS_FROM`."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import ensemble
from ensemble.geometry import packings
from ensemble.simd.blas import blas_threads

from .machine import pinned


def _timed(make: Any, n: int, blas_from: int) -> float:
    packings.BLAS_FROM.update(real=blas_from, complex=blas_from)
    system, times = make(n), []
    dW = np.random.default_rng(0).normal(size=(8, 100, system.noises)) * 2.0**-8
    with blas_threads(1):
        for _ in range(8):
            started = time.perf_counter()
            ensemble.integrate(system, 2.0**-16, dW)
            times.append(time.perf_counter() - started)
    return min(times) / 800


def seconds_per_step(make: Any, n: int, blas_from: int) -> float:
    """In a process of its own: a process compiles each packing once, for the lanes that it has at that time."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_timed, make, n, blas_from).result()


def main() -> None:
    print("| system | n | lanes | BLAS |\n|---|---|---|---|")
    with pinned(1):
        for make, sizes in ((ensemble.Manakov, (16, 24, 32)), (ensemble.Zeitlin, (16, 20, 24))):
            for n in sizes:
                lanes, blas = (1e6 * seconds_per_step(make, n, start) for start in (n + 1, n))
                print(f"| {make.name} | {n} | {lanes:.1f} µs | {blas:.1f} µs |", flush=True)
