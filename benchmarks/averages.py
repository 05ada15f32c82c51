"""An equilibrium's time for a chain's energy to 0.1%, beside plain time averages at their best step.

Plain averages with the bias b·h are cheapest where that takes a third of the squared error. Their b and their
variance are measured first, at no charge. Then a part of the plain run is timed, and scaled to the whole.
"""

import math
import time

import numpy as np
import xarray as xr
from distributed import Client

import ensemble
from ensemble.paths.control import new_control
from ensemble.studies.equilibrium import segments

from .equilibrium import chain, chain_energy
from .machine import local_client

SPINS, SHARE = 16, 1e-3
CHAINS = [(1.0, 1.0), (0.5, 1.0), (0.2, 0.5)]  # kT and the damping
_PATHS, _BURN_IN, _BETWEEN_SAVES, _TIMED_STEPS = 64, 20.0, 0.25, 2**16


def _timed(study: ensemble.Equilibrium | ensemble.Trajectories, client: Client) -> tuple[float, xr.Dataset]:
    started = time.process_time()
    result = ensemble.run(study, client=client, progress=False)
    return time.process_time() - started, result


def _best_step(study: ensemble.Equilibrium, exact: float) -> tuple[float, float]:
    """And the variance that it leaves. From the plain biases on the three levels, fitted by b·h + c·h²."""
    steps = study.first_steps
    segment = segments.Segment(steps, range(_PATHS), 0, 2**14, 2**8, last=True)
    sums = segments.compute(study, study.quantities, None, segment, new_control())["sums"].sum(axis=(0, 1))
    bias = sums[:, 2] / sums[:, 0] + study.quantities.reference[0] - exact
    h = steps.h / np.array([1, 2, 8])
    (b, c), *_ = np.linalg.lstsq(np.array([h, h**2]).T, bias)
    tried = steps.h * np.arange(1, 1001) / 1000
    # Not a step at which the two terms happen to cancel: nobody could know it without the exact answer.
    left = (SHARE * exact) ** 2 - np.maximum.accumulate((b * tried + c * tried**2) ** 2)
    return float(tried[np.argmax(tried * left)]), float(left[np.argmax(tried * left)])


def compare(temperature: float, damping: float, client: Client) -> None:
    system, exact = chain(SPINS, temperature, damping), chain_energy(SPINS, temperature)
    study = ensemble.Equilibrium(system, -SHARE * exact)
    _timed(ensemble.Equilibrium(system, 1.0), client)  # which compiles
    ours, found = _timed(study, client)
    h, allowed = _best_step(study, exact)
    duration = 2 * float(found.correlation_time[0] * found["variance"][0]) / allowed + _PATHS * _BURN_IN
    every = math.ceil(_BETWEEN_SAVES / h)
    _timed(ensemble.Trajectories(system, h, h, _PATHS), client)
    t_end = min(duration / _PATHS, _TIMED_STEPS * h)
    part, _ = _timed(ensemble.Trajectories(system, t_end, h, _PATHS, save_every=every, save_states=False), client)
    plain = part * duration / _PATHS / t_end
    print(
        f"kT = {temperature:g}, damping {damping:g}: Equilibrium {ours:.2f} s of CPU, off by "
        f"{float(found['mean'][0]) / exact - 1:+.3%}; plain averages at h = {h:.2g} {plain:.2f} s, "
        f"which is {plain / ours:.2f} times as long",
        flush=True,
    )


def main() -> None:
    with local_client() as client:
        for temperature, damping in CHAINS:
            compare(temperature, damping, client)
