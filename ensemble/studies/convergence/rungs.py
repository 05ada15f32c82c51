"""From estimates and their covariances to the Dataset of a ladder, with what can and cannot be said of it."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ..estimation.moments import Moments
from ..variables import variable
from .orders import families, fit_order, local_orders

if TYPE_CHECKING:
    from .study import Convergence

RESOLVED = 3  # standard errors between a rung and zero
HANDFUL = 10  # an error bar that rests on fewer samples is doubtful


class Estimate(NamedTuple):
    """Rungs [family, rung], their covariance [family, rung, rung], and the samples that each bar rests on."""

    value: np.ndarray
    covariance: np.ndarray
    support: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.einsum("fkk->fk", self.covariance))


def support(moments: Moments) -> np.ndarray:
    """samples / kurtosis = (Σd²)²/Σd⁴: in effect, how many samples carry the variance."""
    kurtosis = moments.kurtosis
    return np.divide(moments.n, kurtosis, out=np.full_like(kurtosis, np.inf), where=kurtosis > 0)


def rounding_level(study: "Convergence", scale: Any) -> Any:
    """What rounding alone can make of a quantity of this scale: a random walk over the reference's steps."""
    return 2.0**-52 * (16 + 2 * math.sqrt(study.grid(study.reference).steps)) * scale


def weak_floor(study: "Convergence", means: np.ndarray) -> np.ndarray:
    sensitivity = study.observed.sensitivity if study.observed.names else 0
    return rounding_level(study, np.fmax(np.abs(means), sensitivity))


def _rungs(kind: str, estimate: Estimate, floor: np.ndarray, varies: np.ndarray) -> dict[str, xr.Variable]:
    value, error, floor = estimate.value, estimate.error, floor[:, None]
    size = np.abs(value)
    doubtful = (estimate.support < HANDFUL) & (size + error > floor)
    # If samples never differ, as with an indicator that no path has crossed, there is no bar at all.
    doubtful |= (error == 0) & (size == 0) & varies[:, None]
    parts = {
        "error": (value, f"{kind} error"),
        "error_se": (error, f"standard error of the {kind} error"),
        "error_cov": (estimate.covariance, f"covariance of the {kind} errors"),
        "error_bound": (
            np.maximum(size + RESOLVED * error, floor),
            f"upper bound on the size of the {kind} error",
        ),
        "resolved": ((size > RESOLVED * error) & (size > floor), f"the {kind} error is told from zero"),
        "doubtful": (doubtful, f"the {kind} error's bar rests on a handful of samples"),
    }
    variables = {}
    for name, (values, long_name) in parts.items():
        made = variable(
            (*("h", "h_other")[: values.ndim - 1], "observable"), np.moveaxis(values, 0, -1), long_name
        )
        variables[f"{kind}_{name}"] = made if kind == "weak" else made.isel(observable=0)
    return variables


def ladder_dataset(
    study: "Convergence",
    weak: Estimate,
    strong: Estimate | None,
    means: np.ndarray,
    variances: np.ndarray,
    dropped: int,
) -> xr.Dataset:
    """The variables that both estimators give. `means` and `variances` are those of the reference."""
    system, h = study.system, 2.0 ** -np.array(study.levels)
    floor = weak_floor(study, means)
    variables = _rungs("weak", weak, floor, variances > floor**2)
    if strong is not None:
        norm = math.sqrt(system.metric) * np.linalg.norm(system.pack(system.initial[None]))
        variables |= _rungs("strong", strong, np.array([rounding_level(study, norm)]), np.array([False]))
    result = xr.Dataset(
        variables,
        {
            "h": variable("h", h, "step size"),
            "h_other": variable("h_other", h, "step size of the other rung"),
            "level": variable("h", study.levels, "level k of the step h = 2^-k"),
            "observable": variable("observable", np.array(study.observed.names, dtype=str), "observable"),
        },
    )
    result["reference_mean"] = variable("observable", means, "mean of the observable on the reference level")
    result["reference_mean_se"] = variable(
        "observable", np.sqrt(variances), "standard error of the reference mean"
    )
    result["dropped"] = variable((), dropped, "samples left out because a step did not converge")
    orders = fit_order(result)
    result = result.assign({**orders.data_vars, **local_orders(result)})
    result.attrs["notes"] = _warnings(result) + orders.attrs["notes"]
    return result


def named_levels(result: xr.Dataset, chosen: np.ndarray) -> str:
    levels = result["level"].values[chosen]
    return f"level{'s' if len(levels) > 1 else ''} {', '.join(map(str, levels))}"


def _warnings(result: xr.Dataset) -> list[str]:
    notes = []
    if dropped := int(result["dropped"]):
        notes.append(
            f"Dropped: {dropped:,} samples did not converge and are left out of every level, "
            "so the means hold for the samples that converge."
        )
    for label, kind, rungs in families(result):
        if (unresolved := ~rungs[f"{kind}_resolved"].values).any():
            notes.append(
                f"Unresolved: {label} on {named_levels(result, unresolved)} is within {RESOLVED} standard errors "
                "of zero, or at rounding level. It is given as a bound and left out of the order."
            )
        if (doubtful := rungs[f"{kind}_doubtful"].values).any():
            notes.append(
                f"Doubtful: the error bar of {label} on {named_levels(result, doubtful)} rests on a handful of "
                "samples, or has met too few clipped increments to show their effect. Do not rely on it."
            )
    return notes
