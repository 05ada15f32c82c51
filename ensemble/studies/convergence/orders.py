"""Orders of convergence from a ladder's Dataset. Rungs share samples, so errors use their covariance."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError
from ...validation import checks


class Step(NamedTuple):
    """A step size, its standard error, and whether it lies outside the resolved rungs."""

    h: float
    standard_error: float
    extrapolated: bool


class _Logs(NamedTuple):
    """One family's resolved rungs: ln h, ln|error|, the covariance of the latter, and the errors' signs."""

    rungs: np.ndarray
    x: np.ndarray
    y: np.ndarray
    covariance: np.ndarray
    signs: np.ndarray

    def spread(self, weights: np.ndarray) -> float:
        return math.sqrt(max(0.0, float(np.einsum("k,kl,l", weights, self.covariance, weights))))

    @property
    def slope_weights(self) -> np.ndarray:
        centred = self.x - self.x.mean()
        return centred / (centred**2).sum()

    @property
    def obstacle(self) -> str:
        """Why there is no order, if there is none."""
        if len(self.x) < 3:
            return f"it takes three resolved rungs, and there are {len(self.x)}"
        return "it changes sign along the ladder" if len(set(self.signs)) > 1 else ""


def families(ladder: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """(label, "strong" or "weak", rungs) for the strong error and for each observable's weak error."""
    if not isinstance(ladder, xr.Dataset) or "weak_error_cov" not in ladder:
        raise InputError("this needs the Dataset of a convergence study.")
    if "strong_error" in ladder:
        yield "the strong error", "strong", ladder
    for k, name in enumerate(np.atleast_1d(ladder["observable"].values)):
        yield f"the weak error of {name}", "weak", ladder.isel(observable=k, missing_dims="ignore")


def _logs(kind: str, rungs: xr.Dataset, levels: Any = None) -> _Logs:
    chosen = rungs[f"{kind}_resolved"].values.astype(bool)
    index = np.flatnonzero(chosen if levels is None else chosen & np.isin(rungs["level"].values, levels))
    h, error = rungs["h"].values[index], rungs[f"{kind}_error"].values[index]
    columns = [list(rungs["h_other"].values).index(step) for step in h]
    covariance = rungs[f"{kind}_error_cov"].values[np.ix_(index, np.array(columns, int))]
    return _Logs(index, np.log(h), np.log(np.abs(error)), covariance / np.outer(error, error), np.sign(error))


def _gather(
    ladder: xr.Dataset, found: dict[str, list[Any]], name: str, dims: tuple[str, ...], meaning: str
) -> dict[str, xr.Variable]:
    """Variables from (value, standard error) pairs, one for the strong error and one per observable."""
    variables = {}
    for kind, pairs in found.items():
        shape = (len(pairs), 2, *(ladder.sizes[dim] for dim in dims))
        values = np.moveaxis(np.array(pairs, float).reshape(shape), 0, -1)
        for suffix, array, prefix in (("", values[0], ""), ("_se", values[1], "standard error of the ")):
            made = xr.Variable((*dims, "observable"), array.copy(), {"long_name": f"{prefix}{kind} {meaning}"})
            if kind == "weak" or pairs:
                variables[f"{kind}_{name}{suffix}"] = made if kind == "weak" else made.isel(observable=0)
    return variables


def fit_order(ladder: xr.Dataset, levels: Iterable[int] | None = None) -> xr.Dataset:
    """The least-squares slopes of log|error| on log h over the resolved rungs among `levels` (default: all).

    Returns `weak_order` and, if the ladder has strong errors, `strong_order`, each with `_se`. Where there is
    no order it is NaN, and the attribute `notes` says why.
    """
    parts = list(families(ladder))
    if levels is not None:
        levels = checks.array("levels", list(levels))
        if (absent := np.setdiff1d(levels, ladder["level"].values)).size:
            raise InputError(f"the ladder has no level {absent[0]:g}; it has {ladder['level'].values.tolist()}.")
    found: dict[str, list[Any]] = {"strong": [], "weak": []}
    notes = []
    for label, kind, rungs in parts:
        logs = _logs(kind, rungs, levels)
        if logs.obstacle:
            notes.append(f"No order for {label}: {logs.obstacle}.")
            found[kind].append((math.nan, math.nan))
        else:
            found[kind].append(((logs.slope_weights * logs.y).sum(), logs.spread(logs.slope_weights)))
    observables = np.atleast_1d(ladder["observable"].values)
    coordinate = xr.Variable("observable", observables, ladder["observable"].attrs)
    return xr.Dataset(_gather(ladder, found, "order", (), "order"), {"observable": coordinate}, {"notes": notes})


def local_orders(ladder: xr.Dataset) -> dict[str, xr.Variable]:
    """The slope from the next coarser rung to each rung, where both are resolved and have one sign."""
    found: dict[str, list[Any]] = {"strong": [], "weak": []}
    for _, kind, rungs in families(ladder):
        logs, slopes = _logs(kind, rungs), np.full((2, ladder.sizes["h"]), np.nan)
        for k in np.flatnonzero((np.diff(logs.rungs) == 1) & (np.diff(logs.signs) == 0)):
            weights = np.diff(np.eye(len(logs.x)), axis=0)[k] / (logs.x[k + 1] - logs.x[k])
            slopes[:, logs.rungs[k + 1]] = (weights * logs.y).sum(), logs.spread(weights)
        found[kind].append(slopes)
    return _gather(ladder, found, "local_order", ("h",), "order from the next coarser rung")


def step_for_error(ladder: xr.Dataset, error: float, observable: str | None = None) -> Step:
    """The step at which the weak error of `observable`, or without one the strong error, falls to `error`.

    Between resolved rungs it interpolates on the log-log plot. Beyond them it follows the fitted order from
    the nearest rung, and says so. A ladder with no strong error and one observable needs no `observable`.
    """
    target = math.log(checks.positive("error", error))
    parts = list(families(ladder))
    names = [str(name) for name in np.atleast_1d(ladder["observable"].values)]
    if observable is not None or (parts[0][1] == "weak" and len(names) > 1):
        parts = [parts[names.index(checks.choice("observable", observable, names)) - len(names)]]
    label, kind, rungs = parts[0]
    logs = _logs(kind, rungs)
    unit = np.eye(len(logs.x))

    # The finest crossing, so that every finer resolved rung is within the error too.
    above = np.flatnonzero(logs.y >= target)
    k = above[-1] if above.size else 0
    if inside := bool(above.size and k + 1 < len(logs.x)):
        if logs.signs[k] != logs.signs[k + 1]:
            raise InputError(f"{label} changes sign around that error, so no step can be read off.")
        weights = (unit[k + 1] - unit[k]) / (logs.x[k + 1] - logs.x[k])
    elif logs.obstacle:
        raise InputError(
            f"an error of {error:g} lies beyond the rungs, and {label} has no order: {logs.obstacle}."
        )
    else:
        weights = logs.slope_weights
    if (slope := float(weights @ logs.y)) <= 0:
        raise InputError(f"{label} does not fall with the step, so no step can be read off.")
    run = (target - logs.y[k]) / slope
    h = math.exp(logs.x[k] + run)
    return Step(h, h * logs.spread((unit[k] + run * weights) / slope), not inside and bool(run))
