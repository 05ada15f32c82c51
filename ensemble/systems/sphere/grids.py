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
    alm, m, l, first_longitude = _analysed(values[:, None], latitudes, longitudes, n - 1)
    return _synthesised(n, alm[:, 0], m, l, first_longitude), alm[:, 0, 0].real


def vorticities(
    n: int, east: np.ndarray, north: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the vorticity of winds on the unit sphere, and the share of the energy that is divergent.

    With the colatitude θ, a wind without divergence is (∂ψ/∂θ, ∂ψ/∂λ / sin θ). That is the gradient of ψ, whose
    coefficients as a field of spin 1 are √(l(l+1)) ψ_lm; and the vorticity has −l(l+1) ψ_lm.
    """
    alm, m, l, first_longitude = _analysed(np.stack([east, north], axis=1), latitudes, longitudes, len(latitudes))
    unit = np.abs(alm).max(axis=(1, 2), keepdims=True)
    turning, spreading = (np.abs(alm / np.where(unit > 0, unit, 1)) ** 2 @ np.where(m > 0, 2, 1)).T
    shares = spreading / np.where(spreading > 0, turning + spreading, 1)
    return _synthesised(n, -np.sqrt(l * (l + 1)) * alm[:, 0], m, l, first_longitude), shares


def _analysed(
    values: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray, highest_order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """ducc0's coefficients of values[batch, component, latitude, longitude], of a scalar or of a vector.

    With them come the order m and degree l of each, the mean's first, and the longitude that they count from.
    """
    import ducc0

    spin = values.shape[1] - 1
    rings, first_longitude = _eastward(values.reshape(-1, *values.shape[2:]), longitudes)
    rings, geometry = _southward(rings, latitudes, spin)
    top = rings.shape[1] - 1 - (geometry == "CC")
    orders = min(top, highest_order, (rings.shape[2] - 1) // 2)
    alm = [
        ducc0.sht.analysis_2d(map=np.ascontiguousarray(field), spin=spin, lmax=top, mmax=orders, geometry=geometry)
        for field in rings.reshape(*values.shape[:2], *rings.shape[1:])
    ]
    m, l = np.triu_indices(orders + 1, 0, top + 1)
    return np.array(alm) / math.sqrt(4 * math.pi), m, l, first_longitude


def _synthesised(n: int, alm: np.ndarray, m: np.ndarray, l: np.ndarray, first_longitude: float) -> np.ndarray:
    kept = (l > 0) & (l < n)
    m, l = m[kept], l[kept]
    factors = np.where(m > 0, (-1.0) ** m * math.sqrt(2), 1) * np.exp(-1j * m * math.radians(first_longitude))
    c, alm = np.zeros((len(alm), n * n - 1)), alm[:, kept] * factors * math.sqrt(n)
    c[:, harmonics.index(l, -m)] = alm.imag
    c[:, harmonics.index(l, m)] = alm.real
    with blas_threads(1):
        return harmonics.synthesise(c)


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


def _southward(values: np.ndarray, latitudes: np.ndarray, spin: int) -> tuple[np.ndarray, str]:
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
    return _with_poles(values, int(north), int(south), spin), "CC"


def _with_poles(values: np.ndarray, north: int, south: int, spin: int) -> np.ndarray:
    """At a pole only the order m = spin remains. A missing pole gets what removes its highest meridional wave."""
    values = np.pad(values, ((0, 0), (north, south), (0, 0)))
    if poles := [0] * north + [-1] * south:
        last = values.shape[1] - 1
        waves = np.cos(np.outer(last - np.arange(len(poles)), np.linspace(0, math.pi, last + 1)))
        waves[:, [0, -1]] /= 2
        around = np.exp(2j * math.pi * spin * np.arange(values.shape[2]) / values.shape[2])
        amplitudes = (1 + spin) * (values * around.conj()).mean(axis=2)
        values[:, poles] = (np.linalg.solve(waves[:, poles], -waves @ amplitudes.T).T[..., None] * around).real
    return values


def _if_radians(angles: np.ndarray, limit: float) -> str:
    return " If these are radians, give degrees." if np.abs(angles).max() <= limit + _SINGLE else ""
