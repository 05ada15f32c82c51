"""An equilibrium's time for a chain's energy to 0.1%, beside plain time averages at their best step."""

import math
import time

import numpy as np
import xarray as xr
from distributed import Client

import ensemble

from .equilibrium import chain, chain_energy

SPINS, SHARE = 16, 1e-3
#: kT and the damping, and two steps at which the plain bias is measured.
CHAINS = [(1.0, 1.0, (0.04, 0.08)), (0.5, 1.0, (0.05, 0.1)), (0.2, 0.5, (0.1, 0.2))]
_PATHS, _BURN_IN, _BETWEEN_SAVES = 64, 20.0, 0.25


def _timed(study: ensemble.Equilibrium | ensemble.Trajectories, client: Client) -> tuple[float, xr.Dataset]:
    started = time.process_time()
    result = ensemble.run(study, client=client, progress=False)
    return time.process_time() - started, result


def _plain(system: ensemble.Spins, h: float, t_end: float, client: Client) -> tuple[float, np.ndarray]:
    """The seconds, and each path's mean energy after the burn-in."""
    every = max(1, round(_BETWEEN_SAVES / h))
    study = ensemble.Trajectories(system, t_end, h, _PATHS, save_every=every, save_states=False)
    seconds, found = _timed(study, client)
    return seconds, found["energy"].sel(time=slice(_BURN_IN, None)).mean("time").values
