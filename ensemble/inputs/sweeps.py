"""The values of a sweep, as a study file or the command line gives them."""

import re
from collections.abc import Callable, Mapping, Sequence

from ..errors import InputError
from ..studies.sweep.axes import are_coordinates, label_text
from ..validation import checks
from .documents import parse_option

_OPENING, _CLOSING = "[{(", "]})"


def from_options(options: Sequence[str]) -> dict[str, list[object]]:
    """From each `key=v1,v2`. A value that is a list goes in brackets."""
    table: dict[str, list[object]] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not (key and equals and text):
            raise InputError(f"--vary {option} must be like system.noise=0.1,0.2.")
        if key in table:
            raise InputError(f"--vary names {key} twice. Give all its values at once.")
        values = _values(text)
        table[key] = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    return table


def _values(text: str) -> list[object]:
    items, depth = [""], 0
    for character in text:
        depth += (character in _OPENING) - (character in _CLOSING)
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [_value(item.strip()) for item in items if item.strip()]


def _value(text: str) -> object:
    try:
        return parse_option(text)
    except (ValueError, RecursionError):
        # The shell has eaten the quotes: 2/3, [2, 1, 2/3], heun
        return _values(text[1:-1]) if re.fullmatch(r"\[[^][]*\]|\([^()]*\)", text) else text


def read_values(
    key: str, given: object, read: Callable[[object], object]
) -> list[object] | dict[int | str, object]:
    """Values that cannot be coordinates, and have no labels, are labelled as they are written."""
    if isinstance(given, Mapping) and {"times", "values"} <= given.keys():
        raise InputError(f"{key} is varied over one schedule. Give several, each under a label or in a list.")
    if isinstance(given, Mapping):
        numbered = all(re.fullmatch(r"0|[1-9]\d{0,17}", label) for label in given)
        return {int(label) if numbered else label: read(value) for label, value in given.items()}
    if not isinstance(given, list):
        raise InputError(f"{key} is varied, so it needs a list of values, not {checks.shown(given)}.")
    values = list(map(read, given))
    if are_coordinates(values):
        return values
    labels = list(map(_written, given))
    if len(set(labels)) < len(labels):
        raise InputError(f"{key} has the value {max(labels, key=labels.count)} twice. Keep one.")
    return dict(zip(labels, values, strict=True))


def _written(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key} = {_written(item)}' for key, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return str(value).lower() if isinstance(value, bool) else label_text(value)
