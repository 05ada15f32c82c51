"""Observables of the whole path so far, as users give them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from numpy.typing import ArrayLike

from ..errors import InputError
from ..validation import checks
from ..validation.reprs import short_repr

#: A name that the system knows, or a function of a batch of states.
OfState: TypeAlias = str | Callable[..., ArrayLike]


@dataclass(frozen=True, repr=False)
class AlongPath:
    #: Its key in a study file.
    key: ClassVar[str]

    f: OfState

    def __post_init__(self) -> None:
        if not (isinstance(self.f, str) or callable(self.f)):
            raise InputError(
                f"{type(self).__name__} takes a function of states or the name of one, not {checks.shown(self.f)}."
            )

    def __repr__(self) -> str:
        return short_repr(self)


@dataclass(frozen=True, repr=False)
class TimeAverage(AlongPath):
    """The mean of f over the path so far, by the trapezoidal rule over every step. At the start it is f itself.

    `f` is a function of a batch of states, or a name such as "energy".
    """

    key = "time_average"


@dataclass(frozen=True, repr=False)
class Passage(AlongPath):
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.set_fields(self, level=checks.real("level", self.level))


@dataclass(frozen=True, repr=False)
class Reached(Passage):
    """1 if f has reached `level` by the time t, from the side on which it starts, and otherwise 0.

    Its mean is the chance of that. A path may also reach the level between two steps, as in `FirstPassage`.
    """

    key = "reached"


@dataclass(frozen=True, repr=False)
class FirstPassage(Passage):
    """The time at which f first reaches `level`, or t if it has not yet.

    `f` is a function of a batch of states, or a name such as "energy". The chance that a path has touched the
    level between two steps is counted, so the bias is of order h and not √h. While some paths have not passed, the
    mean is only a lower bound of the mean passage time.
    """

    key = "first_passage"
