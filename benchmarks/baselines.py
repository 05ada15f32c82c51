"""The same scheme in good NumPy: batched over samples, with its noise, clipping and checked solve.

Each class holds a batch and advances it by `step(dW)`. Three-dimensional systems keep one array per
component; matrices use their skew symmetry to save a product. The tests check them.
"""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.geometry import harmonics
from ensemble.systems.base import System

TOLERANCE = 1e-15


def _sweeps() -> Iterator[int]:
    yield from range(100)
    raise RuntimeError("no convergence")


class RigidBody:
    batches = (1024, 2048, 4096, 8192)

    def __init__(self, system: System, h: float, batch: int) -> None:
        self.x = [np.full(batch, value) for value in system.initial]
        self.drift, self.alpha = [-h / 2 / inertia for inertia in system.inertia], -system.noise / 2

    def step(self, dW: np.ndarray) -> None:
        x0, x1, x2 = y0, y1, y2 = self.x
        w0, w1, w2 = (drift + self.alpha * kick for drift, kick in zip(self.drift, dW, strict=True))
        for _ in _sweeps():
            p0, p1, p2 = w0 * y0, w1 * y1, w2 * y2
            c0, c1, c2 = p1 * y2 - p2 * y1, p2 * y0 - p0 * y2, p0 * y1 - p1 * y0
            along = p0 * y0 + p1 * y1 + p2 * y2
            new = x0 + c0 - along * p0, x1 + c1 - along * p1, x2 + c2 - along * p2
            done = all(np.abs(z - y).max() <= TOLERANCE for z, y in zip(new, (y0, y1, y2), strict=True))
            y0, y1, y2 = new
            if done:
                break
        self.x = [x0 + 2 * c0, x1 + 2 * c1, x2 + 2 * c2]

    def states(self) -> np.ndarray:
        return np.array(self.x).T


class PointVortices:
    batches = (256, 512, 1024, 2048, 4096)

    def __init__(self, system: System, h: float, batch: int) -> None:
        self.x = [np.repeat(column[:, None], batch, axis=1) for column in system.initial.T]  # [vortex, sample]
        self.strengths, self.alpha = [h * g / (8 * math.pi) for g in system.strengths], system.noise / 2

    def step(self, dW: np.ndarray) -> None:
        x0, x1, x2 = y0, y1, y2 = self.x
        w0, w1, w2 = self.alpha * dW
        for _ in _sweeps():
            inverse = 1 / np.sqrt(y0 * y0 + y1 * y1 + y2 * y2)
            u = np.array([y0, y1, y2]) * inverse
            pull = np.zeros_like(u)
            for i, j in zip(*np.triu_indices(len(y0), 1), strict=True):
                weight = 1 / (1 - np.einsum("ks,ks->s", u[:, i], u[:, j]))
                pull[:, i] += self.strengths[j] * weight * u[:, j]
                pull[:, j] += self.strengths[i] * weight * u[:, i]
            pull -= np.einsum("kvs,kvs->vs", pull, u) * u
            pull *= inverse
            p0, p1, p2 = pull[0] + w0 * y0, pull[1] + w1 * y1, pull[2] + w2 * y2
            c0, c1, c2 = p1 * y2 - p2 * y1, p2 * y0 - p0 * y2, p0 * y1 - p1 * y0
            a, b = 0.25 * (p0 * p0 + p1 * p1 + p2 * p2), 0.5 * (p0 * y0 + p1 * y1 + p2 * y2)
            new = x0 + c0 + a * y0 - b * p0, x1 + c1 + a * y1 - b * p1, x2 + c2 + a * y2 - b * p2
            done = all(np.abs(z - y).max() <= TOLERANCE for z, y in zip(new, (y0, y1, y2), strict=True))
            y0, y1, y2 = new
            if done:
                break
        self.x = [x0 + 2 * c0, x1 + 2 * c1, x2 + 2 * c2]

    def states(self) -> np.ndarray:
        return np.array(self.x).T


class _Matrices:
    def solve(self, half_psi: Any) -> None:
        Y = self.X
        for _ in _sweeps():
            P = half_psi(Y)
            PY = P @ Y
            commutator = PY - PY.conj().swapaxes(1, 2)
            Z = PY @ P
            Z += commutator
            Z += self.X
            done, Y = np.abs((Z - Y).view(float)).max() <= TOLERANCE, Z
            if done:
                break
        self.X = self.X + 2 * commutator

    def states(self) -> np.ndarray:
        return self.X


class Manakov(_Matrices):
    batches = (32, 64, 128, 256, 512)

    def __init__(self, system: System, h: float, batch: int) -> None:
        self.X = np.repeat(system.initial[None], batch, axis=0)
        self.drift, self.alpha = -h / 2 / np.array(system.inertia), -system.noise / 2
        places = np.zeros((system.n, system.n), int)
        places[np.triu_indices(system.n, 1)] = range(system.noises)
        self.places = places + places.T

    def step(self, dW: np.ndarray) -> None:
        weights = (self.drift + self.alpha * dW.T).take(self.places, axis=1)
        self.solve(lambda Y: weights * Y)


class Zeitlin(_Matrices):
    batches = (16, 32, 64, 128, 256)

    def __init__(self, system: System, h: float, batch: int) -> None:
        n = system.n
        self.X = np.repeat(system.initial[None], batch, axis=0)
        self.basis = harmonics.synthesise(np.eye(n * n - 1)).reshape(n * n - 1, -1).view(float)
        l = harmonics.degrees(n)
        self.scale, self.h, self.alpha = -0.5 / (l * (l + 1)), h, system.noise

    def step(self, dW: np.ndarray) -> None:
        weights = np.full((len(self.X), len(self.scale)), self.h)
        weights[:, -len(dW) :] += self.alpha * dW.T
        weights *= self.scale

        def half_psi(Y: np.ndarray) -> np.ndarray:
            c = Y.reshape(len(Y), -1).view(float) @ self.basis.T
            return ((weights * c) @ self.basis).view(complex).reshape(Y.shape)

        self.solve(half_psi)


BASELINES = {"rigid-body": RigidBody, "point-vortices": PointVortices, "manakov": Manakov, "zeitlin": Zeitlin}


def seconds_per_step(system: System, h: float, batch: int, duration: float) -> float:
    """For one sample, with the noise drawn and clipped."""
    baseline, generator = BASELINES[system.name](system, h, batch), np.random.default_rng(0)
    bound = math.sqrt(4 * -math.log(h) * h)
    steps, started = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - started) < duration:
        dW = generator.standard_normal((system.noises, batch))
        dW *= math.sqrt(h)
        baseline.step(np.clip(dW, -bound, bound, out=dW))
        steps += 1
    return elapsed / (steps * batch)


def best_batch(system: System, h: float) -> int:
    sizes = BASELINES[system.name].batches
    return min(sizes, key=lambda batch: min(seconds_per_step(system, h, batch, 0.15) for _ in range(3)))
