"""A ladder's Dataset as families of rungs: the strong errors, or one observable's weak errors.

The Dataset may be a selection, in any order, or several joined along new dimensions. Joining fills gaps with
NaN and so turns flags into floats.
"""

import json
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError
from . import screening
from .screening import Reason

KINDS = ("strong", "weak")
SCREENED = "screened"  # an attribute of `…_resolved`: any reason to leave a rung out is in `…_left_out`
_NEEDED = ("error", "error_se", "error_cov", "resolved")


class Family(NamedTuple):
    """Arrays run over the rungs that are present, from coarse to fine."""

    kind: str
    observable: str
    point: str  # as "noise = 0.1", in a joined result
    data: xr.Dataset  # the result at this point and observable, with these rungs along h
    places: np.ndarray  # of the rungs in the Dataset given
    reasons: np.ndarray

    @property
    def label(self) -> str:
        of = f" of {self.observable}" if self.observable else ""
        return f"the {self.kind} error{of}" + (f" at {self.point}" if self.point else "")

    @property
    def h(self) -> np.ndarray:
        return self.data["h"].values

    @property
    def levels(self) -> np.ndarray:
        return np.rint(-np.log2(self.h)).astype(int)

    @property
    def resolved(self) -> np.ndarray:
        return (self.column("resolved") == 1) & (self.reasons != Reason.CHANCE)

    def column(self, name: str) -> np.ndarray:
        """The variable `{kind}_{name}`, or NaN if the result has none."""
        return _column(self.data, f"{self.kind}_{name}")

    def relative_covariance(self, index: np.ndarray) -> np.ndarray:
        """The covariance of ln|error| between these rungs."""
        error = self.column("error")[index]
        if not beyond_squaring(np.abs(error)):
            return self._matrix("error_cov", index) / np.outer(error, error)
        relative = self.column("error_se")[index] / error  # the covariance itself may be no double
        return self._matrix("error_corr", index) * np.outer(relative, relative)

    def _matrix(self, name: str, index: np.ndarray) -> np.ndarray:
        matrix = self.data.get(f"{self.kind}_{name}")
        if matrix is None or "h_other" not in matrix.dims:
            return np.full((len(index), len(index)), np.nan)
        columns = {step: k for k, step in enumerate(matrix["h_other"].values)}
        values = np.pad(matrix.transpose("h", "h_other").values, ((0, 0), (0, 1)), constant_values=np.nan)
        return values[np.ix_(index, np.array([columns.get(step, -1) for step in self.h[index]], int))]


def beyond_squaring(sizes: np.ndarray) -> bool:
    return bool(((sizes > 1e140) | (sizes < 1e-140)).any())


def named_levels(levels: np.ndarray) -> str:
    return f"level{'s' if len(levels) > 1 else ''} {', '.join(map(str, levels))}"


def kinds_of(ladder: xr.Dataset) -> list[str]:
    """Those of "strong" and "weak" that it holds."""
    is_dataset = isinstance(ladder, xr.Dataset)
    kinds = [kind for kind in KINDS if is_dataset and all(f"{kind}_{name}" in ladder for name in _NEEDED)]
    if not kinds:
        raise InputError("this needs the Dataset of a convergence study, with all its variables.")
    if "h" not in ladder.coords or ladder["h"].ndim > 1:
        raise InputError("this ladder has lost its coordinate h; select without drop=True.")
    return kinds


def outer_dims(ladder: xr.Dataset, kind: str) -> tuple[Hashable, ...]:
    """The dimensions along which families lie."""
    return tuple(dim for dim in ladder[f"{kind}_error"].dims if dim not in ladder["h"].dims)


def point_label(result: xr.Dataset, point: dict[Hashable, int]) -> str:
    """Names a position along joined dimensions by their coordinates."""
    values = {dim: result[dim].values[k] for dim, k in point.items()}
    return ", ".join(f"{dim} = {v:.10g}" if isinstance(v, float) else f"{dim} = {v}" for dim, v in values.items())


def families(ladder: xr.Dataset, kind: str | None = None) -> Iterator[Family]:
    """The strong families and then the weak ones, or those of one kind, in the order of `outer_dims`."""
    for each in [kind] if kind else kinds_of(ladder):
        dims = outer_dims(ladder, each)
        for index in np.ndindex(*(ladder.sizes[dim] for dim in dims)):
            point = dict(zip(dims, index, strict=True))
            data = _along_h(ladder.isel(point).compute())
            present = np.flatnonzero(~np.isnan(_column(data, f"{each}_resolved")))
            _, first = np.unique(-data["h"].values[present], return_index=True)
            if len(first) < len(present):
                raise InputError("this ladder holds a step twice; join results along a new dimension.")
            data = data.isel(h=present[first])
            name = str(data["observable"].values) if each == "weak" and "observable" in data.coords else ""
            where = point_label(ladder, {dim: k for dim, k in point.items() if dim != "observable"})
            yield Family(each, name, where, data, present[first], _reasons(data, each))


def _along_h(data: xr.Dataset) -> xr.Dataset:
    if data["h"].ndim:
        return data if "h" in data.dims else data.swap_dims({data["h"].dims[0]: "h"})
    return data.expand_dims("h")


def _column(data: xr.Dataset, name: str) -> np.ndarray:
    values = data[name].values if name in data and set(data[name].dims) <= {"h"} else np.nan
    return np.broadcast_to(np.asarray(values, float), data.sizes["h"])


def _reasons(data: xr.Dataset, kind: str) -> np.ndarray:
    error, standard_error, resolved, stored = (
        _column(data, f"{kind}_{name}") for name in ("error", "error_se", "resolved", "left_out")
    )
    resolved = (resolved == 1) & (np.abs(error) > 0)
    chance = (stored == Reason.CHANCE) | screening.lifted_by_chance(error, standard_error, resolved)
    one_step, saturated = stored == Reason.ONE_STEP, stored == Reason.SATURATED
    if (
        SCREENED not in data[f"{kind}_resolved"].attrs and "study" in data.attrs
    ):  # release 1.0.0 did not record the reasons
        one_step = data["h"].values > t_end_of(data)
        saturated = _column(data, "strong_error") > screening.SATURATED * _described_norm(data)
        if kind == "weak":
            spread = _column(data, "reference_mean_se") * np.sqrt(_column(data, "samples"))
            saturated = screening.weak_saturated(error, saturated, spread)
    return screening.reasons(resolved, chance, one_step, saturated, stored == Reason.WRONG_EQUATION)


def t_end_of(data: xr.Dataset) -> float:
    """Joined results keep the attributes of the first alone, so a coordinate of this name goes before them."""
    if "t_end" in data.coords and not data["t_end"].ndim:
        return float(data["t_end"])
    return float(json.loads(data.attrs["study"])["convergence"]["t_end"])


def _described_norm(data: xr.Dataset) -> float:
    system = json.loads(data.attrs["study"])["system"]
    if "values" in (initial := system["initial"]):
        return math.hypot(*initial["values"]) * (math.sqrt(2) if system["name"] == "rigid-body" else 1)
    # Each mixture weights the entries with sines, whose mean square is ½.
    return math.hypot(*initial["mixtures"]) * math.sqrt(2 / len(initial["mixtures"]))
