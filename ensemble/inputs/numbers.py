"""Numbers as people write them: "1e7", "10^7", "2^-16", "2/3", "5*10^6", "1%". Nothing is evaluated."""

import re
from fractions import Fraction
from typing import Any

from ..errors import InputError
from ..validation.checks import shown

_DECIMAL = r"(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?"
_FACTOR = re.compile(rf"([*/])([+-]?)({_DECIMAL})(?:\^(?:([+-]?\d{{1,3}})|[({{]([+-]?\d{{1,3}})[)}}]))?", re.ASCII)
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "x": "*"})


def parse_number(name: str, text: str) -> int | float:
    """The exact value, rounded once: "2/3" is the same double as Python's 2 / 3."""
    plain = re.sub(r"\s*([*/^%])\s*", r"\1", text.strip().lower().translate(_SPELLINGS).replace("**", "^"))
    rest, value = "*" + re.sub("%$", "/100", plain), Fraction(1)
    try:
        while rest and len(rest) < 200 and (match := _FACTOR.match(rest)):
            operator, sign, base, *powers = match.groups()
            factor = Fraction(base.replace("_", "")) ** int(powers[0] or powers[1] or 1) * (
                -1 if sign == "-" else 1
            )
            value, rest = value * factor if operator == "*" else value / factor, rest[match.end() :]
        if not rest:
            return int(value) if value.denominator == 1 and abs(value) < 2**64 else float(value)
    except (ZeroDivisionError, OverflowError):
        raise InputError(f"{name} = {shown(text)} is not a finite number.") from None
    advice = ""
    if "," in text:
        listed = f"Several numbers go in brackets, as [{text.strip()[:60]}]. "
        if text.count(",") > 1 and not re.fullmatch(r"\s*[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?\s*", text):
            raise InputError(f"{name} = {shown(text)} is not a number. {listed.strip()}")
        advice = f"A comma is ambiguous here: use a decimal point, and no separator for thousands. {listed}"
    raise InputError(
        f'{name} = {shown(text)} is not a number. {advice}Write it like 0.5, 1e7, "10^7", "2^-16" or "2/3".'
    )


def numbers(name: str, value: Any) -> Any:
    """A value or nested lists of them, with every text read as a number."""
    if isinstance(value, list):
        return [numbers(name, item) for item in value]
    return parse_number(name, value) if isinstance(value, str) else value
