"""Binder's cumulant U = 1 − ⟨m⁴⟩/(3⟨m²⟩²) of spins, and the temperature at which two sizes have the same.

An equilibrium gives U with its error. In trajectories it is averaged here, after a fixed burn-in.
Saves along a path are correlated, and so are the points of a sweep, which share their noise. Only samples are
independent. So errors come from the jackknife that leaves out one sample at every point together.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from .axes import label_text
from .results import named_places, swept_dims

BURN_IN = 0.25  # the part of each path that is left out
_MOMENTS = ["magnetisation-squared", "magnetisation-fourth"]
_SIZES = ("lattice", "bonds", "system", "system_initial", "initial")
_APART, _DRIFTING = 2, 4  # standard errors


class Curve(NamedTuple):
    """Arrays run over rising temperatures."""

    point: dict[Hashable, int]  # its index along the other swept dimensions
    place: str
    temperature: np.ndarray
    value: np.ndarray
    error: np.ndarray
    replicas: np.ndarray | None  # [temperature, sample left out], of trajectories
    drifting: np.ndarray  # ⟨m²⟩ has not settled after the burn-in, or an equilibrium has not converged


class Crossing(NamedTuple):
    """NaN unless the curves are clearly apart on both sides."""

    between: str
    temperature: float
    error: float
    cumulant: float


def in_equilibrium(result: xr.Dataset) -> bool:
    """Whether it holds the derived quantity "binder"."""
    wanted = {"derived", "derived_se", "derived_bias", "converged", "quantity"}
    return wanted <= result.variables.keys() and "binder" in result["quantity"].values


def has_cumulants(result: xr.Dataset) -> bool:
    if "temperature" not in swept_dims(result) or result["temperature"].dtype.kind not in "if":
        return False
    return in_equilibrium(result) or (
        {"observed", "failed_at"} <= result.keys()
        and {"sample", "time", "observable"} <= set(result["observed"].dims)
        and set(_MOMENTS) <= set(result["observable"].values)
    )


def _jackknife(replicas: np.ndarray) -> np.ndarray:
    count = replicas.shape[-1]
    return replicas.std(axis=-1) * np.sqrt(count - 1) if count > 1 else replicas[..., 0] * np.nan


def _cumulant(moments: np.ndarray) -> np.ndarray:
    return 1 - moments[..., 1] / (3 * moments[..., 0] ** 2)


def _at_point(point: xr.Dataset) -> tuple[float, np.ndarray, bool]:
    """The cumulant, the same without each sample, and whether m² still drifts."""
    kept = np.isinf(point["failed_at"].values)
    values = point["observed"].sel(observable=_MOMENTS).transpose("sample", "time", "observable").values[kept]
    own = np.isfinite(values).all(axis=(0, 2))
    if not (kept.any() and own.any()):
        return np.nan, np.full(len(kept), np.nan), False
    times = point["time"].values[own]
    late = values[:, own][:, times >= BURN_IN * times.max()]
    means = late.mean(axis=1)
    replicas = np.full(len(kept), whole := float(_cumulant(means.mean(axis=0))))
    if len(means) < 2:
        return whole, replicas * np.nan, False
    replicas[kept] = _cumulant((means.sum(axis=0) - means) / (len(means) - 1))
    change = late[:, : max(1, late.shape[1] // 3), 0].mean(axis=1) - means[:, 0]
    return whole, replicas, bool(abs(change.mean()) > _DRIFTING * change.std(ddof=1) / np.sqrt(len(change)))


def _curve(result: xr.Dataset, point: dict[Hashable, int], place: str) -> Curve:
    order = np.argsort(result["temperature"].values)
    temperature = result["temperature"].values[order]
    if in_equilibrium(result):
        own = (result.sel(quantity="binder") if "quantity" in result.dims else result).isel(temperature=order)
        error = np.hypot(own["derived_se"].values, own["derived_bias"].values)
        return Curve(point, place, temperature, own["derived"].values, error, None, own["converged"].values == 0)
    with np.errstate(all="ignore"):
        columns = zip(*(_at_point(result.isel(temperature=k)) for k in order), strict=True)
        value, replicas, drifting = map(np.array, columns)
        return Curve(point, place, temperature, value, _jackknife(replicas), replicas, drifting)


def _other_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    return tuple(dim for dim in swept_dims(result) if dim != "temperature")


def curves(result: xr.Dataset) -> list[Curve]:
    """One for each value of the other keys."""
    return [_curve(result.isel(point), point, place) for point, place in named_places(result, _other_dims(result))]


def crossings(result: xr.Dataset, found: list[Curve]) -> Iterator[Crossing]:
    """Of each size with the next, given the result's `curves`."""
    dims = _other_dims(result)
    if (size := next((dim for dim in _SIZES if dim in dims), None)) is None:
        return
    shape = [result.sizes[dim] for dim in dims]
    for curve in found:
        if (k := curve.point[size] + 1) < result.sizes[size]:
            other = found[np.ravel_multi_index(tuple((curve.point | {size: k}).values()), shape)]
            between = f"{curve.place} and {size} = {label_text(result[size].values[k].item())}"
            yield Crossing(between, *_crossing(curve, other))


def _crossing(a: Curve, b: Curve) -> tuple[float, float, float]:
    """By a straight line between two neighbouring temperatures: those that best part the signs of the gap."""
    known = np.isfinite(a.value - b.value)
    T, gap = a.temperature[known], (a.value - b.value)[known]
    replicas = None if a.replicas is None or b.replicas is None else (a.replicas - b.replicas)[known]
    with np.errstate(all="ignore"):
        error = np.hypot(a.error, b.error)[known] if replicas is None else _jackknife(replicas)
        z = np.nan_to_num(gap / error, posinf=0, neginf=0)
    changes = [
        k
        for k in np.flatnonzero((gap[:-1] > 0) != (gap[1:] > 0))
        for sign in [1 if gap[k] > 0 else -1]
        if (sign * z[: k + 1]).max() > _APART and (sign * z[k + 1 :]).min() < -_APART
    ]
    if not changes:
        return np.nan, np.nan, np.nan
    k = max(changes, key=lambda k: abs(z[: k + 1].sum() - z[k + 1 :].sum()))

    def root(gaps: np.ndarray) -> np.ndarray:
        return T[k] + (T[k + 1] - T[k]) * gaps[k] / (gaps[k] - gaps[k + 1])

    if replicas is None:  # temperatures share their noise to an unknown degree, so their errors are added in full
        uncertainty = np.interp(root(gap), T, error) * (T[k + 1] - T[k]) / abs(gap[k] - gap[k + 1])
    else:
        uncertainty = _jackknife(root(replicas))
    return float(root(gap)), float(uncertainty), float(np.interp(root(gap), T, a.value[known]))
