"""The variables of a result."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike


def variable(dims: str | Sequence[str], values: ArrayLike, long_name: str) -> xr.Variable:
    return xr.Variable(dims, np.array(values, order="C"), {"long_name": long_name})
