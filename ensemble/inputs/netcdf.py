"""netCDF files, and the rules of netCDF and CF for packed and missing values."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import EnsembleWarning, InputError
from ..validation import checks

SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_OTHER_FORMATS = {  # by their first bytes
    b"CDF\x05": "is in netCDF's CDF-5 format (64-bit data). Convert it: nccopy -k nc4 old.nc new.nc",
    b"PK\x03\x04": "is a zip archive. Unpack it, and give the netCDF file inside",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first",
    b"BZh": "is compressed with bzip2. Unpack it first",
    b"GRIB": "is a GRIB file. Convert it: cdo -f nc4 copy old.grib new.nc",
    b"\x0e\x03\x13\x01": "is an HDF4 file. Convert it to netCDF-4",
    b"<": "is a web page or XML, as a failed download leaves. Download it again",
    b"version https://git-lfs": "only points to a file in Git LFS. Fetch that: git lfs pull",
}
# What netCDF puts in the cells that were never written. Bytes have no such value.
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63, "u8": 2**64 - 2}
_FLOAT_FILL = 9.969209968386869e36
_CODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


@contextlib.contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """The file's variables, unread. Refusals within name the file."""
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    try:
        with path.open("rb") as file:
            start = file.read(32)
        for mark, fault in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise InputError(f"it {fault}.")
        engine = "scipy" if start.startswith(b"CDF") else "h5netcdf"
        with xr.open_dataset(path.absolute(), engine=engine, decode_times=False, decode_timedelta=False) as data:
            yield data
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise InputError(f"cannot read {path} as a netCDF file: {error}") from None


def is_computed(field: xr.DataArray) -> bool:
    """Whether it was computed from a file's variable, and so may have attributes that no longer hold.

    xarray's arithmetic keeps the attributes. It drops the field's `encoding`, but not that of its coordinates.
    """
    return "dtype" not in field.encoding and any("dtype" in axis.encoding for axis in field.coords.values())


def complete_values(field: xr.DataArray) -> np.ndarray:
    """The field's values, unpacked. It is refused if any is missing."""
    if _CODING & field.attrs.keys():  # opened without decoding
        coded = xr.Dataset({"field": field.variable})
        field = xr.decode_cf(coded, decode_times=False, decode_timedelta=False, decode_coords=False)["field"]
    values = field.values
    if values.dtype.kind not in "iuf":
        return values
    stored = _as_stored(values, field)
    _require_none(np.isnan(values), "")
    _require_none(_is_default_fill(stored, field), " They hold netCDF's default fill value.")
    outside, rule = _outside_valid_range(values, stored, field)
    if not is_computed(field):
        _require_none(outside, f" They lie outside its {rule}.")
    elif 0 < outside.mean() < 0.5:  # with more outside, it is the unit that has changed
        message = (
            f"{outside.sum():,} of the field's values lie outside its {rule}, and may stand for missing ones. "
            "They are taken as data. Remove that attribute if it no longer holds."
        )
        warnings.warn(message, EnsembleWarning, stacklevel=5)
    return values


def _require_none(missing: np.ndarray, cause: str) -> None:
    if count := np.count_nonzero(missing):
        raise InputError(f"the field lacks {count:,} values, and must be known on the whole sphere.{cause}")


def _stored_type(field: xr.DataArray) -> np.dtype:
    return np.dtype(field.encoding.get("dtype", field.dtype))


def _as_stored(values: np.ndarray, field: xr.DataArray) -> np.ndarray:
    """The numbers in the file, before xarray unpacked them. Fill values and valid ranges refer to these."""
    scale, offset = field.encoding.get("scale_factor", 1), field.encoding.get("add_offset", 0)
    if scale == 0:  # a constant field
        return values
    stored = (values.astype(float) - offset) / scale
    return stored if _stored_type(field).kind == "f" else stored.round()


def _is_default_fill(stored: np.ndarray, field: xr.DataArray) -> np.ndarray:
    dtype = _stored_type(field)
    has_own = field.encoding.get("_FillValue") is not None or "_Unsigned" in field.encoding
    if dtype.kind == "f":  # xarray saves an unnoticed default under a _FillValue of NaN
        return np.abs(stored - _FLOAT_FILL) < 1e-6 * _FLOAT_FILL
    fill = np.nan if has_own else float(_DEFAULT_FILL.get(dtype.str[1:], np.nan))
    return np.abs(stored - fill) <= _rounding(field) * abs(fill)


def _rounding(field: xr.DataArray) -> float:
    """How exactly `_as_stored` knows the file's numbers. xarray may unpack long integers in single precision."""
    return 1e-6 if _stored_type(field).kind == "f" or field.dtype.str[1:] == "f4" else 0


def _outside_valid_range(values: np.ndarray, stored: np.ndarray, field: xr.DataArray) -> tuple[np.ndarray, str]:
    """Where the values lie outside, and the attributes that say so."""
    dtype, outside, broken = _stored_type(field), np.zeros(values.shape, bool), []
    for key, signs in {"valid_range": (-1, 1), "valid_min": (-1,), "valid_max": (1,)}.items():
        bounds = np.ravel(field.attrs.get(key, []))
        if len(bounds) != len(signs) or bounds.dtype.kind not in "iuf":
            continue
        compared, rounding = stored, _rounding(field)
        if bounds.dtype.kind == "f" and dtype.kind != "f":  # NCEP's files give the range of the unpacked values
            compared, rounding = values, 1e-6
        elif bounds.dtype.kind == "i" and str(field.encoding.get("_Unsigned")).lower() == "true":
            bounds = bounds.astype(f"u{dtype.itemsize}")
        for sign, bound in zip(signs, bounds.tolist(), strict=True):
            if (beyond := sign * (compared - float(bound)) > rounding * abs(bound)).any():
                outside |= beyond
                broken.append(f"{key} = {checks.shown(bounds.squeeze())}")
    return outside, " and ".join(dict.fromkeys(broken))
