"""A number with its standard error, as text."""

import math
from typing import Any


def with_error(value: Any, error: Any, digits: int = 3) -> str:
    """With more digits if it takes them to show the error."""
    if 0 < error < math.inf:
        digits = max(digits, min(8, -math.floor(math.log10(error))))
    return "none" if math.isnan(value) else f"{float(value):.{digits}f} ± {float(error):.{digits}f}"
