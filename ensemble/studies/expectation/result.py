"""An expectation's Dataset."""

import functools
from collections.abc import Collection

import numpy as np
import xarray as xr

from ...observables.layout import Join, Layout
from ...simd.blas import blas_threads
from ..sampled import Sampled
from ..variables import variable
from .bias import JUDGES
from .levels import Estimate
from .scale import Scale
from .survival import SURVIVAL_NAMES
from .terms import draws_starts, step_of

_ENTRIES = 2**20  # of the starts that are observed at a time
_NAMED = 5  # observables in a note
_TIME, _PAIR = ("time", "observable"), ("pair", "time", "observable")
#: Each variable's dimensions and meaning, and its value while nothing is known.
_VARIABLES: dict[str, tuple[tuple[str, ...], str, float]] = {
    "mean": (_TIME, "expectation", np.nan),
    "mean_se": (_TIME, "standard error of the mean", np.nan),
    "bias": (_TIME, "estimated size of the bias", np.nan),
    "doubtful": (_TIME, "the error bar rests on a handful of samples", False),
    "converged": ((), "whether every mean is within the tolerance", False),
    "steps": ((), "integrator steps spent", 0),
    "finest_h": ((), "finest step in the mean", np.nan),
    "base_level": ((), "the level that the differences are added to", -1),
    "base_h": ((), "step on the base level", np.nan),
    "base_samples": ((), "samples on the base level", 0),
    "base_paths": ((), "paths in one sample on the base level", 0),
    "base_steps": ((), "integrator steps spent on the base level", 0),
    "base_mean": (_TIME, "mean on the base level", np.nan),
    "base_variance": (_TIME, "variance of one sample on the base level", np.nan),
    "pair_h": (("pair",), "step on the coarser level", np.nan),
    "pair_samples": (("pair",), "samples, both strata together", 0),
    "pair_steps": (("pair",), "integrator steps spent on the pair", 0),
    "difference": (_PAIR, "mean on the coarser level less that on the finer", np.nan),
    "difference_se": (_PAIR, "standard error of the difference", np.nan),
    "difference_variance": (_PAIR, "variance of one sample of the difference", np.nan),
}
#: How the two parts of a complex entry make one number, where that is not a complex one.
JOINS: dict[str, Join] = {
    **dict.fromkeys(("mean_se", "bias", "difference_se"), np.hypot),
    **dict.fromkeys(("base_variance", "difference_variance"), np.add),
    "doubtful": np.logical_or,
}


def require_free_names(layout: Layout, further: Collection[str] = (), dims: Collection[str] = ()) -> None:
    """`further` variables with the dimension `observable` may have further `dims`."""
    split = [name for name, (dims, *_) in _VARIABLES.items() if "observable" in dims]
    layout.require_free_names([*split, *further], [*dims, *_VARIABLES, *_PAIR, *SURVIVAL_NAMES])


def means_at_start(study: Sampled) -> np.ndarray | None:
    """[entry], exactly; or None if starts are drawn."""
    if draws_starts(study):
        return None
    observed, count = study.observed, study.starts.turn if study.starts else 1
    size = max(1, _ENTRIES // (study.system.initial.size + observed.layout.array_entries))
    parts = (range(first, min(count, first + size)) for first in range(0, count, size))
    with blas_threads(1):
        values = (observed.at_start(np.array(study.starts_of(part)), np.array(part)) for part in parts)
        if observed.layout.arrays:  # all their values may not fit in memory
            return functools.reduce(np.add, (part.sum(axis=1) for part in values)) / count
        return np.hstack(list(values)).mean(axis=1)


def _values(study: Sampled, times: int, now: Estimate, scale: Scale) -> dict[str, np.ndarray | float]:
    count, base, pairs = study.observed.count, now.base_term, now.pair_terms

    def over_time(values: np.ndarray) -> np.ndarray:
        """[…, quantity] as […, time, observable], with zeros at a time 0 that is not sampled."""
        whole = np.zeros((*values.shape[:-1], times + 1, count))
        whole[..., -base.times :, :] = values.reshape(*whole.shape[:-2], base.times, count)
        return whole

    samples = now.pairs.samples.sum(axis=1)
    return {
        "mean": over_time(now.base.plain[0] - now.pairs.plain[now.first :].sum(axis=0)),
        "mean_se": over_time(scale.plain(now.error)),
        "bias": over_time(scale.plain(now.bias) + (np.nan if study.wrong_equation else 0)),
        "finest_h": step_of(study, times, max([base.level, *(pair.level + 1 for pair in pairs)])),
        "base_level": base.level,
        "base_h": base.fine.h,
        "base_samples": now.base.samples.sum(),
        "base_paths": base.paths,
        "base_steps": now.base.samples.sum() * base.cost,
        "base_mean": over_time(now.base.plain[0]),
        "base_variance": over_time(scale.plain(now.base.of_one[0], 2)),
        "pair_h": np.array([2 * pair.fine.h for pair in pairs], float),
        "pair_samples": samples,
        "pair_steps": samples * np.array([pair.cost for pair in pairs], int),
        "difference": over_time(now.pairs.plain),
        "difference_se": over_time(scale.plain(np.sqrt(now.pairs.variance.sum(axis=1)))),
        "difference_variance": over_time(scale.plain(now.pairs.of_one, 2)),
    }


def _doubt_notes(study: Sampled, doubtful: np.ndarray) -> list[str]:
    names = [name for name in study.observed.names if doubtful[:, study.observed.layout.places[name]].any()]
    if not names:
        return []
    listed = ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
    return [
        f"Doubtful: the error bar of {listed} rests on a handful of samples, so the mean may be off by more than "
        "it says. A heavy tail or a rare kind of start does that, and `doubtful` says at which times. "
        "Take more samples with a tighter tolerance, bound the observable, or run the rare starts apart."
    ]


def dataset(
    study: Sampled,
    times: int,
    now: Estimate | None,
    scale: Scale,
    start: np.ndarray | None,
    doubtful: np.ndarray | None,
) -> xr.Dataset:
    """`start` holds the means at time 0, if they are exact, and `doubtful` goes with the quantities of `now`.

    Its dimension `observable` runs over the entries. The plan sets `steps` and `converged`, and splits it.
    """
    levels = [pair.level for pair in now.pair_terms] if now else []
    coords = {
        "time": variable("time", study.t_end * (np.arange(times + 1) / times), "time"),
        "pair": variable("pair", np.array(levels, int), "the coarser level of a pair"),
    }
    sizes = {dim: coordinate.size for dim, coordinate in coords.items()} | {"observable": study.observed.count}
    known = _values(study, times, now, scale) if now else {}
    variables = {
        name: variable(dims, known.get(name, np.full([sizes[dim] for dim in dims], unknown)), meaning)
        for name, (dims, meaning, unknown) in _VARIABLES.items()
    }
    variables["bias"][0] = 0
    if start is not None:
        variables["mean"][0] = variables["base_mean"][0] = start
        variables["mean_se"][0] = variables["base_variance"][0] = 0
    marks = variables["doubtful"].values
    if doubtful is not None:
        marks.flat[-len(doubtful) :] = doubtful
    samples = int(variables["base_samples"] + variables["pair_samples"].sum())
    notes = study.notes + _doubt_notes(study, marks)
    if now:  # the mean is that of the finest step, and the last pairs judge its bias
        notes += study.system.cautions([*variables["pair_h"].values[-JUDGES:], float(variables["finest_h"])])
    return xr.Dataset(variables, coords, {"notes": notes, "samples_done": samples})
