"""The observables that have a name, beside those that a system lists itself: labelled arrays, and skyrmions."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..systems.base import System
from ..systems.sphere.flow import SphereFlow
from ..systems.sphere.zeitlin import Zeitlin
from ..systems.spins.system import Spins
from . import fields

SKYRMION_NUMBER = "skyrmion-number"


def named_functions(system: System) -> dict[str, Callable[[np.ndarray], ArrayLike]]:
    """All but "sine" and "energy"."""
    found: dict[str, Callable[[np.ndarray], ArrayLike]] = dict(system.named_observables)
    if "magnetisation" in found:
        found["magnetisation-vector"] = magnetisation_vector
    if isinstance(system, Spins) and len(sides := [side for side in system.lattice or () if side > 1]) == 2:
        found[SKYRMION_NUMBER] = partial(skyrmion_number, sides=(sides[0], sides[1]))
    if isinstance(system, SphereFlow | Zeitlin):
        of_flow = {"vorticity": fields.vorticity, "spectrum": fields.energy_spectrum}
        of_flow["zonal-wind"] = fields.zonal_wind
        found |= {name: partial(_of_vorticity, function, system) for name, function in of_flow.items()}
    return found


def _of_vorticity(function: Callable[..., xr.DataArray], system: System, states: np.ndarray) -> xr.DataArray:
    return function(states[:, 0] if states.ndim == 4 else states, system=type(system))


def magnetisation_vector(states: np.ndarray) -> xr.DataArray:
    """Σ Sᵢ/spins."""
    spins = states.reshape(len(states), -1, 3)
    mean = spins.sum(axis=1) / spins.shape[1]
    return xr.DataArray(mean, {"component": ["x", "y", "z"]}, ("state", "component"))


def skyrmion_number(states: np.ndarray, sides: tuple[int, int]) -> np.ndarray:
    """Q = 1/4π ∫ m·(∂m/∂x × ∂m/∂y), with x along the lattice's first axis and y along its second.

    It is the sum of the solid angles that the spins of each triangle span (Berg and Lüscher, 1981), which on a
    periodic lattice is a whole number. Triangles with a vacancy count for nothing, and the rest need not be whole.
    """
    lengths = np.sqrt((states * states).sum(axis=2, keepdims=True))
    here = (states / np.where(lengths > 0, lengths, 1)).reshape(len(states), *sides, 3)
    along_x, along_y, across = (np.roll(here, -1, axis) for axis in (1, 2, (1, 2)))
    total = (_solid_angle(here, along_x, across) + _solid_angle(here, across, along_y)).sum(axis=(1, 2))
    total /= 4 * np.pi
    return np.where(lengths.all(axis=(1, 2)), np.rint(total), total) + 0.0


def _solid_angle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2((a * np.cross(b, c)).sum(axis=-1), 1 + (a * b + b * c + c * a).sum(axis=-1))
