"""Users' Hamiltonians through the whole pipeline on one core: beside built-in vortices and JAX, and from cold."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ensemble
from ensemble.simd.blas import blas_threads

from . import peers
from .machine import keep_freed_memory, pinned
from .speed import H, heading, in_turns, pipeline, row


def vortices() -> ensemble.Hamiltonian:
    """The same system as `PointVortices()`."""
    strengths, (i, j) = np.ones(4), np.triu_indices(4, 1)

    def energy(x: np.ndarray) -> float:
        u = x / np.linalg.norm(x, axis=1, keepdims=True)
        return -np.sum(strengths[i] * strengths[j] * np.log(1 - (u[i] * u[j]).sum(axis=1))) / (4 * np.pi)

    noises = [lambda x, k=k: 0.05 * np.sum(x[:, k] ** 2) for k in range(3)]
    return ensemble.Hamiltonian("spins", ensemble.PointVortices().initial, energy, noises)


def ring_energy(S: Any, xp: Any = np) -> Any:
    d = (S * xp.roll(S, 1, axis=0)).sum(axis=1)
    return xp.sum(-d + 0.3 * d**2) + 0.2 * xp.sum(S**4)


def ring_noise(S: Any) -> Any:
    return 0.1 * (S[:, 2] ** 2).sum()


def ring() -> ensemble.Hamiltonian:
    S = np.random.default_rng(0).normal(size=(8, 3))
    return ensemble.Hamiltonian("spins", S / np.linalg.norm(S, axis=1, keepdims=True), ring_energy, [ring_noise])


def jax_ring(system: ensemble.Hamiltonian, batch: int, axis: int, steps: int = 128) -> Callable[[], float]:
    """The same scheme and tolerance. Samples lie along the first or the last `axis`, and sweep together."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    solver = ensemble.Solver()
    tolerance, bound = solver.thresholds(system.size)[0], solver.bound(H, True)
    gradient = jax.grad(lambda S, dW: (H * ring_energy(S, jnp) + dW * ring_noise(S)) / 2)
    half_psi = jax.vmap(gradient, in_axes=axis, out_axes=axis)
    components = 1 if axis else 2
    start = np.stack([system.initial] * batch, axis)

    def cross(a: Any, b: Any) -> Any:
        a, b = jnp.split(a, 3, components), jnp.split(b, 3, components)
        return jnp.concatenate([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)], components)

    def dot(a: Any, b: Any) -> Any:
        return sum(x * y for x, y in zip(jnp.split(a, 3, components), jnp.split(b, 3, components), strict=True))

    def step(x: Any, dW: Any) -> Any:
        def sweep(carried: Any) -> Any:
            y, _, _, count = carried
            p = half_psi(y, dW)
            new = x + cross(p, y) + 0.25 * dot(p, p) * y - 0.5 * dot(p, y) * p
            return new, p, jnp.abs(new - y).max(), count + 1

        y, p, _, _ = jax.lax.while_loop(lambda c: (c[2] > tolerance) & (c[3] < 100), sweep, (x, x, jnp.inf, 0))
        return x + 2 * cross(p, y), None

    @jax.jit
    def run(key: Any) -> Any:
        dW = math.sqrt(H) * jnp.clip(jax.random.normal(key, (steps, batch)), -bound, bound)
        return jax.lax.scan(step, start, dW)[0], dW

    final, dW = map(np.asarray, run(jax.random.key(0)))
    assert np.abs(final.take(0, axis) - ensemble.integrate(system, H, dW[None, :, :1])[0]).max() < 1e-12

    def timer() -> float:
        started, repeats = time.perf_counter(), max(1, 1024 // batch)
        for k in range(repeats):
            run(jax.random.key(k))[0].block_until_ready()
        return (time.perf_counter() - started) / (repeats * steps * batch)

    return timer


def first_result() -> None:
    """Print the seconds from defining the ring to a small ladder of it."""
    started = time.perf_counter()
    ensemble.run(ensemble.Convergence(ring(), levels=[7, 8, 9], reference=12, samples=100), workers=1)
    print(time.perf_counter() - started)


def from_cold() -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", f"import {__name__} as it; it.first_result()"]
        options: dict[str, Any] = {
            "env": os.environ | {"ENSEMBLE_CACHE_DIR": cache},
            "cwd": Path(__file__).parents[1],
        }
        return float(subprocess.run(command, capture_output=True, check=True, **options).stdout)


def main() -> None:
    keep_freed_memory()
    with pinned(1), blas_threads(1):
        heading()
        own, built_in = (ensemble.Convergence(s, samples=3000) for s in (vortices(), ensemble.PointVortices()))
        row("4 vortices as a Hamiltonian", "the built-in ones", *in_turns(pipeline(own), pipeline(built_in)))
        if peers.installed("jax"):
            forms = [jax_ring(ring(), batch, axis) for batch in (64, 128, 256) for axis in (0, -1)]
            best = min(forms, key=lambda timer: min(timer(), timer()))
            ours = pipeline(ensemble.Convergence(ring(), samples=3000))
            row("ring of 8 spins", "JAX, the same scheme", *in_turns(ours, best))
        print(f"\nFrom defining the ring to its first result, with nothing cached: {from_cold():.1f} s")
