"""The array observables and the survival of a result of any kind, found by their variables, and as tables."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..observables.layout import OBSERVABLE, sister_name
from ..studies.survival import PASSAGE
from ..studies.sweep.axes import label_text
from ..studies.sweep.results import at_last_time, places, swept_dims
from .digits import Number, size, with_error
from .kind import Estimates
from .table import Table

_ROWS, _TIMES, _COLUMNS = 32, 11, 8  # of a table, at most
FEW_ENTRIES = 4  # of an array, each of which then gets a curve of its own


class Estimate(NamedTuple):
    """Of one array, with the dimensions of the result. `dims` are its own."""

    name: str
    mean: xr.DataArray
    error: xr.DataArray  # NaN for a single path
    bias: xr.DataArray  # 0 where the study does not judge it
    dims: tuple[Hashable, ...]

    def isel(self, index: dict[Hashable, int]) -> "Estimate":
        mean, error, bias = (part.isel(index, missing_dims="ignore") for part in self[1:4])
        return Estimate(self.name, mean, error, bias, tuple(dim for dim in self.dims if dim not in index))

    def at_the_end(self) -> "Estimate":
        """Of one run: at its last known time, and without the places that only other points of a sweep have."""
        found = self
        if "time" in self.mean.dims:
            first = self.mean.isel(dict.fromkeys(self.dims, 0))
            known = first.notnull() if first.notnull().any() else self.mean.notnull().any(self.dims)
            found = self.isel({"time": int(known["time"].where(known, -np.inf).values.argmax())})
        present = found.mean.notnull().compute()
        kept = {dim: present.any(set(self.dims) - {dim}).values for dim in self.dims if present.any()}
        mean, error, bias = (part.isel(kept).compute() for part in found[1:4])
        return Estimate(self.name, mean, error, bias, self.dims)


def array_names(result: xr.Dataset) -> list[str]:
    """Of the array observables that have any variable in the result."""
    names = (values.attrs.get(OBSERVABLE) for values in result.data_vars.values())
    return [name for name in dict.fromkeys(names) if name]


def sisters(result: xr.Dataset, variable: str) -> dict[str, xr.DataArray]:
    """By the names of their observables. The array `se_x` has a `mean_se_x`, which is no sister of `mean_se`."""
    named = {key: values.attrs.get(OBSERVABLE) for key, values in result.data_vars.items()}
    return {name: result[key] for key, name in named.items() if name and key == sister_name(variable, name)}


def run_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """Those along which runs were swept or joined."""
    return result["steps"].dims if "steps" in result else ()


def has_arrays(result: xr.Dataset) -> bool:
    return any(sisters(result, variable) for variable in ("mean", "observed_mean", "observed"))


def only_arrays(result: xr.Dataset) -> bool:
    return result.sizes.get(OBSERVABLE) == 0 and has_arrays(result)


def paths_kept(result: xr.Dataset) -> xr.DataArray:
    return result["samples_done" if "samples_done" in result else "samples"] - result["dropped"]


def estimates(result: xr.Dataset) -> list[Estimate]:
    found = []
    for name, mean in sisters(result, "mean").items():
        error, bias = (result.get(sister_name(key, name), abs(mean) * np.nan) for key in ("mean_se", "bias"))
        found.append((name, mean, error, bias))
    means, each = sisters(result, "observed_mean"), sisters(result, "observed")
    for name in {**means, **each}:
        alone = each[name].isel(sample=0, missing_dims="ignore", drop=True) if name in each else None
        if name in means and {sister_name("observed_std", name), "dropped"} <= result.keys():
            mean, error = means[name], result[sister_name("observed_std", name)] / np.sqrt(paths_kept(result))
            if alone is not None and run_dims(result):  # some points may have a single path
                mean = mean.fillna(alone.where((paths_kept(result) == 1) & (result["dropped"] == 0)))
        else:
            mean = means[name] if alone is None or name in means else alone
            error = _filled(mean, np.nan)
        found.append((name, mean, error, _filled(mean, 0.0)))
    outer = {"time", *run_dims(result)}
    return [Estimate(*own, tuple(dim for dim in own[1].dims if dim not in outer)) for own in found]


def _filled(like: xr.DataArray, value: float) -> xr.DataArray:
    return xr.DataArray(np.broadcast_to(value, like.shape), like.coords, like.dims)


def survival(result: xr.Dataset) -> list[Estimate]:
    """For each first passage, at the study's own times."""
    if "survival" not in result:
        return []
    share, bias = result["survival"], result.get("survival_bias", _filled(result["survival"], 0.0))
    if "survival_se" in result or "dropped" not in result:
        error = result.get("survival_se", _filled(share, np.nan))
    else:
        error = (share * (1 - share) / (paths_kept(result) - 1).where(paths_kept(result) > 1)) ** 0.5
    whole = Estimate("", share, error, bias, ())
    names = np.atleast_1d(result[PASSAGE]).tolist()
    return [whole.isel({PASSAGE: k})._replace(name=name) for k, name in enumerate(names)]


def labels_of(values: xr.DataArray, dim: Hashable) -> list[object]:
    """Its coordinate, or else its indices."""
    return list(values[dim].values.tolist())


def entry_name(values: xr.DataArray, dims: tuple[Hashable, ...], index: tuple[int, ...]) -> str:
    """As [0, 1] or [x]; nothing for a single number."""
    labels = (label_text(values[dim].values[k].item()) for dim, k in zip(dims, index, strict=True))
    return f"[{', '.join(labels)}]" if dims else ""


def parts_of(values: np.ndarray) -> dict[str, np.ndarray]:
    return {"real part": values.real, "imaginary part": values.imag} if np.iscomplexobj(values) else {"": values}


def _cell(label: object) -> str:
    return Number(label_text(label)) if isinstance(label, float) or type(label) is int else str(label)


def _spaced(length: int, most: int) -> list[int]:
    return list(np.unique(np.linspace(0, length - 1, min(length, most)).round().astype(int)))


def _footer(one: Estimate, *more: str) -> tuple[str, ...]:
    parts: list[tuple[str, ...]] = [(text,) for text in more if text]
    if np.iscomplexobj(one.mean.values) and one.error.notnull().any():
        parts.append(("the error is that of the complex number",))
    if one.bias.values.any():
        parts.append(("largest bias ", size(one.bias.values.max(), "unknown")))
    return tuple(word for k, part in enumerate(parts) for word in (("; ", *part) if k else part))


def _heading(one: Estimate, part: str = "") -> str:
    return f"{part or 'mean'} ± std. error" if one.error.notnull().any() else part or "value"


def _title(one: Estimate) -> str:
    when = (
        f" at t = {float(one.mean['time']):g}" if "time" in one.mean.coords and not one.mean["time"].ndim else ""
    )
    return f"{'Mean of' if one.error.notnull().any() else 'Observable'} {one.name}{when}"


def _estimates(one: Estimate, values: np.ndarray) -> np.ndarray:
    def cell(value: float, error: float, bias: float) -> str:
        return with_error(value, error, bias=bias, missing="none")

    return np.vectorize(cell, otypes=[object])(values, one.error.values, one.bias.values)


def _as_rows(one: Estimate, title: str) -> Table:
    """A row for each entry, or for some of them."""
    dims, shown = one.mean.dims, _spaced(one.mean.size, _ROWS if one.dims else _TIMES)
    columns = {part: _estimates(one, values).ravel() for part, values in parts_of(one.mean.values).items()}
    labels = [labels_of(one.mean, dim) for dim in dims]
    rows = [
        [
            *(_cell(along[i]) for along, i in zip(labels, np.unravel_index(k, one.mean.shape), strict=True)),
            *(cells[k] for cells in columns.values()),
        ]
        for k in shown
    ]
    some = f"{len(shown)} of {one.mean.size:,} rows; CSV has all" if len(shown) < one.mean.size else ""
    return Table(title, [*map(str, dims), *(_heading(one, part) for part in columns)], rows, _footer(one, some))


def _as_matrices(one: Estimate) -> Iterator[Table]:
    down, across = (labels_of(one.mean, dim) for dim in one.dims)
    for part, values in parts_of(one.mean.values).items():
        rows = [[_cell(label), *cells] for label, cells in zip(down, _estimates(one, values), strict=True)]
        header = [f"{one.dims[0]}, {one.dims[1]}", *map(_cell, across)]
        yield Table(f"{_title(one)}: {_heading(one, part)}", header, rows, _footer(one))


def _extremes(one: Estimate) -> Iterator[tuple[str, str, str]]:
    """Of a large array: which, its estimate, and its place."""
    for part, values in parts_of(one.mean.values).items():
        for word, sign in (("smallest", -1), ("largest", 1)):
            at = np.unravel_index(np.nan_to_num(sign * values, nan=-np.inf).argmax(), values.shape)
            estimate = with_error(values[at], one.error.values[at], bias=one.bias.values[at], missing="none")
            yield f"{word} {part}".strip(), estimate, entry_name(one.mean, one.dims, tuple(map(int, at)))


def _as_extremes(one: Estimate) -> Table:
    shape = " × ".join(f"{one.mean.sizes[dim]:,} {dim}" for dim in one.dims)
    rows = [list(row) for row in _extremes(one)]
    if one.error.notnull().any():
        rows.append(["largest std. error", size(one.error.max()), ""])
    return Table(f"{_title(one)} ({shape})", ["quantity", _heading(one), "at"], rows, _footer(one, "CSV has all"))


def tables(result: xr.Dataset) -> list[Table]:
    """Of one run. An array is shown at the last time."""
    found = []
    for whole in estimates(result):
        if not whole.dims:
            found.append(_as_rows(whole, _title(whole)))
        elif len((one := whole.at_the_end()).dims) == 2 and (np.array(one.mean.shape) <= (_ROWS, _COLUMNS)).all():
            found += _as_matrices(one)
        else:
            listed = len(one.dims) == 1 or one.mean.size <= _ROWS
            found.append(_as_rows(one, _title(one)) if listed else _as_extremes(one))
    for one in survival(result):
        table = _as_rows(one, f"Survival of {one.name}: the share of paths that have not passed")
        found.append(table._replace(header=["time", _heading(one, "share")]))
    return found


def last_entries(result: xr.Dataset) -> Estimates:
    """Over a sweep, the entries of its small arrays at the last time. Half the bias is added to each error."""
    found = {}
    for whole in estimates(result):
        shape = [whole.mean.sizes[dim] for dim in whole.dims]
        for index in np.ndindex(*shape) if math.prod(shape) <= FEW_ENTRIES else ():
            one = whole.isel(dict(zip(whole.dims, index, strict=True)))
            mean, error = (x.compute() for x in (one.mean, one.error + one.bias.fillna(0) / 2))
            mean, error = (at_last_time(x, mean.notnull()) for x in (mean, error))
            for part, values in parts_of(mean.values).items():
                name = one.name + entry_name(whole.mean, whole.dims, index)
                found[f"{name}, {part}," if part else name] = error.copy(data=values), error
    return found


def sweep_tables(result: xr.Dataset, overview: Table) -> list[Table]:
    """A row for each point, with a few entries at the last time, or with the extremes of many."""
    dims, found = swept_dims(result), [overview]
    titled = [(_title(one), one) for one in estimates(result)]
    for title, whole in titled + [(f"Survival of {one.name}", one) for one in survival(result)]:
        count = math.prod(whole.mean.sizes[dim] for dim in whole.dims) * (1 + (whole.mean.dtype.kind == "c"))
        points = []
        for index, labels in places(result, dims):
            one = whole.isel(dict(zip(dims, index, strict=True))).at_the_end()
            if count > _COLUMNS:
                cells = {which: estimate for which, estimate, _ in _extremes(one)}
            else:
                cells = {
                    f"{entry_name(one.mean, one.dims, at)} {part}".strip() or "value": cell
                    for part, values in parts_of(one.mean.values).items()
                    for at, cell in np.ndenumerate(_estimates(one, values))
                }
            bias = size(one.bias.values.max()) if one.bias.values.any() else ""
            points.append((labels, cells, bias))
        columns = list(dict.fromkeys(column for _, cells, _ in points for column in cells))
        rows = [[*map(_cell, at), *(cells.get(key, "") for key in columns), bias] for at, cells, bias in points]
        title += " at t_end" if "time" in whole.mean.dims else ""
        title += " ± std. error" if whole.error.notnull().any() else ""
        found.append(Table(title, [*map(str, dims), *columns, "largest bias"], rows))
    return found
