"""From estimates and their covariances to the Dataset of a ladder, with what can and cannot be said of it."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..estimation.rarity import HANDFUL
from ..variables import variable
from . import screening
from .families import SCREENED, beyond_squaring, families, named_levels
from .ladder import Ladder
from .orders import fit_order, local_orders
from .screening import RESOLVED, Reason


class Estimate(NamedTuple):
    """Rungs [family, rung], their covariance [family, rung, rung], and the samples that each bar rests on."""

    value: np.ndarray
    covariance: np.ndarray
    support: np.ndarray
    exponent: np.ndarray  # [family]: values count in units of 2**exponent

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.einsum("fkk->fk", self.covariance))


class Reference(NamedTuple):
    """Each observable's mean on the reference level and the variance of that, in the units of its weak errors."""

    mean: np.ndarray
    variance: np.ndarray


def scaled(values: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """values[family, …] · 2**exponent[family]."""
    with np.errstate(over="ignore"):
        return np.ldexp(values.T, exponent).T


def _rungs(
    kind: str, estimate: Estimate, floor: np.ndarray, one_step: np.ndarray, saturated: np.ndarray, wrong: bool
) -> dict[str, xr.Variable]:
    value, error = scaled(estimate.value, estimate.exponent), scaled(estimate.error, estimate.exponent)
    size, floor = np.abs(value), floor[:, None]
    resolved = (size > RESOLVED * error) & (size > floor)
    chance = np.array(list(map(screening.lifted_by_chance, value, error, resolved)), bool).reshape(value.shape)
    bars = estimate.error[:, :, None] * estimate.error[:, None]
    parts = {
        "error": (value, f"{kind} error"),
        "error_se": (error, f"standard error of the {kind} error"),
        "error_cov": (scaled(estimate.covariance, 2 * estimate.exponent), f"covariance of the {kind} errors"),
        "error_corr": (estimate.covariance / np.where(bars > 0, bars, 1), f"correlation of the {kind} errors"),
        "error_bound": (
            np.maximum(size + RESOLVED * error, floor),
            f"upper bound on the size of the {kind} error",
        ),
        "resolved": (resolved & ~chance, f"the {kind} error is told from zero"),
        "doubtful": (
            (estimate.support < HANDFUL) & (size + error > floor),
            f"the {kind} error's bar rests on a handful of samples",
        ),
        "left_out": (
            screening.reasons(resolved, chance, one_step, saturated, wrong),
            f"why the rung is left out of the {kind} order: "
            + ", ".join(f"{reason.value} {reason.name.lower().replace('_', ' ')}" for reason in Reason),
        ),
    }
    # Ordinary results keep to the variables that every release has given.
    if not (parts["left_out"][0] > Reason.UNRESOLVED).any():
        del parts["left_out"]
    if not beyond_squaring(size[resolved]):
        del parts["error_corr"]
    variables = {}
    for name, (values, long_name) in parts.items():
        made = variable(
            (*("h", "h_other")[: values.ndim - 1], "observable"), np.moveaxis(values, 0, -1), long_name
        )
        variables[f"{kind}_{name}"] = made if kind == "weak" else made.isel(observable=0)
    variables[f"{kind}_resolved"].attrs[SCREENED] = 1
    return variables


def ladder_dataset(
    ladder: Ladder, weak: Estimate, reference: Reference, strong: Estimate | None, dropped: int
) -> xr.Dataset:
    """The variables that both estimators give."""
    study, h = ladder.study, 2.0 ** -np.array(ladder.levels)
    means, means_se = scaled(reference.mean, weak.exponent), scaled(np.sqrt(reference.variance), weak.exponent)
    one_step, errors, reach = h > study.t_end, scaled(weak.value, weak.exponent), study.observed.survey.reach
    # A Casimir has no reach on the orbit, and so no size at which its error could saturate.
    saturated = np.abs(errors) > np.where(reach > study.observed.sensitivity / 10, reach / 4, np.inf)[:, None]
    saturated &= (reach > 0)[:, None]
    variables, wrong = {}, bool(study.wrong_equation)
    if strong is not None:
        apart = scaled(strong.value, strong.exponent) > screening.SATURATED * ladder.norm
        saturated |= screening.weak_saturated(errors, apart, means_se[:, None] * np.sqrt(study.samples))
        variables = _rungs("strong", strong, np.array([ladder.strong_floor]), one_step, apart, wrong)
    variables |= {
        "reference_mean": variable("observable", means, "mean of the observable on the reference level"),
        "reference_mean_se": variable("observable", means_se, "standard error of the reference mean"),
        "dropped": variable((), dropped, "samples left out because a step did not converge"),
    }
    result = xr.Dataset(
        _rungs("weak", weak, ladder.weak_floor(means), one_step, saturated, wrong) | variables,
        {
            "h": variable("h", h, "step size"),
            "h_other": variable("h_other", h, "step size of the other rung"),
            "level": variable("h", ladder.levels, "level k of the step h = 2^-k"),
            "observable": variable("observable", np.array(study.observed.names, dtype=str), "observable"),
        },
    )
    orders = fit_order(result.assign_attrs(study=json.dumps({study.kind: _reference_settings(ladder)})))
    result = result.assign({**{name: orders.variables[name] for name in orders}, **local_orders(result)})
    result.attrs["notes"] = study.cautions(ladder.grids) + _warnings(result) + orders.attrs["notes"]
    return result


def _reference_settings(ladder: Ladder) -> dict[str, object]:
    """The part of the study's description that tells of its reference."""
    own, reference = (stepper.scheme for stepper in ladder.steppers)
    return {"reference": ladder.reference} | ({"reference_scheme": reference.name} if reference != own else {})


def _warnings(result: xr.Dataset) -> list[str]:
    notes = []
    if dropped := int(result.variables["dropped"]):
        notes.append(
            f"Dropped: {dropped:,} samples did not converge, or blew up, and are left out of every level, "
            "so the means hold for the samples that converge."
        )
    for family in families(result):
        if (
            unresolved := ~family.resolved & (family.reasons != Reason.CHANCE) & ~np.isnan(family.column("error"))
        ).any():
            notes.append(
                f"Unresolved: {family.label} on {named_levels(family.levels[unresolved])} is within {RESOLVED} "
                "standard errors of zero, or at rounding level. It is given as a bound and left out of the order."
            )
        if (doubtful := family.column("doubtful") == 1).any():
            cause = "clipped increments" if family.kind == "strong" else "rare events"
            notes.append(
                f"Doubtful: the error bar of {family.label} on {named_levels(family.levels[doubtful])} rests on a "
                f"handful of samples, or has met too few {cause} to show their effect. Do not rely on it."
            )
    return notes
