"""Results that xarray has written elsewhere, with `to_netcdf` or `to_zarr`."""

import json
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from zarr.storage import LocalStore

from ..errors import InputError
from . import layout

#: These decode to numbers or text. zarr would load whichever codec a file names, pickle among them.
_HARMLESS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32"),
    *("bitround", "bytes", "delta", "sharding_indexed", "shuffle", "transpose", "vlen-utf8"),
}
_CODEC_FIELDS = ("codecs", "compressor", "filters", "index_codecs")


def is_copy(path: Path) -> bool:
    try:
        if (path / layout.JOURNAL).exists() or "format" in layout.read_json(path / ".zmetadata"):
            return False
        return path.is_file() or (path / "zarr.json").exists() or (path / ".zgroup").exists()
    except OSError:
        return False


def open_copy(path: Path) -> xr.Dataset:
    try:
        copy = _open_netcdf(path) if path.is_file() else _open_zarr(path)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(
            f"{path} is not a store, nor a result that xarray wrote with to_netcdf or to_zarr ({error})."
        ) from None
    if copy.attrs.get("format") != layout.FORMAT or not {"kind", "study"} <= copy.attrs.keys():
        copy.close()
        raise InputError(
            f"{path} is not a store of lie-poisson-ensemble, nor a copy of a result with its attributes."
        )
    layout.require_known_version(path, copy.attrs.get("format_version"), layout.FORMAT_VERSION)
    return copy


def _open_netcdf(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        is_netcdf_3 = file.read(3) == b"CDF"
    return xr.open_dataset(path, engine="scipy" if is_netcdf_3 else "h5netcdf")


def _open_zarr(path: Path) -> xr.Dataset:
    for name in ("zarr.json", ".zarray"):
        for file in (*path.glob(name), *path.glob(f"*/{name}")):
            if strange := set(_codecs(json.loads(file.read_bytes()))) - _HARMLESS:
                raise ValueError(f"it names the codec {min(strange)}, which is not read")
    return xr.open_zarr(LocalStore(path, read_only=True), chunks=None, consolidated=False)


def _codecs(node: object, field: str = "") -> Iterator[str]:
    """The names of the codecs anywhere in zarr metadata."""
    if isinstance(node, list):
        for item in node:
            yield from _codecs(item, field)
    elif isinstance(node, dict):
        if field in _CODEC_FIELDS:
            yield from (str(node[key]).removeprefix("numcodecs.") for key in ("id", "name") if key in node)
        for key, item in node.items():
            if key != "attributes":
                yield from _codecs(item, key)
    elif isinstance(node, str) and field in _CODEC_FIELDS:
        yield node
