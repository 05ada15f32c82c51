"""A ladder as tables: its errors level by level, their orders, and what a path costs."""

import math

import numpy as np
import xarray as xr

from ...studies.base import Description
from ...studies.convergence.families import SCREENED, Family, families
from ...studies.convergence.orders import Fit, order_notes, reference_remark, reference_rises
from ...studies.convergence.screening import Reason
from ...studies.sweep.results import point_count
from .. import description
from ..digits import Number, count, number, size, with_error
from ..kind import FEW_POINTS, Estimates, Rows
from ..table import Table, Text

_REMARKS = {
    Reason.WRONG_EQUATION: "wrong equation",
    Reason.CHANCE: "lifted by chance?",
    Reason.ONE_STEP: "h > t_end",
    Reason.SATURATED: "saturated",
}


def headline(result: xr.Dataset, settings: Description) -> list[str]:
    parts = [f"t_end = {settings['t_end']:g}", f"reference level {settings['reference']}"]
    if settings.get("estimator") == "multilevel":
        parts.append("multilevel")
    wanted = result.attrs["samples_done"] if "pair" in result.dims else settings["samples"]
    return [*parts, *description.schemes(settings), description.samples(result, wanted), description.steps(result)]


def notes(result: xr.Dataset, stored: list[str]) -> list[str]:
    """Release 1.0.0 left fewer rungs out of its orders, so the notes on those are made anew."""
    if "weak_resolved" not in result or SCREENED in result["weak_resolved"].attrs:
        return stored
    kept = [note for note in stored if not note.startswith("No order")]
    return kept + [note for family in families(result) for note in order_notes(family)]


def tables(result: xr.Dataset) -> list[Table]:
    found = [_ladder(family) for family in families(result)]
    if description.schemes(description.study_of(result)["convergence"]) and "evaluations" in result:
        found.append(_costs(result))
    if "pair" in result.dims:
        found.append(_pairs(result))
    return found


def sweep_tables(result: xr.Dataset, overview: Table) -> list[Table]:
    if "weak_error" not in result or point_count(result) > FEW_POINTS:
        return [overview]
    found = [_ladder(family) for family in families(result) if family.h.size]
    return [*found, _costs(result), overview] if "scheme" in result.dims else [*found, overview]


def orders(result: xr.Dataset) -> Estimates:
    found = {}
    if "strong_order" in result:
        found["strong order"] = result["strong_order"], result["strong_order_se"]
    for k, name in enumerate(np.atleast_1d(result["observable"])) if "weak_order" in result else ():
        one = result[["weak_order", "weak_order_se"]].isel(observable=k, missing_dims="ignore")
        found[f"weak order of {name}"] = one["weak_order"], one["weak_order_se"]
    return found


def caveats(result: xr.Dataset) -> xr.DataArray | None:
    if (rises := reference_rises(result)) is None:
        return None
    texts = [f"the close reference adds about {rise:.2f} to the strong order" for rise in rises.values.flat]
    return rises.copy(data=np.where(rises > 0, np.reshape(texts, rises.shape), ""))


def order_text(family: Family) -> tuple[str, ...]:
    order, error = Fit.of(family).order
    if math.isnan(order):
        return ("no order",)
    return "order ", with_error(order, error, digits=4), reference_remark(family)


def _ladder(family: Family) -> Table:
    error, standard_error, bound = (family.column(name) for name in ("error", "error_se", "error_bound"))
    estimates = [with_error(*each, scientific=True, digits=4) for each in zip(error, standard_error, strict=True)]
    columns: dict[str, list[Text]] = {
        "level": list(map(count, family.levels)),
        "h": [number(h, ".3e") for h in family.h],
        "error ± std. error": [
            estimates[k] if resolved or math.isnan(bound[k]) else Number(f"< {size(bound[k])}")
            for k, resolved in enumerate(family.resolved)
        ],
        "local order": [with_error(*each, digits=3) for each in Fit.of(family).local_orders(len(family.h)).T],
    }
    footer = order_text(family)
    if family.kind == "strong":
        columns["max on path"] = [number(value, ".3e") for value in family.column("error_max")]
        columns["clips"] = list(map(count, family.data["clips"].values))
    else:
        mean = with_error(family.data["reference_mean"], family.data["reference_mean_se"], missing="unknown")
        footer += ("; reference mean ", mean)
    columns[""] = [_remarks(family, k, estimate) for k, estimate in enumerate(estimates)]
    title = family.label.removeprefix("the ")
    return Table(title[0].upper() + title[1:], list(columns), list(zip(*columns.values(), strict=True)), footer)


def _remarks(family: Family, k: int, estimate: str) -> Text:
    words = ["doubtful bar"] if family.column("doubtful")[k] == 1 else []
    words += [text for reason, text in _REMARKS.items() if family.reasons[k] == reason]
    if family.resolved[k]:
        return ", ".join(words)
    return "unresolved: " if estimate else "unresolved", estimate, *(f", {word}" for word in words)


def _costs(result: xr.Dataset) -> Table:
    points: dict[str, Family] = {}
    for family in families(result):
        points.setdefault(family.point, family)
    rows = [
        [point, count(level), count(evaluations), size(drift)]
        for point, family in points.items()
        for level, evaluations, drift in zip(
            family.levels, family.values("evaluations"), family.values("casimir_drift"), strict=True
        )
    ]
    return Table("One path", ["", "level", "evaluations of Ψ", "drift of the eigenvalues"], rows)


def _pairs(result: xr.Dataset) -> Table:
    columns = (result[name].values for name in ("pair", "stratum_samples", "pair_steps", "kurtosis"))
    rows = [
        [f"{level}–{level + 1}", *map(count, samples), number(steps, ".2e"), count(kurtosis.max())]
        for level, samples, steps, kurtosis in zip(*columns, strict=True)
    ]
    return Table("Samples by pair of levels", ["levels", "no clip", "some clip", "steps", "kurtosis"], rows)


def csv_rows(result: xr.Dataset) -> Rows:
    """One for each level and observable."""
    dims = ["h", "observable"] if result.sizes["observable"] else ["h"]
    names = ["level", *dims, *sorted(str(name) for name, v in result.items() if set(v.dims) <= set(dims))]
    columns = [result[name].variable.set_dims({dim: result.sizes[dim] for dim in dims}) for name in names]
    yield names
    yield from zip(*(column.values.ravel().tolist() for column in columns), strict=True)
