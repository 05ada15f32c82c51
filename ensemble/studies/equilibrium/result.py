"""An equilibrium's Dataset, and the warning if it has not converged."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...observables.layout import OBSERVABLE, Join, Layout
from ..sampled import Sampled
from ..variables import variable
from . import law
from .estimates import Estimate, Estimates
from .quantities import Quantities
from .settling import Doubt
from .steps import Lags

#: The variables over the observables, and how each joins the two entries of a complex number, if not into one.
_OF_OBSERVABLES: dict[str, Join | None] = {
    "mean": None,
    "mean_se": np.hypot,
    "bias": np.hypot,
    "variance": np.add,
    "variance_se": np.hypot,
    "correlation_time": np.fmax,
    "correlation": None,
    "correlation_se": np.hypot,
}
_OTHERS = ("derived", "derived_se", "derived_bias", "quantity", "lag", "converged", "steps", "burn_in", "length")


class Findings(NamedTuple):
    estimates: Estimates
    h: float = math.nan
    burn_in: float = math.nan  # a time, as is the length
    length: float = math.nan
    paths: int = 0
    doubt: Doubt | None = None


def require_free_names(layout: Layout) -> None:
    layout.require_free_names(_OF_OBSERVABLES, (*_OTHERS, "paths", "longest_step"))


def dataset(
    quantities: Quantities, lags: Lags | None, found: Findings, steps: int, converged: bool, notes: list[str]
) -> xr.Dataset:
    mean, variance, correlation, derived, correlation_time, _ = found.estimates

    def error(estimate: Estimate) -> np.ndarray:
        """Paths that have not settled are no fair sample, so their bars reach to both groups of starts."""
        return np.maximum(estimate.error, estimate.discord) if found.doubt else estimate.error

    def of_entries(values: np.ndarray, long_name: str) -> xr.Variable:
        return variable(("lag", OBSERVABLE)[-values.ndim :], values[..., : quantities.observed.count], long_name)

    variables = {
        "mean": of_entries(mean.value, "mean under the stationary law"),
        "mean_se": of_entries(error(mean), "standard error of the mean"),
        "bias": of_entries(mean.bias, "estimated size of the step's bias in the mean"),
        "variance": of_entries(variance.value, "variance under the stationary law"),
        "variance_se": of_entries(np.hypot(error(variance), variance.bias), "error of the variance"),
        "correlation_time": of_entries(correlation_time * found.h, "integrated correlation time"),
        "derived": variable("quantity", derived.value, "function of the means"),
        "derived_se": variable("quantity", error(derived), "standard error of the derived quantity"),
        "derived_bias": variable("quantity", derived.bias, "estimated size of the step's bias in it"),
        "converged": variable((), converged, "whether the paths have settled and the tolerance is met"),
        "steps": variable((), steps, "integrator steps spent"),
        "burn_in": variable((), found.burn_in, "time left out at the start of each path"),
        "length": variable((), found.length, "time that each path has run"),
        "paths": variable((), found.paths, "independent paths"),
        "longest_step": variable((), found.h, "the longest of the three steps h, h/2 and h/8"),
    }
    coordinates = {"quantity": variable("quantity", np.array(list(quantities.derived), str), "derived quantity")}
    if lags:
        coordinates["lag"] = variable("lag", np.linspace(0, lags.longest, lags.intervals + 1), "lag")
        variables["correlation"] = of_entries(correlation.value, "covariance with the value one lag earlier")
        variables["correlation_se"] = of_entries(
            np.hypot(error(correlation), correlation.bias), "error of the correlation"
        )
    joins = {name: join for name, join in _OF_OBSERVABLES.items() if join}
    return quantities.observed.layout.split(
        xr.Dataset(variables, coordinates, {"notes": notes, "samples_done": found.paths}), joins
    )


def why_not_converged(
    study: Sampled, quantities: Quantities, found: Findings, reason: str, shortfall: float
) -> str:
    reason = f"Not converged: {reason.removesuffix('.')}."
    if found.doubt:
        return f"{reason} {_seen(study, quantities, found, found.doubt)} {_remedy(study, found.doubt)}"
    if not math.isfinite(shortfall):
        return f"{reason} Its error is not known."
    if shortfall <= 1:
        return f"{reason} Its means are within the tolerance, but a check of their errors is still open."
    return f"{reason} Its error is {shortfall:.3g} times the tolerance. Loosen that, or allow more with max_steps."


def _seen(study: Sampled, quantities: Quantities, found: Findings, doubt: Doubt) -> str:
    offset = 0 if doubt.of_spread else quantities.reference[doubt.entry]
    one, other = (offset + value for value in doubt.values)
    digits = 3 + max(0, math.floor(math.log10(abs(one) / abs(one - other)))) if one and one != other else 3
    one, other = (f"{value:.{digits}g}" for value in (one, other))
    what = f"the {'variance' if doubt.of_spread else 'mean'} of {quantities.label(doubt.entry)}"
    so_far = f"Up to t = {found.length:.3g},"
    if doubt.kind == "drift":
        return f"{so_far} {what} still drifts, from {one} to {other}."
    if doubt.kind == "paths":
        return f"{so_far} the paths disagree: {what} is {one} along one and {other} along another."
    first, second = (
        ("the even starts", "the odd ones") if study.starts else ("the system's state", "random starts")
    )
    return f"{so_far} the starts disagree: {what} is {one} from {first} and {other} from {second}."


def _remedy(study: Sampled, doubt: Doubt) -> str:
    remedy = "So these are not the means of an equilibrium. "
    if doubt.frozen:
        remedy += (
            "A barrier may be too high for this noise, or the motion may keep something. Try a higher temperature "
            "or more noise, choose the starts with initial to study one well or level set, or go on with a large "
            "max_steps."
        )
    else:
        remedy += "Go on with a larger max_steps. A damping that is neither weak nor strong settles soonest."
    if not (study.stepper().scheme.keeps_orbit or law.has_fixed_spectrum(study.system)):
        remedy += ' This scheme leaves the orbit, and may drift for that reason: try scheme="midpoint".'
    return remedy
