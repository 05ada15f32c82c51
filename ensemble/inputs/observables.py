"""Observables in a study file, such as `{ flip = { first_passage = "energy", level = 0.5 } }`."""

from collections.abc import Mapping

from ..errors import InputError
from ..observables.along import AlongPath, FirstPassage, Passage, Reached, TimeAverage
from ..validation import checks
from .documents import key_of, require_known, slug_of
from .numbers import numbers

_ALONG: dict[str, type[AlongPath]] = {kind.key: kind for kind in (TimeAverage, Reached, FirstPassage)}


def read_observables(table: Mapping[str, object]) -> dict[str, str | AlongPath]:
    found: dict[str, str | AlongPath] = {}
    for name, value in table.items():
        if not isinstance(value, str | dict):
            raise InputError(
                f'the observable {name!r} must be a name such as "energy", or a table such as '
                f'{{ time_average = "energy" }}, not {checks.shown(value)}.'
            )
        found[name] = slug_of(value) if isinstance(value, str) else _along_path(name, value)
    return found


def _along_path(name: str, given: Mapping[str, object]) -> AlongPath:
    table = {key_of(key): value for key, value in given.items()}
    require_known(table, [*_ALONG, "level"], f"in the observable {name!r}")
    if len(keys := [key for key in _ALONG if key in table]) != 1:
        raise InputError(f"the observable {name!r} needs exactly one of the keys {', '.join(_ALONG)}.")
    kind, function = _ALONG[keys[0]], table[keys[0]]
    if not isinstance(function, str):
        raise InputError(f'{kind.key} of {name!r} must be a name such as "energy", not {checks.shown(function)}.')
    if not issubclass(kind, Passage):
        if "level" in table:
            raise InputError(f"the observable {name!r} is an average, and takes no level.")
        return kind(slug_of(function))
    if "level" not in table:
        raise InputError(f"the observable {name!r} needs the level that {function} is to reach.")
    return kind(slug_of(function), numbers(f"the level of {name!r}", table["level"]))
