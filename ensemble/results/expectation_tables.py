"""An expectation as tables: its means, and what each level added."""

import math
from typing import Any

import numpy as np
import xarray as xr

from .sweep_tables import Rows

_TIMES = 21  # in a table of text, at most
_COLUMNS = ("mean", "mean_se", "bias")


def extent(result: xr.Dataset, settings: dict[str, Any]) -> list[str]:
    """For the headline."""
    scheme = settings.get("scheme")
    parts = [f"tolerance {settings['tolerance']:g}"]
    parts += [scheme if isinstance(scheme, str) else "your scheme"] * (scheme is not None)
    return [*parts, f"{int(result['steps']):.3g} steps", "converged" if result["converged"] else "not converged"]


def hardest(result: xr.Dataset) -> dict[str, int]:
    """The place of the mean with the largest error, and the latest among equals."""
    error = np.hypot(*(result[name].fillna(0).transpose("time", "observable").values for name in _COLUMNS[1:]))
    time, observable = np.unravel_index(error.size - 1 - error.ravel()[::-1].argmax(), error.shape)
    return {"time": int(time), "observable": int(observable)}


def _number(value: float, error: float) -> str:
    """With the digits that its error allows, and one more."""
    if math.isnan(value):
        return "none"
    known = math.log10(abs(value)) // 1 - math.log10(error) // 1 if value and 0 < error < math.inf else 6
    return f"{value:#.{int(min(16, max(2, known + 2)))}g}"


def _size(value: float) -> str:
    return "unknown" if math.isnan(value) else f"{value:.1e}" if value else "0"


def tables(result: xr.Dataset) -> list[tuple[str, list[str], list[list[str]], str]]:
    count = result.sizes["time"]
    shown = result.isel(time=np.unique(np.linspace(0, count - 1, min(count, _TIMES)).round().astype(int)))
    footer = f"{_TIMES} of {count:,} times; --csv gives all" * (count > _TIMES)
    found = []
    for k, name in enumerate(shown["observable"].values):
        columns = (shown[column].isel(observable=k).values.tolist() for column in _COLUMNS)
        rows = [
            [f"{time:g}", _number(mean, np.fmax(error, bias)), _size(error), _size(bias)]
            for time, mean, error, bias in zip(shown["time"].values, *columns, strict=True)
        ]
        found.append((f"Expectation of {name}", ["time", "mean", "std. error", "bias"], rows, footer))
    return [*found, _levels(result.isel(hardest(result)))] if result["base_samples"] else found


def _levels(one: xr.Dataset) -> tuple[str, list[str], list[list[str]], str]:
    base, paths = int(one["base_level"]), int(one["base_paths"])
    kind = "base" + f", {paths:,} paths a sample" * (paths > 1)
    terms: list[tuple[Any, ...]] = [
        (str(base), kind, *(one[f"base_{name}"] for name in ("h", "samples", "steps", "mean", "variance")))
    ]
    names = ("pair", "pair_h", "pair_samples", "pair_steps", "difference", "difference_variance")
    for level, *values in zip(*(one[name].values for name in names), strict=True):
        terms.append((f"{level}–{level + 1}", "not in the sum" * int(level < base), *values))
    rows = [
        [name, f"{h:.3e}", f"{samples:,}", f"{steps:.2e}", f"{mean:.3e}", f"{variance:.1e}", remark]
        for name, remark, h, samples, steps, mean, variance in terms
    ]
    title = f"Levels, for {one['observable'].item()} at t = {float(one['time']):g}"
    return title, ["levels", "h", "samples", "steps", "mean", "variance", ""], rows, ""


def csv_rows(result: xr.Dataset) -> Rows:
    """One for each time and observable."""
    names = ["time", "observable", *_COLUMNS, "converged"]
    sizes = {dim: result.sizes[dim] for dim in names[:2]}
    yield names
    columns = [result[name].variable.set_dims(sizes).values.ravel() for name in names]
    yield from zip(*(column.tolist() for column in [*columns[:-1], (columns[-1] == 1).astype(int)]), strict=True)
