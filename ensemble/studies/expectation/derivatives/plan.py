"""An expectation with derivatives: the same estimator, at spacings that shrink until their error is small.

Where all is smooth, the spacing is so narrow that a quotient is the derivative along the path. The quotient of a
jump would then be zero for nearly all samples, so there the spacing is wide, and its error counts in the bias.

Paths that branch, as from a saddle into two wells, act like a jump though all is smooth. A few samples then carry
the whole derivative, and a narrow spacing never meets them. One far neighbour shows that, and the spacing widens.
"""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ....observables.layout import OBSERVABLE, sister_name
from ....validation import checks
from ...base import Block, Plan, PlanStatus, Record
from ...sampled import Sampled
from ...tolerances import Tolerance, tolerance_of, tolerance_text
from ...variables import variable
from ..costs import Outlook
from ..plan import ToTolerance
from ..units import turning_angle
from .quotients import Quotients, Variation, derivative_name, error_name, far_name
from .stencils import Parameter

DERIVED = "derivatives"  # opens a block's task
PARAMETER = "parameter"
VARIABLES = {
    "derivative": "derivative of the expectation",
    "derivative_se": "standard error of the derivative",
    "derivative_bias": "estimated size of the derivative's bias, by the step and by the spacing",
}
_WIDE, _NARROW = 2.0**-4, 2.0**-17  # spacings, over the parameter's size
_MOST_HALVINGS = 12
#: With a wide spacing, the steps and samples get this share of the tolerance, and the spacing's error may take the
#: other. A narrow spacing should have none to speak of.
_SHARES = {True: (0.6, 0.25), False: (0.99, 0.1)}
_UNHEEDED = 2.0**30  # tolerances, for what is only watched
# Paths are chaotic if quotients scatter by so many times the observable's range, and more than the angle through
# which the paths turn can explain. That ends a run which would take more than so many nominal seconds.
_SCATTER, _TIMES_THE_ANGLE, _PATIENCE, _HOPELESS = 20, 3, 10.0, 1e5
_FIRST_LOOK, _LOOK_AGAIN = 0.02, 4  # nominal seconds, and the growth of the work from one look to the next


class Spacings(NamedTuple):
    halvings: tuple[int, ...]  # for each parameter
    branch: bool = False  # whether paths have been seen to


def may_jump(study: Sampled) -> bool:
    return study.observed.may_jump or not study.system.smooth


def varied(study: Sampled, parameters: Sequence[Parameter], spacings: Spacings) -> Sampled:
    """A copy of a study without derivatives that observes their quotients. It is never described or stored."""
    wide, variations, neighbours = spacings.branch or may_jump(study), [], list[Sampled]()
    # An iteration that stops early must not show in the quotients.
    relative = _WIDE if wide else min(_WIDE, max(_NARROW, study.solver.tolerance ** (1 / 3) / 2))
    for parameter, count in zip(parameters, spacings.halvings, strict=True):
        spacing = math.ldexp(relative * parameter.size, -count)
        stencil, own = parameter.neighbours(study, spacing)
        far = None
        if study.random and not wide:
            far, other = parameter.far_neighbour(study, _WIDE * parameter.size)
            own.append(other)
        variations.append(Variation(parameter, spacing, stencil, [other.observed for other in own], far))
        neighbours += own
    changed = copy.copy(study)
    observed = Quotients(study.observed, variations, wide, spacings.branch)
    checks.set_fields(changed, observed=observed, neighbours=tuple(neighbours))
    return changed


def _part(found: xr.Dataset, key: str, name: str) -> xr.DataArray:
    """Of one observable, a scalar or an array."""
    if name in found[OBSERVABLE].values:
        return found[key].sel({OBSERVABLE: name}, drop=True)
    return found[sister_name(key, name)]


class Derivatives(Plan):
    """`begin(spacings, tolerance, max_steps)` plans the study with quotients at those spacings."""

    def __init__(
        self,
        study: Sampled,
        parameters: Sequence[Parameter],
        tolerance: Tolerance,
        max_steps: int | None,
        begin: Callable[[Spacings, Mapping[str, float], int | None], ToTolerance],
    ) -> None:
        self._study, self._parameters, self._tolerance, self._max_steps = study, parameters, tolerance, max_steps
        self._begin, self._names = begin, study.observed.names
        self._spent = 0, 0.0  # the steps and nominal seconds at earlier spacings
        self._trouble = ""  # why it has stopped, if it has done so itself
        self._start(Spacings((0,) * len(parameters)))

    def _goal(self, name: str, parameter: Parameter) -> float:
        return tolerance_of(self._tolerance, name) / parameter.size

    def _start(self, spacings: Spacings) -> None:
        self._wide = spacings.branch or may_jump(self._study)
        tolerances = {name: tolerance_of(self._tolerance, name) for name in self._names}
        for parameter in self._parameters:
            for name in self._names:
                tolerances[derivative_name(name, parameter)] = _SHARES[self._wide][0] * self._goal(name, parameter)
                tolerances[error_name(name, parameter)] = _UNHEEDED * self._goal(name, parameter)
                tolerances[far_name(name, parameter)] = _UNHEEDED**3
        left = self._max_steps and max(1, self._max_steps - self._spent[0])
        self._spacings, opening = spacings, "branching" if spacings.branch else "halved"
        self._prefix = f"{opening} {','.join(map(str, spacings.halvings))}/"
        self.inner, self._look_at = self._begin(spacings, tolerances, left), _FIRST_LOOK

    @property
    def outlook(self) -> Outlook | None:
        return self.inner.outlook

    @property
    def outlook_is_beyond_limits(self) -> bool:
        return self.inner.outlook_is_beyond_limits

    @property
    def work(self) -> tuple[int, float]:
        """The steps and nominal seconds up to the end of this round."""
        steps, seconds = self.inner.work
        return self._spent[0] + steps, self._spent[1] + seconds

    def take(self) -> Block | None:
        if self._trouble or (block := self.inner.take()) is None:
            return None
        return block._replace(key=self._prefix + block.key, task=(DERIVED, self._spacings, *block.task))

    def absorb(self, block: Block, record: Record) -> None:
        inner, before = self.inner, self.inner.progress
        inner.absorb(block._replace(key=block.key.removeprefix(self._prefix), task=block.task[2:]), record)
        if inner.progress != before and (inner.ended or inner.work[1] >= self._look_at):
            self._look_at = _LOOK_AGAIN * inner.work[1]
            self._look(inner.dataset())

    def _look(self, found: xr.Dataset) -> None:
        """At the end of a round: stop for chaos, or begin again with other spacings."""
        if not self.inner.converged and (chaos := self._chaos(found)):
            self._trouble = chaos
            return
        if self._branches(found):
            self._start_again(Spacings((0,) * len(self._parameters), branch=True))
            return
        share = _SHARES[self._wide][1]
        excess = [
            max(float(self._spacing_error(found, name, own).max()) / self._goal(name, own) for name in self._names)
            for own in self._parameters
        ]
        if not any(own > share for own in excess):
            return
        # The error falls like the square of the spacing. A narrow spacing is cheap to shrink further.
        more = [(1 if self._wide else 4) if own > share else 0 for own in excess]
        halvings = tuple(np.add(self._spacings.halvings, more).tolist())
        if max(halvings) <= _MOST_HALVINGS and (self.inner.converged or not self.inner.ended):
            self._start_again(self._spacings._replace(halvings=halvings))
        elif max(halvings) > _MOST_HALVINGS:
            label = self._parameters[int(np.argmax(excess))].label
            self._trouble = (
                f"the quotients by {label} do not settle as their spacing shrinks. The mean jumps there, or the "
                "paths are chaotic"
            )

    def _start_again(self, spacings: Spacings) -> None:
        self._spent = self._spent[0] + self.inner.status().steps_done, self.work[1]
        self._start(spacings)

    def _branches(self, found: xr.Dataset) -> bool:
        """Whether some samples move far more over a wide spacing than the narrow quotients let one expect."""
        if self._wide or not self._study.random:
            return False
        observed = self._study.observed
        for parameter, name in itertools.product(self._parameters, self._names):
            mean, variance = (_part(found, v, far_name(name, parameter)) for v in ("base_mean", "base_variance"))
            excess, response = mean.real + mean.imag, observed.response[observed.layout.places[name]].max() or 1.0
            of_a_few = variance * found["base_paths"] > excess**2  # and not of all alike, as by a curvature
            if (of_a_few & (excess > (tolerance_of(self._tolerance, name) / response) ** 2)).any():
                return True
        return False

    def _spacing_error(self, found: xr.Dataset, name: str, parameter: Parameter) -> xr.DataArray:
        """As far as it stands out from chance, among so many."""
        size, error = (abs(_part(found, key, error_name(name, parameter))) for key in ("mean", "mean_se"))
        count = found.sizes["time"] * self._study.observed.count * len(self._parameters)
        return (size**2 - 2 * math.log(5 * count) * error**2).clip(min=0).fillna(0) ** 0.5

    def _chaos(self, found: xr.Dataset) -> str:
        ahead = self.inner.outlook.seconds if self.inner.outlook else 0.0
        if self._wide or not (self.inner.ended or ahead > _PATIENCE):
            return ""
        observed = self._study.observed
        limit = _SCATTER if ahead > _HOPELESS else max(_SCATTER, _TIMES_THE_ANGLE * turning_angle(self._study))
        for parameter in self._parameters:
            for name in self._names:
                variance = float(_part(found, "base_variance", derivative_name(name, parameter)).max())
                reach = observed.response[observed.layout.places[name]].max() / parameter.size
                if reach and (scatter := math.sqrt(variance) / reach) > limit:
                    return (
                        f"the derivative of {name} by {parameter.label} scatters from path to path by "
                        f"{scatter:.0e} times what the observable does. The paths are chaotic, and that scatter "
                        "grows exponentially with time. Shorten t_end, or sweep the parameter and fit a slope"
                    )
        return ""

    def status(self) -> PlanStatus:
        done, steps, blocks, text, weight = self.inner.status()
        if self._trouble:
            steps, blocks = done, 0
        return PlanStatus(self._spent[0] + done, self._spent[0] + steps, blocks, text, weight)

    def _over_parameters(self, found: xr.Dataset, name: str) -> list[xr.DataArray]:
        """The `VARIABLES` of one observable."""
        columns = []
        for parameter in self._parameters:
            value, error, bias = (
                _part(found, v, derivative_name(name, parameter)) for v in ("mean", "mean_se", "bias")
            )
            columns.append((value, error, np.hypot(bias, self._spacing_error(found, name, parameter))))
        return [xr.concat(parts, PARAMETER).transpose(..., PARAMETER) for parts in zip(*columns, strict=True)]

    def _variables(self, found: xr.Dataset) -> dict[str, xr.Variable]:
        layout, variables = self._study.observed.layout, {}
        parts = {name: self._over_parameters(found, name) for name in self._names}
        for k, (key, meaning) in enumerate(VARIABLES.items()):
            scalars = np.empty((found.sizes["time"], len(layout.scalars), len(self._parameters)))
            for place, name in enumerate(layout.scalars):
                scalars[:, place] = parts[name][k].values
            variables[key] = variable(("time", OBSERVABLE, PARAMETER), scalars, meaning)
            for name in layout.arrays:
                sister = variable(tuple(map(str, parts[name][k].dims)), parts[name][k].values, meaning)
                sister.attrs[OBSERVABLE] = name
                variables[sister_name(key, name)] = sister
        return variables

    def _notes(self, found: xr.Dataset) -> list[str]:
        """With the tolerance as it was given."""
        opening = f"Not converged to the tolerance {tolerance_text(self._tolerance)}"
        inner = f"Not converged to the tolerance {self.inner.tolerance_text}"
        if not self._trouble:
            return [note.replace(inner, opening, 1) for note in found.attrs["notes"]]
        return [f"{opening}: {self._trouble}.", *(n for n in found.attrs["notes"] if not n.startswith(inner))]

    def dataset(self) -> xr.Dataset:
        found, scalars = self.inner.dataset(), self._study.observed.layout.scalars
        owners = {key: own.attrs.get(OBSERVABLE) for key, own in found.data_vars.items()}
        result = found.drop_vars([key for key, owner in owners.items() if owner not in (None, *self._names)])
        result = result.isel({OBSERVABLE: slice(len(scalars))}).assign(self._variables(found))
        result["steps"].values[...] = self.status().steps_done
        result["converged"].values[...] = self.inner.converged and not self._trouble
        coords = {
            PARAMETER: variable(PARAMETER, [parameter.label for parameter in self._parameters], PARAMETER),
            OBSERVABLE: self._study.observed.layout.coords[OBSERVABLE],
        }
        return result.assign_coords(coords).assign_attrs(notes=self._notes(found))
