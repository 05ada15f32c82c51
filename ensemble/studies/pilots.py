"""Forecasts for the studies that choose their own samples, from their first rounds."""

import numpy as np

from ..paths.control import new_control
from ..simd.blas import blas_threads
from .base import Forecast, Study
from .equilibrium.study import Equilibrium
from .expectation.study import Expectation
from .sweep.axes import checked_axes
from .sweep.points import points_of
from .sweep.study import Sweep

_SECONDS, _LONGEST = 0.03, 2.0  # nominal: of a pilot, and of one that has no three pairs yet
_POINTS = 5  # of a sweep


def pilot(study: Study) -> tuple[Forecast, str] | None:
    """A forecast from some steps that are taken here, and a sentence that says so; None if it needs none."""
    if isinstance(study, Expectation):
        return _of_expectation(study)
    if isinstance(study, Equilibrium):
        return _of_equilibrium(study)
    if not (isinstance(study, Sweep) and isinstance(study.study, Expectation | Equilibrium)):
        return None
    points = [point.study for point in points_of(study.study, checked_axes(study.study, study.values))]
    tried = [points[k] for k in np.unique(np.linspace(0, len(points) - 1, _POINTS).round().astype(int))]
    each, scale = [found[0] for found in map(pilot, tried) if found], len(points) / len(tried)
    steps, seconds = round(scale * sum(part.steps for part in each)), scale * sum(part.seconds for part in each)
    note = f"This is extrapolated from short pilots at {len(tried)} of the {len(points):,} points, and is rough."
    return study.forecast()._replace(steps=steps, seconds=seconds), note


def _of_equilibrium(study: Equilibrium) -> tuple[Forecast, str]:
    plan = study.plan({})
    with blas_threads(1):
        while plan.outlook is None and study.forecast_of(plan.status().steps).seconds < _LONGEST:
            if (block := plan.take()) is None:
                break
            plan.absorb(block, study.compute(block, new_control()).record)
    status = plan.status()
    if plan.outlook is not None:
        note = f"This is extrapolated from a pilot of {status.steps_done:,} steps. Shorter steps would add to it."
    elif plan.reason is not None:
        note = "A pilot was run for this forecast, and came to the study's end."
    else:
        note = "This is only the least that it takes: its paths do not settle within a pilot."
    return study.forecast_of(max(status.steps, plan.outlook or 0)), note


def _of_expectation(study: Expectation) -> tuple[Forecast, str]:
    plan = study.plan({})
    with blas_threads(1):
        while plan.work[1] < (_SECONDS if plan.outlook else _LONGEST) and (block := plan.take()):
            plan.absorb(block, study.compute(block, new_control()).record)
    (steps, seconds), status = plan.work, plan.status()
    if not status.blocks_ready:
        return study.forecast_of(steps, seconds), "A pilot was run for this forecast, and came to the study's end."
    if plan.outlook is None:
        return study.forecast(), "This is a guess, and may be far off: even a pilot is too long for a dry run."
    note = (
        f"This is extrapolated from a pilot of {status.steps_done:,} steps, and may be off by a factor of a few."
    )
    if plan.outlook.steps > (study.max_steps or np.inf):
        note += f" max_steps will stop it short: the tolerance takes about {plan.outlook.steps:.0e} steps."
    elif plan.outlook_is_beyond_limits:
        note += " That is beyond the limit on samples, so the run will stop short."
    return study.forecast_of(max(steps, plan.outlook.steps), max(seconds, plan.outlook.seconds)), note
