"""States from quflow's HDF5 files. Only arrays are read: quflow's attributes hold pickles."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...mathematics import harmonics
from ...mathematics.algebras import traceless
from ...simd.blas import blas_threads
from ...validation import checks

_NAMES = ("mat", "shr", "shc", "state")  # a matrix, real and complex coefficients, and the older files' name


def read_quflow(path: Any, index: int = -1, group: str = "/") -> np.ndarray:
    """The vorticity matrix of one saved time, by default the last, for `Zeitlin(initial=…)`.

    A mean vorticity (l = 0) moves nothing and is left out. Use `physical_time=True` to go on in quflow's time.
    """
    import h5py

    try:
        with h5py.File(Path(path).expanduser(), "r") as file:
            found = [file.get(f"{group.rstrip('/')}/{name}") for name in _NAMES]
            data = next((item for item in found if isinstance(item, h5py.Dataset)), None)
            if data is None or not data.shape or not data.shape[0]:
                raise InputError(f"it has none of quflow's arrays {', '.join(_NAMES)} in the group {group!r}.")
            if math.prod(data.shape[1:]) > checks.MAX_MATRIX**2:
                raise InputError(f"its states are above the limit of {checks.MAX_MATRIX:,} rows.")
            saved = data[checks.whole("index", index, -len(data), len(data) - 1)]
        return _matrix(checks.array("its state", saved, allow_complex=True), np.asarray(saved).dtype)
    except OSError as error:
        raise InputError(f"cannot read {path} as an HDF5 file: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _matrix(saved: np.ndarray, dtype: np.dtype) -> np.ndarray:
    n = math.isqrt(saved.size)
    if n < 2 or saved.shape not in ((n, n), (n * n,)):
        raise InputError(f"a state of the shape {saved.shape} is neither an N×N matrix nor N² coefficients.")
    if saved.ndim == 2:
        skew = (saved - saved.conj().T) / 2
        precision = np.finfo(dtype).eps if dtype.kind in "fc" else 0
        if np.abs(saved - skew).max() > max(1e-10, 100 * precision) * np.abs(saved).max():
            raise InputError("its matrix is not skew-Hermitian, so it is no real vorticity.")
        return traceless(skew.astype(complex))
    c = saved[1:]
    if dtype.kind == "c":
        l = harmonics.degrees(n)
        m = np.arange(1, n * n) - l * (l + 1)
        positive = math.sqrt(2) * (-1.0) ** m * c[l * (l + 1) + np.abs(m) - 1]
        c = np.where(m == 0, c.real, np.where(m > 0, positive.real, -positive.imag))
    with blas_threads(1):
        return harmonics.synthesise(math.sqrt(n) * c)
