"""The steps that users take, through the whole pipeline on one core, in turns with the peers.

quflow and Spirit are used if they can be imported, and an earlier release if its folder is in ENSEMBLE_RELEASE.
Times are CPU time, of all threads. Each ratio is also given by the wall clock, which needs a quiet machine.
"""

import bisect
import contextlib
import functools
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import ensemble
from ensemble.geometry import harmonics
from ensemble.simd.blas import blas_threads
from ensemble.systems.sphere.functions import _alm

from . import peers
from .machine import keep_freed_memory, pinned
from .spectral_model import SpectralModel
from .speed import in_turns, shown
from .spins import spirit_lattice

TURNS, ERROR = 3, 0.01
ROTATION, K = 6.3003, 0.67807  # of test 6 of Williamson and others (1992), with time in days
#: Returns CPU and wall seconds, for one unit of work.
Timer = Callable[[], np.ndarray]
#: A day in so many steps, which returns its relative error in the energy norm.
Day = Callable[[int], float]

_LATTICE = """
import sys, tempfile, time, warnings, ensemble
warnings.simplefilter("ignore")
for line in sys.stdin:
    damping, temperature, h, steps = map(float, line.split())
    system = ensemble.Spins(lattice=(32, 32), damping=damping, temperature=temperature)
    with tempfile.TemporaryDirectory() as store:
        cpu, wall = time.process_time(), time.perf_counter()
        ensemble.run(ensemble.Trajectories(system, steps * h, h, save_every=10_000), store, 1, progress=False)
        print(time.process_time() - cpu, time.perf_counter() - wall, flush=True)
"""


def _timed(work: Callable[[], object], units: float = 1.0) -> np.ndarray:
    cpu, wall = time.process_time(), time.perf_counter()
    work()
    return np.array([time.process_time() - cpu, time.perf_counter() - wall]) / units


def _pipeline(study: ensemble.Trajectories, units: float) -> Timer:
    """With the start of Dask and the writing of a store, but compiled beforehand."""

    def run(study: ensemble.Trajectories = study) -> None:
        with tempfile.TemporaryDirectory() as store:
            steps = ensemble.run(study, store, 1, progress=False).steps
        assert steps >= study.samples * round(study.t_end / study.h), "paths were shared, and not computed"

    run(ensemble.Trajectories(study.system, study.h, study.h, scheme=study.scheme))
    return lambda: _timed(run, units)


def _compare(ours: dict[str, Timer], theirs: dict[str, Timer]) -> None:
    times = dict(zip(ours | theirs, in_turns(*(ours | theirs).values(), turns=TURNS).swapaxes(0, 1), strict=True))
    for work in ours:
        for peer in theirs:
            cpu, wall = times[peer] / times[work]
            cells = [work, shown(np.median(times[work][0])), peer, shown(np.median(times[peer][0]))]
            cells += [f"{np.median(cpu):.3g}× ({cpu.min():.3g}–{cpu.max():.3g})", f"{np.median(wall):.3g}×"]
            print(f"| {' | '.join(cells)} |", flush=True)


def _stirred(n: int, samples: int) -> None:
    transport = [ensemble.from_harmonics(n, {(l, 1): 0.01}) for l in range(2, 10)]
    initial, h, steps = 3 * ensemble.random_vorticity(n, 1, (2, 10)), 0.32 / n, 1200
    flow = ensemble.SphereFlow(n, initial, rotation=6.28, viscosity=1e-5, transport=transport)

    def timer(scheme: str, samples: int) -> Timer:
        study = ensemble.Trajectories(flow, steps * h, h, samples=samples, save_every=steps, scheme=scheme)
        return _pipeline(study, samples * steps)

    # Turns of about equal length, so that the pipeline's fixed costs favour neither.
    _compare(
        {f"stirred flow, N = {n}, `heun`, a step": timer("heun", 4 * samples)},
        {"our `lie-heun`": timer("lie-heun", samples)},
    )


def _fewest_steps(day: Day, most: int) -> int | None:
    """By bisection. None if even the most are too few."""

    def enough(steps: int) -> bool:
        with np.errstate(all="ignore"), contextlib.suppress(ensemble.ConvergenceError):
            return day(steps) <= ERROR
        return False

    return bisect.bisect_left(range(most), True, 1, key=enough) if enough(most) else None


def _energy_error(found: np.ndarray, exact: np.ndarray) -> float:
    """Of ducc0's coefficients, which may end at different degrees."""
    sizes = [math.isqrt(2 * len(alm)) for alm in (found, exact)]
    tables, l = np.zeros((2, max(sizes), max(sizes)), complex), np.arange(max(sizes))
    for table, size, alm in zip(tables, sizes, (found, exact), strict=True):
        table[np.triu_indices(size)] = alm
    weights = np.where(l[:, None] > 0, 2, 1) / np.maximum(l * (l + 1), 1)
    return math.sqrt((weights * abs(tables[0] - tables[1]) ** 2).sum() / (weights * abs(tables[1]) ** 2).sum())


def _coefficients(W: np.ndarray) -> np.ndarray:
    return _alm(W[None])[0][0]


def _our_day(initial: np.ndarray, exact: np.ndarray) -> Day:
    flow = ensemble.SphereFlow(len(initial), initial, ROTATION)

    def day(steps: int) -> float:
        final = ensemble.integrate(flow, 1 / steps, np.zeros((1, steps, 0)), scheme="lie-heun")[0]
        return _energy_error(_coefficients(final), exact)

    return day


def _our_days(initial: np.ndarray, steps: int, paths: int) -> Timer:
    flow = ensemble.SphereFlow(len(initial), initial, ROTATION)
    study = ensemble.Trajectories(flow, 1, 1 / steps, samples=paths, save_every=steps, scheme="lie-heun")
    return _pipeline(study, paths)


def _spectral_day(initial: np.ndarray, exact: np.ndarray) -> Day:
    model, start = SpectralModel(len(initial) - 1, ROTATION), _coefficients(initial)
    return lambda steps: _energy_error(model.advance(start, 1, steps), exact)


def _spectral_days(initial: np.ndarray, steps: int) -> Timer:
    model, start = SpectralModel(len(initial) - 1, ROTATION), _coefficients(initial)
    repeats = 1 if len(initial) > 100 else 20
    return lambda: _timed(lambda: [model.advance(start, 1, steps) for _ in range(repeats)], repeats)


def _wave(n: int, days: float) -> np.ndarray:
    """The Rossby–Haurwitz wave, which keeps its shape and moves east."""
    latitudes, longitudes = np.linspace(90, -90, 145), np.arange(0, 360, 2.5)
    phi, lam = np.radians(latitudes)[:, None], np.radians(longitudes) - days * (28 * K - 2 * ROTATION) / 30
    field = 2 * K * np.sin(phi) - 30 * K * np.sin(phi) * np.cos(phi) ** 4 * np.cos(4 * lam)
    return ensemble.from_grid(n, field, latitudes=latitudes, longitudes=longitudes)


def _quflow_days(initial: np.ndarray, exact: np.ndarray) -> dict[str, Timer]:
    """Its midpoint rule at its longest step: as it comes, and with the one iteration that is enough for 1%."""
    os.environ["NUMBA_NUM_THREADS"] = "1"
    import quflow

    n = len(initial)
    planet = np.diag(2j * ROTATION * quflow.hbar(n) * (np.arange(n) - (n - 1) / 2))

    def final(steps: int, **options: int) -> np.ndarray:
        stream = lambda Q: quflow.solve_poisson(Q - planet)  # noqa: E731
        return quflow.isomp(initial + planet, 1 / steps, steps, stream, **options) - planet

    def error(steps: int, **options: int) -> float:
        return _energy_error(_coefficients(final(steps, **options)), exact)

    steps = 700
    while (found := error(steps)) > ERROR:
        steps = math.ceil(steps * math.sqrt(found / ERROR))  # it is of second order
    timers = {f"quflow, {steps} steps": functools.partial(_timed, lambda: final(steps))}
    if error(steps, maxit=1) <= ERROR:
        timers["the same with `maxit=1`"] = functools.partial(_timed, lambda: final(steps, maxit=1))
    return dict(timers)


def _rossby_haurwitz(n: int = 128) -> None:
    initial, exact = _wave(n, 0), _coefficients(_wave(n, 1))
    steps = _fewest_steps(_our_day(initial, exact), 32)
    assert steps
    theirs = _quflow_days(initial, exact) if peers.installed("quflow") else {}
    for start in (initial, _wave(6, 0)):  # at our resolution, where stability limits the step, and at the wave's
        count = _fewest_steps(_spectral_day(start, exact), 96)
        assert count
        theirs[f"ducc0, degree {len(start) - 1}, {count} steps"] = _spectral_days(start, count)
    ours = {
        f"Rossby–Haurwitz, N = {n}, {steps} steps: each of 40 paths": _our_days(initial, steps, 40),
        "one such path alone": _our_days(initial, steps, 1),
    }
    _compare(ours, theirs)


def _random_flow() -> None:
    """Each model takes the coarsest of its resolutions that comes within 1% of the solution of the equations."""
    c = harmonics.analyse(6 * ensemble.random_vorticity(128, 1, (2, 12)))[: 13**2 - 1]

    def initial(n: int) -> np.ndarray:
        return harmonics.synthesise(np.pad(c, (0, n * n - 1 - len(c))) * math.sqrt(n / 128))

    exact = SpectralModel(127, ROTATION).advance(_coefficients(initial(128)), 1, 100)

    def coarsest(day: Callable[[np.ndarray, np.ndarray], Day], sizes: range) -> tuple[int, int]:
        return next((n, steps) for n in sizes if (steps := _fewest_steps(day(initial(n), exact), 48)))

    n, steps = coarsest(_our_day, range(160, 512, 32))
    size, spectral_steps = coarsest(_spectral_day, range(32, 128, 11))
    _compare(
        {f"random flow, N = {n}, {steps} steps: each of 8 paths": _our_days(initial(n), steps, 8)},
        {f"ducc0, degree {size - 1}, {spectral_steps} steps": _spectral_days(initial(size), spectral_steps)},
    )


def _beside_spirit(h: float = 2.0**-7, damping: float = 0.1, temperature: float = 0.4) -> None:
    system, steps = ensemble.Spins(lattice=(32, 32), damping=damping, temperature=temperature), 300_000
    study = ensemble.Trajectories(system, steps * h, h, save_every=10_000, scheme="lie-heun")

    def spirit() -> np.ndarray:
        with spirit_lattice(32, h, damping, temperature) as advance:
            return _timed(lambda: advance(3000), 3000 * 32**2)

    _compare({"32×32 spins, `lie-heun`, a spin's step": _pipeline(study, steps * 32**2)}, {"Spirit's SIB": spirit})


@contextlib.contextmanager
def _lattices(folder: Path) -> Iterator[Callable[..., np.ndarray]]:
    """A process with the package in this folder, which times (damping, temperature, h, steps)."""
    command, environment = [sys.executable, "-c", _LATTICE], os.environ | {"PYTHONPATH": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as process:

        def timer(*case: float) -> np.ndarray:
            print(*case, file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float) / (case[-1] * 32**2)

        timer(0.1, 0.4, 2.0**-7, 1)  # compiles
        yield timer


def _beside_release(release: Path) -> None:
    with _lattices(Path(__file__).resolve().parents[1]) as ours, _lattices(release) as theirs:
        for damping, temperature, level, steps in ((0.1, 0.4, 7, 250_000), (0.5, 0.6, 4, 100_000)):
            case = damping, temperature, 2.0**-level, steps
            _compare(
                {f"32×32 spins, `midpoint`, λ = {damping}, h = 2^−{level}": functools.partial(ours, *case)},
                {"the release": functools.partial(theirs, *case)},
            )


def main() -> None:
    keep_freed_memory()
    print("| work | our time | peer | its time | its time over ours (range) | by the wall clock |")
    print("|---" * 6 + "|")
    with pinned(1), blas_threads(1):
        _stirred(64, 6)
        _stirred(128, 1)
        _rossby_haurwitz()
        _random_flow()
        if peers.installed("spirit"):
            _beside_spirit()
        if release := os.environ.get("ENSEMBLE_RELEASE"):
            _beside_release(Path(release).resolve())
