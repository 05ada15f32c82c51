"""Other packages, if they can be imported. Each function returns a timer of seconds per sample and step."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.systems.base import System


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def quflow(initial: np.ndarray, h: float, steps: int) -> Callable[[], float]:
    import numba
    import quflow

    numba.set_num_threads(1)

    def timer() -> float:
        state, started = initial.copy(), time.perf_counter()
        quflow.isomp(state, h, steps, tol=1e-15, maxit=100)
        return (time.perf_counter() - started) / steps

    quflow.isomp(initial.copy(), h, 1)
    return timer


def magmp_steps(initial: np.ndarray, h: float, steps: int, tolerance: float | str = 1e-15) -> np.ndarray:
    """quflow's magnetic midpoint rule, from the vorticity and the potential."""
    import numba
    from quflow.integrators.mhd import magmp

    numba.set_num_threads(1)
    return magmp(initial.copy(), h, steps, tol=tolerance, maxit=100)


def magmp(initial: np.ndarray, h: float, steps: int, tolerance: float | str) -> Callable[[], float]:
    def timer() -> float:
        started = time.perf_counter()
        magmp_steps(initial, h, steps, tolerance)
        return (time.perf_counter() - started) / steps

    magmp_steps(initial, h, 1)
    return timer


def diffrax(system: System, h: float, steps: int = 1024, batch: int = 4096) -> Callable[[], float]:
    """Heun's method on independent paths: explicit, and it leaves the orbit."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    inertia = jnp.array(system.inertia)

    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.cross(x, x / inertia)

    def diffusion(t: Any, x: Any, args: Any) -> Any:
        return system.noise * jnp.cross(x, jnp.diag(x)).T

    def solve(key: Any) -> Any:
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath((3,), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        start, adjoint = jnp.array(system.initial), diffrax.ForwardMode()
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, steps * h, h, start, adjoint=adjoint).ys

    run, keys = jax.jit(jax.vmap(solve)), jax.random.split(jax.random.key(0), batch)

    def timer() -> float:
        started = time.perf_counter()
        run(keys).block_until_ready()
        return (time.perf_counter() - started) / (steps * batch)

    timer()
    return timer
