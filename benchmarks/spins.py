"""Spin lattices in a bath, through the whole pipeline on one core: beside Spirit, and as they grow."""

import contextlib
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator

import ensemble
from ensemble.simd.blas import blas_threads

from . import peers
from .machine import keep_freed_memory, pinned
from .speed import heading, in_turns, pipeline, row

H, DAMPING, TEMPERATURE = 2.0**-7, 0.1, 1.0
WORK = 6 * 10**7  # steps of a spin, in one turn


def ours(side: int) -> Callable[[], float]:
    """A timer of seconds per spin and step."""
    system, steps = ensemble.Spins(lattice=(side, side), damping=DAMPING, temperature=TEMPERATURE), WORK // side**2
    timer = pipeline(ensemble.Trajectories(system, t_end=steps * H, h=H, save_every=1000))
    return lambda: timer() / side**2


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """Spirit greets from C, even when told to be quiet."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


@contextlib.contextmanager
def spirit_lattice(side: int, h: float, damping: float, temperature: float) -> Iterator[Callable[[int], None]]:
    """A function that takes so many steps of the same ferromagnet, with J = 1 meV.

    Spirit's equation is in Gilbert's form, so its time is rescaled.
    """
    os.environ["OMP_NUM_THREADS"] = "1"
    from spirit import configuration, constants, geometry, hamiltonian, simulation, state
    from spirit.parameters import llg

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        _silence(),
        state.State("", quiet=True) as magnet,
    ):
        geometry.set_n_cells(magnet, [side, side, 1])
        geometry.set_mu_s(magnet, 1.0)
        hamiltonian.set_boundary_conditions(magnet, [True, True, False])
        hamiltonian.set_exchange(magnet, 1, [1.0])
        hamiltonian.set_field(magnet, 0, [0, 0, 1])
        hamiltonian.set_anisotropy(magnet, 0, [0, 0, 1])
        hamiltonian.set_dmi(magnet, 0, [])
        hamiltonian.set_ddi(magnet, hamiltonian.DDI_METHOD_NONE)
        llg.set_output_general(magnet, False, False, False)
        llg.set_direct_minimization(magnet, False)
        llg.set_convergence(magnet, 0)
        llg.set_damping(magnet, damping)
        llg.set_temperature(magnet, temperature / constants.k_B)
        llg.set_timestep(magnet, h * (1 + damping**2) * constants.mu_B / constants.gamma)
        configuration.plus_z(magnet)
        yield lambda steps: simulation.start(
            magnet, simulation.METHOD_LLG, simulation.SOLVER_SIB, n_iterations=steps, n_iterations_log=steps
        )


def spirit(side: int, steps: int) -> Callable[[], float]:
    def timer() -> float:
        with spirit_lattice(side, H, DAMPING, TEMPERATURE) as advance:
            started = time.perf_counter()
            advance(steps)
            return (time.perf_counter() - started) / (steps * side**2)

    return timer


def main() -> None:
    keep_freed_memory()
    with pinned(1), blas_threads(1):
        print(f"Per spin and step, at h = 2^{math.log2(H):.0f}, damping {DAMPING} and kT = {TEMPERATURE} |J|.\n")
        heading()
        peer = [spirit(32, 2000)] if peers.installed("spirit") else []
        small, large, *theirs = in_turns(ours(32), ours(100), *peer)
        for times in theirs:
            row("32×32 spins in a bath", "Spirit, SIB", small, times)
        row("100×100 spins in a bath", "our 32×32", large, small)
