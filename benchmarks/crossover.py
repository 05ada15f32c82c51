"""Both ways to multiply, at the sizes around `packings.BLAS_FROM`."""

import time
from typing import Any
from unittest import mock

import numpy as np

import ensemble
from ensemble import packings

from .machine import pinned


def seconds_per_step(make: Any, n: int, blas_from: int) -> float:
    with mock.patch.dict(packings.BLAS_FROM, real=blas_from, complex=blas_from):
        system, times = make(n), []
        dW = np.random.default_rng(0).normal(size=(8, 100, system.noises)) * 2.0**-8
        for _ in range(8):
            started = time.perf_counter()
            ensemble.integrate(system, 2.0**-16, dW)
            times.append(time.perf_counter() - started)
    return min(times) / 800


def main() -> None:
    print("| system | n | lanes | BLAS |\n|---|---|---|---|")
    with pinned(1):
        for make, sizes in ((ensemble.Manakov, (16, 24, 32)), (ensemble.Zeitlin, (16, 24))):
            for n in sizes:
                lanes, blas = (1e6 * seconds_per_step(make, n, start) for start in (n + 1, n))
                print(f"| {make.name} | {n} | {lanes:.1f} µs | {blas:.1f} µs |", flush=True)
