"""A ladder's Dataset as families of rungs: the strong errors, or one observable's weak errors.

The Dataset may be a selection, in any order, or several joined along new dimensions. Joining fills gaps with
NaN and so turns flags into floats.
"""

import json
import math
from collections.abc import Hashable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError
from ..base import SWEEP, Description
from . import screening
from .screening import Reason

KINDS = ("strong", "weak")
SCREENED = "screened"  # an attribute of `…_resolved`: any reason to leave a rung out is in `…_left_out`
_NEEDED = ("error", "error_se", "error_cov", "resolved")


class ReferenceLevel(NamedTuple):
    level: int
    other_scheme: bool  # whether it may have been run with another scheme than the rungs


class Family:
    """The rungs that are present at one `place` along the other dimensions. Arrays run from coarse to fine."""

    def __init__(self, ladder: xr.Dataset, kind: str, place: dict[Hashable, int]) -> None:
        self.kind, self._ladder, self._place = kind, ladder, place
        self._along = ladder.variables["h"].dims
        self.places = np.arange(ladder.variables["h"].size)  # of the rungs in the Dataset given
        present = np.flatnonzero(~np.isnan(self.column("resolved")))
        _, first = np.unique(-self.values("h")[present], return_index=True)
        if len(first) < len(present):
            raise InputError("this ladder holds a step twice; join results along a new dimension.")
        self.places = present[first]
        self.h = self.values("h")
        self.observable = str(self._here("observable")) if kind == "weak" and "observable" in ladder.coords else ""
        #: As "noise = 0.1", in a joined result.
        self.point = point_label(ladder, {dim: k for dim, k in place.items() if dim != "observable"})
        self.reasons = self._reasons()

    def _here(self, name: str, *dims: Hashable) -> np.ndarray | None:
        """A variable at this place, over those of `dims` that it has. xarray's own selection is too slow."""
        variable = self._ladder.variables.get(name)
        if variable is None or not set(variable.dims) <= {*self._place, *dims}:
            return None
        left = [dim for dim in variable.dims if dim not in self._place]
        values = np.asarray(variable.values[tuple(self._place.get(dim, slice(None)) for dim in variable.dims)])
        return values.transpose([left.index(dim) for dim in dims if dim in left])

    def values(self, name: str) -> np.ndarray:
        """A variable on these rungs, or NaN if the result has none."""
        values = self._here(name, *self._along)
        count = self._ladder.variables["h"].size
        return np.broadcast_to(np.asarray(np.nan if values is None else values, float), count)[self.places]

    @cached_property
    def data(self) -> xr.Dataset:
        """The result at this place, with these rungs along h."""
        data = self._ladder.isel(self._place)
        if self._along != ("h",):
            data = data.swap_dims({self._along[0]: "h"}) if self._along else data.expand_dims("h")
        return data.isel(h=self.places)

    @property
    def label(self) -> str:
        of = f" of {self.observable}" if self.observable else ""
        return f"the {self.kind} error{of}" + (f" at {self.point}" if self.point else "")

    @property
    def levels(self) -> np.ndarray:
        return np.rint(-np.log2(self.h)).astype(int)

    @property
    def resolved(self) -> np.ndarray:
        return (self.column("resolved") == 1) & (self.reasons != Reason.CHANCE)

    @property
    def reference(self) -> ReferenceLevel | None:
        """None where the result does not tell."""
        settings, swept = _settings(self._ladder.attrs.get("study", "{}"))
        other_scheme = "reference_scheme" in (*settings, *swept)
        if (level := self._here("reference")) is not None:
            return ReferenceLevel(int(level), other_scheme) if level.dtype.kind in "iuf" else None
        if "reference" not in settings or "reference" in swept:
            return None
        if not swept and self._place:
            # Joined results keep the attributes of the first alone. Ladders of its length have its reference.
            if not {"steps", "samples"} <= self._ladder.variables.keys():
                return None
            lengths = self._ladder.variables["steps"] / self._ladder.variables["samples"]
            if lengths.isel(self._place, missing_dims="ignore") != lengths.values.flat[0]:
                return None
        return ReferenceLevel(settings["reference"], other_scheme)

    def column(self, name: str) -> np.ndarray:
        """The variable `{kind}_{name}`, or NaN if the result has none."""
        return self.values(f"{self.kind}_{name}")

    def relative_covariance(self, index: np.ndarray) -> np.ndarray:
        """The covariance of ln|error| between these rungs."""
        error = self.column("error")[index]
        if not beyond_squaring(np.abs(error)):
            return self._matrix("error_cov", index) / np.outer(error, error)
        relative = self.column("error_se")[index] / error  # the covariance itself may be no double
        return self._matrix("error_corr", index) * np.outer(relative, relative)

    def _matrix(self, name: str, index: np.ndarray) -> np.ndarray:
        matrix, others = (
            self._here(f"{self.kind}_{name}", *self._along, "h_other"),
            self._here("h_other", "h_other"),
        )
        if matrix is None or others is None or not others.ndim:
            return np.full((len(index), len(index)), np.nan)
        columns = {step: k for k, step in enumerate(others)}
        values = np.column_stack([matrix := matrix.reshape(-1, len(others)), np.full(len(matrix), np.nan)])
        return values[np.ix_(self.places[index], np.array([columns.get(step, -1) for step in self.h[index]], int))]

    def _reasons(self) -> np.ndarray:
        error, stored = self.column("error"), self.column("left_out")
        resolved = (self.column("resolved") == 1) & (np.abs(error) > 0)
        chance = (stored == Reason.CHANCE) | screening.lifted_by_chance(error, self.column("error_se"), resolved)
        one_step, saturated = stored == Reason.ONE_STEP, stored == Reason.SATURATED
        recorded = (
            SCREENED in self._ladder.variables[f"{self.kind}_resolved"].attrs
        )  # release 1.0.0 kept no reasons
        if not recorded and "study" in self._ladder.attrs:
            one_step = self.h > t_end_of(self.data)
            saturated = self.values("strong_error") > screening.SATURATED * _described_norm(self.data)
            if self.kind == "weak":
                spread = self.values("reference_mean_se") * np.sqrt(self.values("samples"))
                saturated = screening.weak_saturated(error, saturated, spread)
        return screening.reasons(resolved, chance, one_step, saturated, stored == Reason.WRONG_EQUATION)


@lru_cache(maxsize=1)  # a sweep's description is long, and each of its families asks
def _settings(description: str) -> tuple[Description, Description]:
    """Those of the ladder, and the values that are swept."""
    study = json.loads(description)
    return study.get("convergence", {}), study.get(SWEEP, {})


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
    if "h" not in ladder.coords or ladder.variables["h"].ndim > 1:
        raise InputError("this ladder has lost its coordinate h; select without drop=True.")
    return kinds


def outer_dims(ladder: xr.Dataset, kind: str) -> tuple[Hashable, ...]:
    """The dimensions along which families lie."""
    return tuple(dim for dim in ladder.variables[f"{kind}_error"].dims if dim not in ladder.variables["h"].dims)


def point_label(result: xr.Dataset, point: dict[Hashable, int]) -> str:
    """Names a position along joined dimensions by their coordinates."""
    values = {dim: result[dim].values[k] for dim, k in point.items()}
    return ", ".join(f"{dim} = {v:.10g}" if isinstance(v, float) else f"{dim} = {v}" for dim, v in values.items())


def families(ladder: xr.Dataset, kind: str | None = None) -> Iterator[Family]:
    """The strong families and then the weak ones, or those of one kind, in the order of `outer_dims`."""
    kinds = [kind] if kind else kinds_of(ladder)
    ladder = ladder.compute() if any(variable.chunks for variable in ladder.variables.values()) else ladder
    for each in kinds:
        dims = outer_dims(ladder, each)
        for index in np.ndindex(*(ladder.sizes[dim] for dim in dims)):
            yield Family(ladder, each, dict(zip(dims, index, strict=True)))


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
