"""A result as small tables of text, for the terminal and for the report."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..studies.convergence.families import SCREENED, Family, families
from ..studies.convergence.orders import Fit, order_notes
from ..studies.convergence.screening import Reason
from ..studies.sweep.results import point_count
from . import expectation_tables, sweep_tables
from .digits import with_error

_REMARKS = {
    Reason.WRONG_EQUATION: "wrong equation",
    Reason.CHANCE: "lifted by chance?",
    Reason.ONE_STEP: "h > t_end",
    Reason.SATURATED: "saturated",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    footer: str = ""


def study_of(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs["study"])


def system_label(system: dict[str, Any]) -> str:
    size = f" {system['n']}" if "n" in system else f" on {system['algebra']}" if "algebra" in system else ""
    return f"{system['name']}{size}"


def headline(result: xr.Dataset) -> str:
    study = study_of(result)
    if result.attrs["kind"] == "sweep":
        return f"{study['system']['name']}, a sweep of {sweep_tables.extent(result)}"
    settings = study[result.attrs["kind"]]
    parts = [system_label(study["system"]), f"t_end = {settings['t_end']:g}"]
    if result.attrs["kind"] == "expectation":
        return ", ".join([*parts, *expectation_tables.extent(result, settings)])
    parts.append(
        f"reference level {settings['reference']}" if "reference" in settings else f"h = {settings['h']:g}"
    )
    if settings.get("estimator") == "multilevel":
        parts.append("multilevel")
    for key, text in (("scheme", "{}"), ("reference_scheme", "against {}")):
        if key in settings:
            parts.append(text.format(settings[key] if isinstance(settings[key], str) else "your scheme"))
    done, wanted = result.attrs["samples_done"], settings["samples"]
    parts.append(
        f"{done:,} sample{'s' * (done != 1)}"
        if done == wanted or "pair" in result.dims
        else f"{done:,} of {wanted:,} samples"
    )
    parts.append(f"{int(result['steps']):.3g} steps")
    return ", ".join(parts)


def notes(result: xr.Dataset) -> list[str]:
    unfinished = (
        [] if result.attrs["complete"] else ["Incomplete: this study is still running, or was interrupted."]
    )
    # A file may give back a list of one note as a string, and an empty list as an array.
    found = [str(note) for note in np.atleast_1d(result.attrs.get("notes", [])) if note]
    if "weak_resolved" in result and SCREENED not in result["weak_resolved"].attrs:  # stored by release 1.0.0
        found = [note for note in found if not note.startswith("No order")]
        found += [note for family in families(result) for note in order_notes(family)]
    return [*unfinished, *found]


def tables(result: xr.Dataset) -> list[Table]:
    if result.attrs["kind"] == "sweep":
        in_full = "weak_error" in result and point_count(result) <= sweep_tables.FEW_POINTS
        ladders = [_ladder(family) for family in families(result) if family.h.size] if in_full else []
        ladders += [_costs(result)] if in_full and "scheme" in result.dims else []
        return [*ladders, *map(Table._make, sweep_tables.tables(result))]
    if result.attrs["kind"] == "expectation":
        return list(map(Table._make, expectation_tables.tables(result)))
    if result.attrs["kind"] == "trajectories":
        return [_conservation(result)]
    found = [_ladder(family) for family in families(result)]
    if {"scheme", "reference_scheme"} & study_of(result)["convergence"].keys() and "evaluations" in result:
        found.append(_costs(result))
    return found + ([_pairs(result)] if "pair" in result.dims else [])


def _costs(result: xr.Dataset) -> Table:
    rows, seen = [], set()
    for family in families(result):
        if family.point not in seen:
            seen.add(family.point)
            columns = family.levels, family.values("evaluations"), family.values("casimir_drift")
            rows += [[family.point, str(k), f"{n:,.0f}", f"{d:.1e}"] for k, n, d in zip(*columns, strict=True)]
    return Table("One path", ["", "level", "evaluations of Ψ", "drift of the eigenvalues"], rows)


def _ladder(family: Family) -> Table:
    label, kind, rungs, column, fit = family.label, family.kind, family.data, family.column, Fit.of(family)
    local_orders = fit.local_orders(len(family.h))
    extra = {}
    if kind == "strong":
        extra = {
            "max on path": [f"{v:.3e}" for v in column("error_max")],
            "clips": [f"{n:,.0f}" for n in rungs["clips"].values],
        }
    rows = []
    for k, level in enumerate(family.levels):
        value, error, resolved = column("error")[k], column("error_se")[k], family.resolved[k]
        local = with_error(local_orders[0, k], local_orders[1, k], 2)
        remarks = [f"unresolved (estimate {value:.1e})"] * (not resolved)
        remarks += ["doubtful bar"] * bool(column("doubtful")[k] == 1)
        remarks += [text for reason, text in _REMARKS.items() if family.reasons[k] == reason]
        rows.append(
            [
                str(level),
                f"{rungs['h'].values[k]:.3e}",
                f"{value:.3e}" if resolved else f"< {column('error_bound')[k]:.1e}",
                f"{error:.1e}",
                local.replace("none", ""),
                *(cells[k] for cells in extra.values()),
                ", ".join(remarks),
            ]
        )
    footer = f"order {with_error(*fit.order)}"
    if kind == "weak":
        footer += (
            f"; reference mean {float(rungs['reference_mean']):.7g} ± {float(rungs['reference_mean_se']):.1e}"
        )
    return Table(
        label[4].upper() + label[5:],
        ["level", "h", "error", "std. error", "local order", *extra, ""],
        rows,
        footer,
    )


def _pairs(result: xr.Dataset) -> Table:
    rows = [
        [f"{level}–{level + 1}", *(f"{n:,}" for n in samples), f"{steps:.2e}", f"{kurtosis.max():.0f}"]
        for level, samples, steps, kurtosis in zip(
            *(result[name].values for name in ("pair", "stratum_samples", "pair_steps", "kurtosis")),
            strict=True,
        )
    ]
    return Table("Samples by pair of levels", ["levels", "no clip", "some clip", "steps", "kurtosis"], rows)


def pieces(variable: xr.DataArray) -> Iterator[xr.DataArray]:
    """A variable over (sample, time, …) in parts that fit in memory."""
    times = min(variable.shape[1], 2**20)
    rows = max(1, 2**20 // times)
    for row in range(0, variable.shape[0], rows):
        for time in range(0, variable.shape[1], times):
            yield variable[row : row + rows, time : time + times].load()


def departure(variable: xr.DataArray) -> float:
    """The largest distance of any path from its own value at the start."""
    largest, first = np.nan, variable[:, 0].load()
    for part in pieces(variable):
        start = first.sel(sample=part["sample"]).values[:, None]
        largest = np.fmax(largest, np.fmax.reduce(np.abs(part.values - start), axis=None))
    return float(largest)


def _standard_error(values: np.ndarray) -> float:
    # hypot, since the squares of very large or small values are no doubles.
    return float(np.hypot.reduce(values - values.mean())) / math.sqrt(len(values) * (len(values) - 1))


def _conservation(result: xr.Dataset) -> Table:
    series = {name: result[name] for name in ("energy", "enstrophy") if name in result}
    series |= {f"Casimir tr (iX)^{k}": result["casimir"].sel(power=k) for k in result["power"].values}
    if "observed" in result:
        series |= {
            f"observable {name}": result["observed"].sel(observable=name) for name in result["observable"].values
        }
    rows = [["eigenvalues", "", "", f"{departure(result['spectrum_drift']):.2e}"]]
    kept = np.isinf(result["failed_at"].values)
    for name, variable in series.items():
        last = variable[:, -1].values[kept]
        spread = f" ± {_standard_error(last):.1e}" if len(last) > 1 else ""
        end = f"{last.mean():.7g}{spread}" if len(last) else ""
        rows.append([name, f"{float(variable[:, 0].mean()):.7g}", end, f"{departure(variable):.2e}"])
    end = "mean at t_end ± std. error" if result.sizes["sample"] > 1 else "at t_end"
    return Table("Conservation", ["quantity", "at the start", end, "largest departure"], rows)


def printable(text: str) -> str:
    """Without the control characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def as_text(result: xr.Dataset) -> str:
    lines = [headline(result)]
    for table in tables(result):
        cells = [table.header, *table.rows]
        widths = [max(len(row[k]) for row in cells) for k in range(len(table.header))]
        align = [str.ljust if name in ("", "quantity") else str.rjust for name in table.header]
        lines += ["", table.title]
        lines += [
            "  " + "  ".join(f(c, w) for f, c, w in zip(align, row, widths, strict=True)).rstrip() for row in cells
        ]
        lines += [f"  {table.footer}"] if table.footer else []
    return printable("\n".join(lines + ([""] if notes(result) else []) + notes(result)))
