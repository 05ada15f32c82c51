"""States from quflow's HDF5 and MATLAB files. Only arrays are read: quflow's attributes hold pickles.

Until December 2023 quflow's harmonics had the integral of their square 1, and their matrices the Frobenius norm 1.
Since then these are 4π and √N. Its unit of time changed with them, and that is how a file shows its scaling.
"""

import math
import os
import warnings
from pathlib import Path
from typing import Literal, NamedTuple

import h5py
import numpy as np

from ..errors import EnsembleWarning, InputError
from ..geometry import harmonics
from ..geometry.algebras import traceless
from ..simd.blas import blas_threads
from ..validation import checks
from .arrays import read_mat
from .limits import Limit

MATRICES = Limit(checks.MAX_MATRIX, checks.MAX_MATRIX**2, f"{checks.MAX_MATRIX:,} rows of a matrix")
_NAMES = ("mat", "shr", "shc", "state", "omegar")  # a matrix, real and complex coefficients, and older names
_SCALINGS = {"old": "before December 2023", "new": "since December 2023"}


class _Saved(NamedTuple):
    state: np.ndarray
    shown: str | None = None  # the scaling that the file shows
    likely: str = "new"


def read_quflow(
    path: str | os.PathLike[str],
    index: int = -1,
    group: str = "/",
    *,
    scaling: Literal["old", "new"] | None = None,
) -> np.ndarray:
    """The vorticity matrix (N, N) of one saved time, by default the last, for `Zeitlin(initial=…)`.

    `path` is an HDF5 or a MATLAB file. `scaling` says whether quflow wrote it before ("old") or after ("new") its
    change of scaling in December 2023. By default the file decides, and a warning says what was assumed where it
    gives no sign. A mean vorticity (l = 0) moves nothing and is left out, with a warning.
    Use `physical_time=True` to go on in quflow's time.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {checks.shown(path)}.")
    if scaling is not None:
        checks.choice("scaling", scaling, _SCALINGS)
    file = Path(path).expanduser()
    array = read_mat(file, MATRICES, ("W0", "W", *_NAMES)).squeeze() if file.suffix.lower() == ".mat" else None
    try:
        if array is None:
            saved = _from_hdf5(file, index, group)
        else:
            checks.whole("index", index, -1, 0)
            saved = _Saved(array)
        X, mean = _matrix(checks.array("its state", saved.state, allow_complex=True), saved.state.dtype)
    except OSError as error:
        raise InputError(f"cannot read {path} as an HDF5 file: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    used, notes = scaling or saved.shown or saved.likely, []
    if not (scaling or saved.shown):
        notes.append(
            f"does not show which of quflow's scalings it has; assumed the {used} one, used {_SCALINGS[used]}. "
            'Say scaling="old" or scaling="new".'
        )
    elif saved.shown not in (None, used):
        notes.append(f"shows quflow's {saved.shown} scaling, but is read in the {used} one as you asked.")
    factor = math.sqrt((len(X) if saved.state.ndim == 2 else 1) / (4 * math.pi)) if used == "old" else 1
    if mean:
        notes.append(f"has a mean vorticity of {factor * mean:.6g}, which moves nothing and is dropped.")
    for note in notes:
        warnings.warn(f"{path} {note}", EnsembleWarning, stacklevel=2)
    return factor * X if used == "old" else X


def _from_hdf5(path: Path, index: int, group: str) -> _Saved:
    with h5py.File(path, "r") as file:
        items = {name: file.get(f"{group.rstrip('/')}/{name}") for name in (*_NAMES, "time", "qtime", "step")}
        arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset) and item.shape}
        name = next((name for name in _NAMES if name in arrays), None)
        if name is None or not len(data := arrays[name]):
            raise InputError(f"it has none of quflow's arrays {', '.join(_NAMES)} in the group {group!r}.")
        if math.prod(data.shape[1:]) > MATRICES.numbers:
            raise InputError(f"its states are above the limit of {checks.MAX_MATRIX:,} rows.")
        if data.dtype.kind not in "iufc":
            raise InputError(f"its array {name} does not hold numbers.")
        index = checks.whole("index", index, -len(data), len(data) - 1) % len(data)
        state = np.asarray(data[index])
        if "time" in arrays and "qtime" in arrays:
            shown = _scaling_of_times(arrays["time"], arrays["qtime"], index, math.isqrt(state.size))
        else:  # QuSimulation, which counts steps and lists its qutypes, came after the change
            shown = "new" if "step" in arrays or "qutypes" in data.parent.attrs else None
        return _Saved(state, shown, "old" if name == "omegar" else "new")  # that name was given up in 2021


def _scaling_of_times(time: h5py.Dataset, qtime: h5py.Dataset, index: int, n: int) -> str | None:
    if n < 2 or time.shape != qtime.shape or any(t.ndim != 1 or t.dtype.kind not in "iuf" for t in (time, qtime)):
        return None
    units = {"old": math.sqrt(16 * math.pi) / n**1.5, "new": 2 / math.sqrt(n * n - 1)}
    # A run may have been continued by a later quflow, so the state's own time counts first.
    for k in (index, index + 1, len(time) - 1):
        if 0 <= k < len(time) and qtime[k]:
            ratio = float(time[k]) / float(qtime[k])
            return next((name for name, unit in units.items() if math.isclose(ratio, unit, rel_tol=1e-3)), None)
    return None


def _matrix(saved: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, float]:
    """The traceless matrix, and the mean vorticity where it is more than rounding."""
    n = math.isqrt(saved.size)
    if n < 2 or saved.shape not in ((n, n), (n * n,)):
        raise InputError(f"a state of the shape {saved.shape} is neither an N×N matrix nor N² coefficients.")
    precision = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0
    rounding = max(1e-10, 100 * precision) * np.abs(saved).max()
    mean = float(np.trace(saved).imag / n if saved.ndim == 2 else saved[0].real)
    mean = mean if abs(mean) > rounding else 0
    if saved.ndim == 2:
        skew = (saved - saved.conj().T) / 2
        if np.abs(saved - skew).max() > rounding:
            raise InputError("its matrix is not skew-Hermitian, so it is no real vorticity.")
        return traceless(skew.astype(complex)), mean
    c = saved[1:]
    if dtype.kind == "c":
        l = harmonics.degrees(n)
        m = np.arange(1, n * n) - l * (l + 1)
        positive = math.sqrt(2) * (-1.0) ** m * c[l * (l + 1) + np.abs(m) - 1]
        c = np.where(m == 0, c.real, np.where(m > 0, positive.real, -positive.imag))
    with blas_threads(1):
        return harmonics.synthesise(math.sqrt(n) * c), mean
