"""The values of a parameter at which each sample is run again, and the quotients that are made of them.

Four values a spacing δ apart give the derivative to second order, and from their third difference its error.
"""

import contextlib
import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....errors import InputError
from ....validation import checks
from ...keys import full_key, value_at, with_values
from ...sampled import Sampled
from ..units import turning_angle

MAX_DERIVATIVES = 64
_FAR_TRIES = 12


class Stencil(NamedTuple):
    """The weights are for the study's own value, and then for that plus each of the `offsets` times δ."""

    offsets: tuple[int, ...]
    derivative: tuple[float, ...]
    error: tuple[float, ...]


_CENTRAL = Stencil((-1, 1, 2), (0, -1 / 2, 1 / 2, 0), (1 / 2, -1 / 6, -1 / 2, 1 / 6))
_UPWARD = Stencil((1, 2, 3), (-3 / 2, 2, -1 / 2, 0), (-1 / 3, 1, -1, 1 / 3))
_DOWNWARD = Stencil((-1, -2, -3), (3 / 2, -2, 1 / 2, 0), _UPWARD.error)


class Parameter(NamedTuple):
    """One number of a system: the value of a key, or the `entry` of it with this index."""

    label: str
    key: str
    entry: tuple[int, ...]
    value: float

    @property
    def size(self) -> float:
        """Spacings and tolerances are relative to it."""
        return abs(self.value) or 1.0

    def _at(self, study: Sampled, value: float) -> Sampled:
        whole = np.array(value_at(study, self.key), float)
        whole[self.entry] = value
        changed = with_values(study, {self.key: whole if self.entry else value})
        if (changed.system.noises, changed.system.noisy) != (study.system.noises, study.system.noisy):
            raise _Unmatched(
                f"derivatives: at {self.label} = {self.value:g} a noise vanishes, so nearby values do not share "
                "its samples, and a temperature enters by a root that has no derivative. Take it at a value above."
            )
        return changed

    def neighbours(self, study: Sampled, spacing: float) -> tuple[Stencil, list[Sampled]]:
        """On both sides of its value if the system allows that, and otherwise on one."""
        refusals: list[InputError] = []
        for stencil in (_CENTRAL, _UPWARD, _DOWNWARD):
            try:
                return stencil, [self._at(study, self.value + k * spacing) for k in stencil.offsets]
            except _Unmatched:
                raise
            except InputError as error:
                refusals.append(error)
        raise InputError(f"derivatives: {self.label} cannot be varied a little: {refusals[1]}") from refusals[1]

    def far_neighbour(self, study: Sampled, distance: float) -> tuple[float, Sampled]:
        """One value at about this distance, or nearer if the system refuses that or would move far faster."""
        for _ in range(_FAR_TRIES):
            for change in (distance, -distance):
                with contextlib.suppress(InputError):
                    other = self._at(study, self.value + change)
                    if turning_angle(other) <= 2 * turning_angle(study) + 1:
                        return change, other
            distance /= 16
        return distance, study


class _Unmatched(InputError):
    """A neighbour has other noises than the study."""


def checked_parameters(study: Sampled, given: object) -> tuple[Parameter, ...]:
    labels = (given,) if isinstance(given, str) else given
    if not isinstance(labels, Sequence) or not all(isinstance(label, str) for label in labels):
        raise InputError(f'derivatives must list keys, as in ["noise"], not {checks.shown(given)}.')
    checks.whole("the number of derivatives", len(labels), 0, MAX_DERIVATIVES)
    parameters = tuple(_checked(study, label) for label in labels)
    if len({(own.key, own.entry) for own in parameters}) < len(parameters):
        raise InputError(f"derivatives names a parameter twice: {checks.shown(given)}.")
    return parameters


def _checked(study: Sampled, label: str) -> Parameter:
    entry = re.fullmatch(r"(.+)\[(\d{1,9}(?:, ?\d{1,9})*)\]", label)
    index = tuple(map(int, entry[2].split(","))) if entry else ()
    key = full_key(study, entry[1] if entry else label, "for a derivative", offered="system.")
    if not key.startswith("system.") or key == "system.initial":
        raise InputError(f"derivatives are taken by the system's parameters, and {label} is not one.")
    value = value_at(study, key)
    is_array = isinstance(value, np.ndarray | tuple) and np.size(value) and np.asarray(value).dtype.kind in "if"
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise InputError(f"derivatives: {label} must name one real number, but is {checks.shown(value)}.")
    shape = np.asarray(value).shape
    if len(index) != len(shape) or any(k >= length for k, length in zip(index, shape, strict=True)):
        bare, last = entry[1] if entry else label, ", ".join(str(length - 1) for length in shape)
        remedy = f"has the shape {shape}. Name an entry, such as {bare}[{last}]" if shape else "has no entries"
        raise InputError(f"derivatives: {label} must name one number, but {bare} {remedy}.")
    return Parameter(label, key, index, float(np.asarray(value)[index]))
