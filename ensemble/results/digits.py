"""Numbers as people write them. Every table and legend rounds a value to its error here."""

import math
from decimal import Decimal
from typing import SupportsFloat

_DIGITS = 7  # of a value whose error is zero or unknown
_ROUNDING = 1e-14  # a smaller relative error is that of the arithmetic, and no result of sampling
_PLAIN_EXPONENTS = range(-3, 6)


class Number(str):
    """A formatted number, which LaTeX sets as mathematics. Any other string is text, whatever it looks like."""


def number(value: SupportsFloat, form: str = f".{_DIGITS}g", missing: str = "") -> str:
    """In a format of Python's, or `missing` for NaN."""
    return missing if math.isnan(value) else Number(format(float(value), form))


def count(value: SupportsFloat) -> str:
    return number(value, ",.0f")


def size(value: SupportsFloat, missing: str = "") -> str:
    """Two digits, for a bias, a bound or a drift."""
    return number(value, ".1e" if value else ".0f", missing)


def with_error(
    value: SupportsFloat,
    error: SupportsFloat,
    *,
    bias: SupportsFloat = 0,
    missing: str = "",
    scientific: bool = False,
    digits: int = _DIGITS,
) -> str:
    """As 0.35 ± 0.04, 0.513 ± 0.013 or (8.98 ± 0.25)e-06: the value ends at the last digit of its error.

    A value without an error stands alone. It ends at the last digit of its `bias`, and without one has `digits`.
    `scientific` asks for an exponent in any case, as suits a column that spans many powers of ten.
    """
    value, error, bias = float(value), float(error), float(bias)
    if not math.isfinite(value):
        return number(value, missing=missing)
    if error == math.inf:
        return Number(f"{value:.2g} ± inf")
    floor = _ROUNDING * abs(value)
    uncertainty = error if error > floor else bias
    if not floor < uncertainty < math.inf:
        return number(value, f".{digits - 1}e" if scientific else f".{digits}g")
    last = _last_place(uncertainty)
    shown = [round(Decimal(each).scaleb(-last)) for each in ([value, error] if error > floor else [value])]
    exponent = last + len(str(max(map(abs, shown)))) - 1
    scientific = scientific or exponent not in _PLAIN_EXPONENTS or last > 0
    if not scientific:
        exponent = 0
    text = " ± ".join(f"{Decimal(digits).scaleb(last - exponent):f}" for digits in shown)
    if scientific:
        text = f"({text})e{exponent:+03d}" if len(shown) > 1 else f"{text}e{exponent:+03d}"
    return Number(text)


def _last_place(error: float) -> int:
    """The power of ten of an error's last digit, by the rule of the Particle Data Group.

    An error that begins with 100 to 354 keeps two digits, and up to 949 one. From 950 it is rounded up to 1.0.
    """
    leading, exponent = f"{error:.2e}".split("e")
    return int(exponent) - 1 if float(leading) < 3.55 else int(exponent)
