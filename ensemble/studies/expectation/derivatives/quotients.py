"""Difference quotients as further observables, which the estimator then treats like any others."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....observables.collection import Observables
from ....observables.layout import Layout
from ....observables.roughness import Survey
from ....observables.timing import Timing
from .stencils import Parameter, Stencil

_EXPLAINED = 3  # times the narrow quotients, in the root mean square
_LARGEST = 2.0**20


class Variation(NamedTuple):
    """One parameter's part: the observables at its neighbouring values, which lie `spacing` apart.

    If there is a `far` change of the parameter, the last neighbour lies there.
    """

    parameter: Parameter
    spacing: float
    stencil: Stencil
    neighbours: Sequence[Observables]
    far: float | None = None

    @property
    def namings(self) -> tuple[Callable[[str, Parameter], str], ...]:
        """Of the quotients that it gives."""
        return (derivative_name, error_name, far_name) if self.far else (derivative_name, error_name)


def derivative_name(name: str, parameter: Parameter) -> str:
    return f"∂{name}/∂{parameter.label}"


def error_name(name: str, parameter: Parameter) -> str:
    return f"the spacing's error in {derivative_name(name, parameter)}"


def far_name(name: str, parameter: Parameter) -> str:
    return f"the far quotients' excess for {derivative_name(name, parameter)}"


class Quotients(Observables):
    """A study's own observables, and then for each parameter the quotients of its `Variation`.

    A path's values are followed by those of its neighbours. Spacings are `wide` if anything may jump, or if
    paths have been seen to `branch`.
    """

    def __init__(self, own: Observables, variations: Sequence[Variation], wide: bool, branch: bool) -> None:
        self._own, self._variations, self._wide, self._branch = own, variations, wide, branch
        forms = dict(own.layout.forms)
        for variation in variations:
            for naming in variation.namings:
                for name in own.names:
                    form = dataclasses.replace(forms[name], dims=tuple(own.layout.dims(name)))
                    forms[naming(name, variation.parameter)] = form
        self.layout = Layout(forms, hidden=own.layout.forms.keys() - own.names)
        self.names, self.count = self.layout.names, self.layout.count
        self.tracker, self.waiting = own.tracker, own.waiting
        self._named = slice(own.count - len(own.waiting))  # the entries that have derivatives

    def _with_quotients(self, observe: Callable[[int, Observables], np.ndarray]) -> np.ndarray:
        """observe(k, observables) gives [entry, path] for the study itself, at k = 0, or for a neighbour."""
        parts, count = [observe(0, self._own)], 0
        for parameter, spacing, stencil, neighbours, far in self._variations:
            # Less the own value, so that what does not depend on the parameter gives exactly zero.
            changes = [
                (observe(count + 1 + k, other) - parts[0])[self._named] for k, other in enumerate(neighbours)
            ]
            count += len(neighbours)
            far_change = changes.pop() if far else None
            for weights in (stencil.derivative, stencil.error):
                terms = [weight * change for weight, change in zip(weights[1:], changes, strict=True)]
                parts.append(np.sum(terms, axis=0) / spacing)
            if far and far_change is not None:
                parts.append(self._excess(far_change / far * parameter.size, parts[-2] * parameter.size))
        return np.concatenate(parts)

    def _excess(self, far: np.ndarray, narrow: np.ndarray) -> np.ndarray:
        """Its mean is positive where far quotients are larger than the narrow ones explain. It has no unit."""
        response = self._own.response[self._named, None]
        far, narrow = (
            np.clip(own / np.where(response > 0, response, 1), -_LARGEST, _LARGEST) for own in (far, narrow)
        )
        return far**2 - (_EXPLAINED * narrow) ** 2

    def of_values(
        self, values: np.ndarray, samples: np.ndarray, t: ArrayLike, on_lanes: bool = False
    ) -> np.ndarray:
        each = np.split(values, 1 + sum(len(variation.neighbours) for variation in self._variations), axis=1)
        return self._with_quotients(lambda k, observed: observed.of_values(each[k], samples, t, on_lanes))

    def at_start(self, states: np.ndarray, samples: np.ndarray, on_lanes: bool = False) -> np.ndarray:
        return self._with_quotients(lambda k, observed: observed.at_start(states, samples, on_lanes))

    def _extended(self, values: np.ndarray, factor: Callable[[Variation], float]) -> np.ndarray:
        """values[entry, …] of the own observables, and times a factor for each parameter's quotients."""
        parts = [values[self._named] * factor(own) for own in self._variations for _ in own.namings]
        return np.concatenate([values, *parts]).astype(values.dtype)

    def _per_change(self, variation: Variation) -> float:
        """From how far an observable may be off to how far its quotient may."""
        return 1 / (2 * variation.spacing if self._wide else variation.parameter.size)

    @property
    def passages(self) -> np.ndarray:  # type: ignore[override]
        return self._extended(self._own.passages, lambda variation: 1)

    @cached_property
    def survey(self) -> Survey:
        rough, reach = self._own.survey
        rough = self._extended(rough, lambda variation: 1)
        rough[self._own.count :] |= self._branch
        return Survey(rough, self._extended(reach, self._per_change))

    @cached_property
    def sensitivity(self) -> np.ndarray:
        return self._extended(self._own.response, lambda variation: 1 / variation.spacing)

    @cached_property
    def response(self) -> np.ndarray:
        return self._extended(self._own.response, self._per_change)

    @property
    def timings(self) -> dict[str, Timing]:  # type: ignore[override]
        return self._own.timings

    def missed_integral(self, h: float, times: np.ndarray) -> np.ndarray:
        others = [other for variation in self._variations for other in variation.neighbours]
        largest = np.max([own.missed_integral(h, times) for own in (self._own, *others)], axis=0)
        return self._extended(largest, self._per_change)

    @property
    def kurtosis_at_start(self) -> float:  # type: ignore[override]
        return self._own.kurtosis_at_start

    # Quotients are no functions of a single state, so a look at states alone sees nothing of them.

    @cached_property
    def rough_range(self) -> np.ndarray:
        return self._extended(self._own.rough_range, lambda variation: 0)

    def rough_values(self, states: np.ndarray, t: ArrayLike) -> np.ndarray:
        return self._extended(self._own.rough_values(states, t), lambda variation: 0)

    @cached_property
    def passage_range(self) -> np.ndarray:
        return self._extended(self._own.passage_range, lambda variation: 0)

    def undecided(self, coarse: np.ndarray, fine: np.ndarray, parted: np.ndarray) -> np.ndarray:
        return self._extended(self._own.undecided(coarse, fine, parted), lambda variation: 0)

    def values_or_nan(self, states: np.ndarray) -> np.ndarray:
        return self._extended(self._own.values_or_nan(states), lambda variation: 0)
