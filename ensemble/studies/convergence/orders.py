"""Orders of convergence from a ladder's Dataset. Rungs share samples, so errors use their covariance."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError
from ...validation import checks
from .families import Family, families, kinds_of, named_levels, outer_dims
from .screening import EXPLANATIONS, Reason

# A reference is named if it adds so much to a strong order: the first always, the second if that passes the bar.
_LARGE_RISE, _SMALL_RISE = 0.05, 0.01


class Step(NamedTuple):
    """A step size, its standard error, and whether it lies outside the fitted rungs.

    For joined results each is a DataArray over the joined dimensions.
    """

    h: float | xr.DataArray
    standard_error: float | xr.DataArray
    extrapolated: bool | xr.DataArray


class Fit(NamedTuple):
    """One family's fitted rungs: ln h, ln|error|, the covariance of the latter, and the errors' signs."""

    rungs: np.ndarray
    x: np.ndarray
    y: np.ndarray
    covariance: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, family: Family, chosen: np.ndarray | bool = True) -> "Fit":
        index = np.flatnonzero((family.reasons == Reason.FITTED) & chosen)
        error, covariance = family.column("error")[index], family.relative_covariance(index)
        return cls(index, np.log(family.h[index]), np.log(np.abs(error)), covariance, np.sign(error))

    def spread(self, weights: np.ndarray) -> float:
        return math.sqrt(np.maximum(0.0, np.einsum("k,kl,l", weights, self.covariance, weights)))

    @property
    def slope_weights(self) -> np.ndarray:
        centred = self.x - self.x.mean()
        return centred / (centred**2).sum()

    @property
    def obstacle(self) -> str:
        """Why there is no order, if there is none."""
        if len(self.x) < 3:
            return f"it takes three resolved rungs that are not left out, and there are {len(self.x)}"
        return "it changes sign along the ladder" if len(set(self.signs)) > 1 else ""

    @property
    def order(self) -> tuple[float, float]:
        """With its standard error."""
        if self.obstacle:
            return math.nan, math.nan
        return (self.slope_weights * self.y).sum(), self.spread(self.slope_weights)

    def local_orders(self, rungs: int) -> np.ndarray:
        """[order or standard error, rung], from the next coarser rung, where both are fitted and of one sign."""
        slopes = np.full((2, rungs), np.nan)
        for k in np.flatnonzero((np.diff(self.rungs) == 1) & (np.diff(self.signs) == 0)):
            weights = np.diff(np.eye(len(self.x)), axis=0)[k] / (self.x[k + 1] - self.x[k])
            slopes[:, self.rungs[k + 1]] = (weights * self.y).sum(), self.spread(weights)
        return slopes


def _order_without_reference(fit: Fit, reference_h: float) -> float:
    """The strong order p that gives the fitted slope, once the reference's own error is allowed for.

    A rung shares that error. If errors are random, as for p = ½, the distance goes like (h − h_ref)ᵖ. If they are
    systematic, as without noise, it goes like hᵖ − h_refᵖ.
    """
    order = fitted = fit.order[0]
    ratios = reference_h / np.exp(fit.x)
    for _ in range(20):  # the rise changes far more slowly than the order
        power = max(1.0, order)
        order = fitted - order / power * float(fit.slope_weights @ np.log1p(-(ratios**power)))
    return order


def _raised_by_reference(family: Family, chosen: np.ndarray | bool = True) -> float:
    """How much a close reference adds to the fitted strong order; 0 if that is too little to mention."""
    fit = Fit.of(family, chosen)
    if family.kind != "strong" or fit.obstacle or (reference := family.reference) is None:
        return 0.0
    (fitted, error), order = fit.order, _order_without_reference(fit, 2.0**-reference.level)
    # All schemes miss the same Lévy areas. Beyond order ½, another scheme's error is not the rungs' own.
    if reference.other_scheme and order > 0.75:
        return 0.0
    return fitted - order if fitted - order > min(_LARGE_RISE, np.fmax(_SMALL_RISE, error)) else 0.0


def reference_remark(family: Family, chosen: np.ndarray | bool = True) -> str:
    """To stand beside a printed order; empty unless the reference has raised it."""
    rise = _raised_by_reference(family, chosen)
    return f" (the close reference adds about {rise:.2f})" if rise else ""


def order_notes(family: Family, chosen: np.ndarray | bool = True) -> list[str]:
    """Why rungs that look resolved are left out, why there is no order, or that the reference has raised it."""
    notes = [
        f"Left out of the order: {family.label} on {named_levels(family.levels[left])}, because {why}."
        for reason, why in EXPLANATIONS.items()
        if (left := (family.reasons == reason) & chosen).any()
    ]
    if obstacle := Fit.of(family, chosen).obstacle:
        notes.append(f"No order for {family.label}: {obstacle}.")
    if rise := _raised_by_reference(family, chosen):
        order = Fit.of(family, chosen).order[0]
        notes.append(
            f"Close reference: it has raised the order of {family.label} to {order:.2f}, from about "
            f"{order - rise:.2f}, since the finest rungs share much of their error with it. The standard error "
            "does not include this. Use a finer reference, or fit coarser levels."
        )
    return notes


def _over_families(ladder: xr.Dataset, kind: str, values: np.ndarray, long_name: str) -> xr.DataArray:
    """From one value for each family. Coordinates are made afresh, without the encoding of their file."""
    dims, errors = outer_dims(ladder, kind), ladder[f"{kind}_error"]
    coords = {
        name: xr.Variable(coord.dims, coord.values, coord.attrs)
        for name, coord in errors.coords.items()
        if set(coord.dims) <= set(dims) and name not in ("h", "level", "h_other", "observable")
    }
    if "observable" in dims:
        names = ladder["observable"].variable
        coords["observable"] = xr.Variable("observable", names.values.astype(str), names.attrs)
    shape = [ladder.sizes[dim] for dim in dims]
    return xr.DataArray(values.reshape(shape), coords, dims, attrs={"long_name": long_name})


def reference_rises(ladder: xr.Dataset) -> xr.DataArray | None:
    """What a close reference adds to each strong order, over the joined dimensions; None if there are none."""
    if "strong_order" not in ladder:
        return None
    rises = np.array([_raised_by_reference(family) for family in families(ladder, "strong")])
    return _over_families(ladder, "strong", rises, "what a close reference adds to the strong order")


def fit_order(ladder: xr.Dataset, levels: Iterable[int] | None = None) -> xr.Dataset:
    """The least-squares slopes of log|error| on log h over the sound rungs among `levels` (default: all).

    Returns `weak_order` and, if the ladder has strong errors, `strong_order`, each with `_se`. Rungs that are
    unresolved, saturated or longer than t_end are left out. Where there is no order it is NaN, and the attribute
    `notes` says why. It also says where a close reference has raised a strong order. `ladder` may be a selection,
    or results joined along new dimensions, which the orders keep.
    """
    kinds = kinds_of(ladder)
    if levels is not None:
        if isinstance(levels, str) or not isinstance(levels, Iterable):
            raise InputError(f"levels must be a list such as [7, 8, 9], not {checks.shown(levels)}.")
        wanted = checks.array("levels", list(levels))
        held = np.rint(-np.log2(np.atleast_1d(ladder["h"]))).astype(int)
        if (absent := np.setdiff1d(wanted, held)).size:
            raise InputError(f"the ladder has no level {absent[0]:g}; it has {held.tolist()}.")
    variables, notes = {}, []
    for kind in kinds:
        orders = []
        for family in families(ladder, kind):
            chosen = True if levels is None else np.isin(family.levels, wanted)
            orders.append(Fit.of(family, chosen).order)
            notes += order_notes(family, chosen) if family.h.size else []
        order, error = np.array(orders, float).reshape(-1, 2).T.copy()
        for suffix, values, prefix in (("", order, ""), ("_se", error, "standard error of the ")):
            made = _over_families(ladder, kind, values, f"{prefix}{kind} order")
            if kind == "weak" and "observable" in ladder.coords and not ladder["observable"].ndim:
                made = made.expand_dims(observable=[str(ladder["observable"].values)], axis=-1)
            variables[f"{kind}_order{suffix}"] = made
    return xr.Dataset(variables, attrs={"notes": notes})


def local_orders(ladder: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables `…_local_order` and their standard errors, for a whole result."""
    variables = {}
    for kind in kinds_of(ladder):
        dims, rungs = outer_dims(ladder, kind), ladder.sizes["h"]
        slopes = np.array([Fit.of(family).local_orders(rungs) for family in families(ladder, kind)])
        slopes = np.moveaxis(slopes.reshape(-1, 2, rungs), 0, -1).reshape(
            2, *ladder.variables[f"{kind}_error"].shape
        )
        for suffix, values, prefix in (("", slopes[0], ""), ("_se", slopes[1], "standard error of the ")):
            attrs = {"long_name": f"{prefix}{kind} order from the next coarser rung"}
            variables[f"{kind}_local_order{suffix}"] = xr.Variable(("h", *dims), values.copy(), attrs)
    return variables


def step_for_error(ladder: xr.Dataset, error: float, observable: str | None = None) -> Step:
    """The step at which the weak error of `observable`, or without one the strong error, falls to `error`.

    Between the rungs that `fit_order` uses it interpolates on the log-log plot. Beyond them it follows the fitted
    order from the nearest rung, and says so. A ladder with no strong error and one observable needs no
    `observable`. Results joined along new dimensions give DataArrays, with NaN where no step can be read off.
    """
    error, kind = checks.positive("error", error), kinds_of(ladder)[0]
    names = np.atleast_1d(ladder["observable"]).astype(str).tolist() if "observable" in ladder.coords else []
    if observable is not None or (kind == "weak" and len(names) > 1):
        kind, place = "weak", names.index(checks.choice("observable", observable, names))
        ladder = ladder.isel(observable=place, missing_dims="ignore")
    elif names:
        ladder = ladder.isel(observable=0, missing_dims="ignore")
    if not outer_dims(ladder, kind):
        return _step(next(families(ladder, kind)), error)
    steps = []
    for family in families(ladder, kind):
        try:
            steps.append(_step(family, error))
        except InputError:
            steps.append(Step(math.nan, math.nan, False))
    meanings = ("step size", "standard error of the step size", "the step lies outside the fitted rungs")
    columns = ([step[k] for step in steps] for k in range(3))
    return Step(*(_over_families(ladder, kind, np.array(c), m) for c, m in zip(columns, meanings, strict=True)))


def _step(family: Family, error: float) -> Step:
    fit, label, target = Fit.of(family), family.label, math.log(error)
    unit = np.eye(len(fit.x))
    # The finest crossing, so that every finer fitted rung is within the error too.
    above = np.flatnonzero(fit.y >= target)
    k = above[-1] if above.size else 0
    if inside := bool(above.size and k + 1 < len(fit.x)):
        if fit.signs[k] != fit.signs[k + 1]:
            raise InputError(f"{label} changes sign around that error, so no step can be read off.")
        weights = (unit[k + 1] - unit[k]) / (fit.x[k + 1] - fit.x[k])
    elif fit.obstacle:
        raise InputError(f"an error of {error:g} lies beyond the rungs. {' '.join(order_notes(family))}")
    else:
        weights = fit.slope_weights
    if (slope := float(weights @ fit.y)) <= 0:
        raise InputError(f"{label} does not fall with the step, so no step can be read off.")
    run = (target - fit.y[k]) / slope
    if abs(fit.x[k] + run) > 700:
        raise InputError(f"{label} falls too slowly for a step to be read off so far from the rungs.")
    h = math.exp(fit.x[k] + run)
    return Step(h, h * fit.spread((unit[k] + run * weights) / slope), not inside and bool(run))
