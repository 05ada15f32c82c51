"""Matrices from values on a latitude–longitude grid that covers the sphere."""

import math

import numpy as np

from ...errors import InputError
from ...geometry import harmonics
from ...simd.blas import blas_threads

_ROUNDED = 0.006  # degrees: coordinates may be written with two decimals
_SINGLE = 1e-4  # degrees: what single precision does to them


def matrices(
    n: int, values: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For values[batch, latitude, longitude]: the states [batch, n, n], and the means that they leave out.

    The transform is exact for every degree that the grid resolves. Degrees from n on are then cut off.
    """
    import ducc0

    values, first_longitude = _eastward(values, longitudes)
    values, geometry = _southward(values, latitudes)
    top = values.shape[1] - 1 - (geometry == "CC")
    orders = min(top, n - 1, (values.shape[2] - 1) // 2)
    m, l = np.triu_indices(orders + 1, 0, top + 1)  # ducc0's order; the mean comes first
    kept = (l > 0) & (l < n)
    m, l = m[kept], l[kept]
    factors = np.where(m > 0, (-1.0) ** m * math.sqrt(2), 1) * np.exp(-1j * m * math.radians(first_longitude))
    c, means = np.zeros((len(values), n * n - 1)), np.empty(len(values))
    for k, field in enumerate(values):
        alm = ducc0.sht.analysis_2d(
            map=np.ascontiguousarray(field[None]), spin=0, lmax=top, mmax=orders, geometry=geometry
        )[0] / math.sqrt(4 * math.pi)
        means[k], alm = alm[0].real, alm[kept] * factors * math.sqrt(n)
        c[k, harmonics.index(l, -m)] = alm.imag
        c[k, harmonics.index(l, m)] = alm.real
    with blas_threads(1):
        return harmonics.synthesise(c), means


def _eastward(values: np.ndarray, longitudes: np.ndarray) -> tuple[np.ndarray, float]:
    """The columns once round from the west, without repeats, and the longitude of the first."""
    turned = (longitudes + _ROUNDED) % 360 - _ROUNDED
    order = np.argsort(turned, kind="stable")
    turned, values = turned[order], values[..., order]
    again = np.flatnonzero(np.diff(turned) < 2 * _SINGLE) + 1
    for k in again:
        if np.abs(values[..., k] - values[..., k - 1]).max() > 1e-4 * np.abs(values).max():
            raise InputError(
                f"the longitudes {longitudes[order[k - 1]]:g} and {longitudes[order[k]]:g} are one meridian, "
                "but hold different values."
            )
    turned, values = np.delete(turned, again), np.delete(values, again, axis=-1)
    if len(turned) < 3:
        raise InputError(f"a grid needs at least 3 longitudes, and this one has {len(turned)}.")
    step = 360 / len(turned)
    offsets = turned - step * np.arange(len(turned))
    if np.ptp(offsets) > 2 * min(_ROUNDED, step / 20):
        gaps = np.diff(turned, append=turned[0] + 360)
        raise InputError(
            f"the longitudes must go round the whole sphere in equal steps, but their steps range from "
            f"{gaps.min():g}° to {gaps.max():g}°.{_if_radians(longitudes, 2 * math.pi)}"
        )
    first = float(offsets.mean())
    usual = round(2 * first / step) * step / 2
    return values, usual if abs(first - usual) <= max(_SINGLE, np.ptp(offsets)) else first


def _southward(values: np.ndarray, latitudes: np.ndarray) -> tuple[np.ndarray, str]:
    """The rings from the north, and ducc0's name for their spacing."""
    import ducc0

    if (count := len(latitudes)) < 3:
        raise InputError(f"a grid needs at least 3 latitudes, and this one has {count}.")
    if np.abs(latitudes).max() > 90 + _ROUNDED:
        raise InputError(
            f"latitudes lie between −90° and 90°, but these run from {latitudes.min():g} to {latitudes.max():g}. "
            "Are they colatitudes, or the longitudes?"
        )
    order = np.argsort(-latitudes)
    values, theta, i = values[:, order], 90 - latitudes[order], np.arange(count)
    # Equal steps, with so many of them between each pole and its nearest ring.
    gaps = [(0, 0), (0.5, 0.5), (1, 1), (0, 1), (1, 0), (0.5, 0), (0, 0.5)]
    rings = [180 * (i + north) / (count - 1 + north + south) for north, south in gaps]
    misfits = np.abs([*rings, np.degrees(ducc0.misc.GL_thetas(count))] - theta).max(axis=1)
    if misfits.min() > min(_ROUNDED, 9 / count):
        steps = np.diff(theta)
        raise InputError(
            "the latitudes must cover the sphere, in equal steps or at Gauss's points, but run from "
            f"{latitudes.min():g}° to {latitudes.max():g}° in steps of {steps.min():g}° to {steps.max():g}°."
            f"{_if_radians(latitudes, math.pi / 2)}"
        )
    if (best := int(misfits.argmin())) == len(gaps):
        return values, "GL"
    north, south = gaps[best]
    if 0.5 in (north, south):
        return values, "F1" if north == south else "MW" if north else "MWflip"
    return _with_poles(values, int(north), int(south)), "CC"


def _with_poles(values: np.ndarray, north: int, south: int) -> np.ndarray:
    """A missing pole gets the value that removes the highest wave along the meridians from the zonal mean."""
    values = np.pad(values, ((0, 0), (north, south), (0, 0)))
    if poles := [0] * north + [-1] * south:
        last = values.shape[1] - 1
        waves = np.cos(np.outer(last - np.arange(len(poles)), np.linspace(0, math.pi, last + 1)))
        waves[:, [0, -1]] /= 2
        values[:, poles] = np.linalg.solve(waves[:, poles], -waves @ values.mean(axis=2).T).T[..., None]
    return values


def _if_radians(angles: np.ndarray, limit: float) -> str:
    return " If these are radians, give degrees." if np.abs(angles).max() <= limit + _SINGLE else ""
