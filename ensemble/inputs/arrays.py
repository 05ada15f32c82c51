"""Arrays from NumPy's and MATLAB's binary files. Their shapes are checked before their numbers are read."""

import tokenize
import zlib
from pathlib import Path

import numpy as np

from ..errors import InputError
from .limits import Limit

_MATLAB_NUMBERS = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


def read_npy(path: Path, limit: Limit) -> np.ndarray:
    npy = np.lib.format
    try:
        with path.open("rb") as file:
            read_header = (
                npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            )
            shape, _, dtype = read_header(file)
            if dtype.kind not in "iufc":
                raise ValueError(f"it holds {dtype}")
            limit.require_shape(path, shape)
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, EOFError, MemoryError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise InputError(
            f"{path} is not a .npy file of plain numbers ({error}). Save it with numpy.save."
        ) from None


def read_mat(path: Path, limit: Limit, usual: tuple[str, ...] = ()) -> np.ndarray:
    """The array under one of the `usual` names, or else the only one that is more than a single number."""
    import h5py
    from scipy.io import matlab

    def chosen(shapes: dict[str, tuple[int, ...]]) -> str:
        names = [name for name in usual if name in shapes][:1] or [k for k in shapes if max(shapes[k]) > 1]
        if len(names) != 1:
            raise InputError(f"{path} must hold one array of numbers, but has {', '.join(names) or 'none'}.")
        limit.require_shape(path, shapes[names[0]])
        return names[0]

    try:
        if h5py.is_hdf5(path):  # MATLAB's -v7.3, which has the axes reversed
            with h5py.File(path, "r") as file:
                arrays = {k: v for k, v in file.items() if isinstance(v, h5py.Dataset) and v.shape}
                saved = arrays[chosen({name: array.shape[::-1] for name, array in arrays.items()})][...].T
            return saved["real"] + 1j * saved["imag"] if saved.dtype.names else saved
        with path.open("rb") as stream:
            name = chosen({k: shape for k, shape, kind in matlab.whosmat(stream) if kind in _MATLAB_NUMBERS})
            return matlab.loadmat(stream, variable_names=[name])[name]
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        NotImplementedError,
        zlib.error,
        matlab.MatReadError,
    ) as error:
        raise InputError(f"cannot read {path} as a MATLAB file: {error}") from None
