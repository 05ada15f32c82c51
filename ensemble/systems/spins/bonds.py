"""The bonds of a spin system, and the checks of what is given for each bond or site."""

import math
import numbers

import numpy as np

from ...errors import InputError
from ...validation import checks


def checked_lattice(lattice: object) -> tuple[int, ...]:
    sides = (lattice,) if isinstance(lattice, numbers.Real) else lattice
    sides = np.atleast_1d(sides).tolist() if isinstance(sides, np.ndarray) else sides
    if not isinstance(sides, list | tuple) or not 1 <= len(sides) <= 3:
        raise InputError(f"lattice must give one to three sides, such as (32, 32), not {checks.shown(lattice)}.")
    whole = tuple(checks.whole("a side of the lattice", side, 1, checks.MAX_COPIES) for side in sides)
    checks.whole("the number of spins in the lattice", math.prod(whole), 1, checks.MAX_COPIES)
    return whole


def lattice_bonds(sides: tuple[int, ...]) -> np.ndarray:
    """Axis by axis, each site in C order with the next along that axis. A side of 1 has none."""
    sites = np.arange(math.prod(sides)).reshape(sides)
    pairs = [np.stack([sites, np.roll(sites, -1, axis)], -1) for axis, side in enumerate(sides) if side > 1]
    return np.array(pairs, np.int64).reshape(-1, 2)


def checked_bonds(bonds: object, spins: int | None) -> np.ndarray:
    """(bonds, 2), between sites that exist if the number of spins is known."""
    if hasattr(bonds, "__len__") and getattr(bonds, "shape", None) != ():
        checks.whole("the number of bonds", len(bonds), 0, checks.MAX_BONDS)
    pairs = checks.array("bonds", bonds)
    if pairs.shape == (0,):
        pairs = pairs.reshape(0, 2)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"bonds must list pairs (i, j), in the shape (bonds, 2), not {pairs.shape}.")
    limit = spins or checks.MAX_COPIES
    beyond = f"initial has {limit:,} spins, numbered from 0" if spins else f"the limit is {limit:,} spins"
    for wrong, reason in (
        ((pairs < 0) | (pairs != np.floor(pairs)), "sites are whole numbers from 0"),
        (pairs >= limit, beyond),
        (pairs[:, :1] == pairs[:, 1:], "a spin has no bond with itself. Give such a term as anisotropy"),
    ):
        if wrong.any():
            k = wrong.any(axis=1).argmax()
            raise InputError(
                f"bonds[{k}] joins the sites {pairs[k, 0]:.15g} and {pairs[k, 1]:.15g}, but {reason}."
            )
    return pairs.astype(np.int64)


def checked_coupling(name: str, value: object, count: int, each: str, axes: int = 0) -> float | np.ndarray:
    """A number or a 3×3 matrix, or `count` of either, or a matrix for each of the `axes`."""
    values = checks.array(name, value)
    if values.shape not in ((), (3, 3), (count,), (count, 3, 3), (axes or count, 3, 3)):
        hint = " For a diagonal matrix write np.diag([x, y, z])." if values.shape == (3,) else ""
        raise InputError(
            f"{name} must be a number or a 3×3 matrix, or one of these per {each}: of the shape ({count},) or "
            f"({count}, 3, 3), not {values.shape}.{hint}"
        )
    return values if values.ndim else float(values)


def checked_vectors(name: str, given: object, spins: int) -> np.ndarray:
    """A field or a torque: (3,) or (spins, 3)."""
    values = checks.array(name, given)
    if not values.ndim and values:
        raise InputError(f"{name} needs a direction: for {values:g} along z write [0, 0, {values:g}].")
    if values.shape not in ((), (3,), (spins, 3)):
        raise InputError(
            f"{name} must be 0, a vector, or one per site: of the shape (3,) or ({spins}, 3), not {values.shape}."
        )
    return values if values.ndim else np.zeros(3)


def require_vectors_in_time(name: str, example: np.ndarray, spins: int) -> None:
    if example.shape not in ((3,), (spins, 3)) or np.iscomplexobj(example):
        found = "is complex" if np.iscomplexobj(example) else f"has the shape {example.shape}"
        raise InputError(
            f"{name} must at each time be a real vector, or one per site, of the shape (3,) or ({spins}, 3), "
            f"but {found}."
        )
