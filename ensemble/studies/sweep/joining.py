"""The points' small variables and their notes, joined into one Dataset."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..variables import variable
from .axes import Axis
from .points import Point
from .unions import Dims, Form, Piece, Union, names_for

FAILED = "failed"
_PLACES_NAMED, _NOTES_OF_A_KIND = 4, 20

_Entry = tuple[tuple[int, ...], dict[str, np.ndarray], np.ndarray, bool]  # index, places, values, if they count


def joined(axes: Sequence[Axis], pieces: Mapping[Point, Piece], absent: Mapping[Point, str | None]) -> xr.Dataset:
    """`absent` are the points that lend their coordinates alone, with the cause if they have failed."""
    outer, extent = tuple(axis.dim for axis in axes), tuple(len(axis.labels) for axis in axes)
    union = Union(pieces.values())
    found: dict[tuple[str, Dims], tuple[Form, list[_Entry]]] = {}
    for point, piece in pieces.items():
        places = union.places(piece)
        for form, values in zip(piece.forms, piece.values, strict=True):
            entry = (point.index, places, values, form.is_coordinate or point not in absent)
            found.setdefault(form[:2], (form, []))[1].append(entry)

    coordinates = {axis.dim: variable(axis.dim, axis.coordinate, axis.key) for axis in axes}
    variables, names = dict[str, xr.Variable](), names_for(found)
    for key, (form, entries) in found.items():
        if form.dims == (form.name,):
            coordinates[form.name] = xr.Variable(form.name, union.coordinates[form.name], dict(form.attrs))
            continue
        shape = union.shape(form.dims, {entry[2].shape for entry in entries})
        if form.is_coordinate and (common := _common(form.dims, shape, entries)) is not None:
            coordinates[names[key]] = xr.Variable(form.dims, common, dict(form.attrs))
        else:
            made = xr.Variable(outer + form.dims, _filled(form.dims, extent, shape, entries), dict(form.attrs))
            (coordinates if form.is_coordinate else variables)[names[key]] = made

    failed = np.zeros(extent, bool)
    for point, cause in absent.items():
        failed[point.index] = cause is not None
    variables[FAILED] = variable(outer, failed, "the point's run failed, and its values are NaN")
    present = {point: piece.attrs for point, piece in pieces.items() if point not in absent}
    return xr.Dataset(variables, coordinates, _attributes(present, absent))


def _where(dims: Dims, places: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.ix_(*(places.get(dim, np.arange(length)) for dim, length in zip(dims, shape, strict=True)))


def _filled(dims: Dims, extent: tuple[int, ...], shape: tuple[int, ...], entries: list[_Entry]) -> np.ndarray:
    """Counts and flags become floats if there are gaps, except a flag of the whole point, which is then false."""
    dtype = np.result_type(*{values.dtype for _, _, values, _ in entries})
    gaps = sum(values.size for _, _, values, counts in entries if counts) < np.prod(extent + shape)
    if dtype.kind in "fc" or (gaps and dtype.kind in ("iub" if dims else "iu")):
        array = np.full(extent + shape, np.nan, np.result_type(dtype, float))
    else:
        array = np.zeros(extent + shape, dtype)
    wheres: dict[tuple[object, ...], tuple[np.ndarray, ...]] = {}
    for index, places, values, counts in entries:
        if counts:
            if (alike := (values.shape, *(id(places.get(dim)) for dim in dims))) not in wheres:
                wheres[alike] = _where(dims, places, values.shape)
            array[index + wheres[alike]] = values
    return array


def _common(dims: Dims, shape: tuple[int, ...], entries: list[_Entry]) -> np.ndarray | None:
    """A further coordinate, such as `level` along h, if the points agree on it and together give all of it."""
    array = np.zeros(shape, np.result_type(*{values.dtype for _, _, values, _ in entries}))
    known = np.zeros(shape, bool)
    for _, places, values, _ in entries:
        where = _where(dims, places, values.shape)
        if (known[where] & (array[where] != values)).any():
            return None
        array[where], known[where] = values, True
    return array if known.all() else None


def _attributes(present: Mapping[Point, dict], absent: Mapping[Point, str | None]) -> dict[str, object]:
    """Those that all points share, and their notes with the places where each holds."""
    shared = dict(next(iter(present.values()), {}))
    places: dict[str, list[str]] = {}
    for point, attrs in present.items():
        shared = {name: value for name, value in shared.items() if attrs.get(name) == value}
        for note in attrs["notes"]:
            places.setdefault(note, []).append(point.place)
    failures = sorted((point.index, point.place, cause) for point, cause in absent.items() if cause is not None)
    notes = [f"Failed at {place}: {cause}" for _, place, cause in failures]
    for note, where in places.items():
        more = [f"and {len(where) - _PLACES_NAMED:,} more"] if len(where) > _PLACES_NAMED else []
        notes.append(f"{note} At {'; '.join(where[:_PLACES_NAMED] + more)}.")
    done = sum(attrs.get("samples_done", 0) for attrs in present.values())
    return shared | {"samples_done": done, "notes": _shortened(notes)}


def _shortened(notes: list[str]) -> list[str]:
    """Notes are of a kind if they open with the same word."""
    counts: Counter[str] = Counter()
    kept, last = [], {}
    for note in notes:
        counts[word := note.split()[0]] += 1
        if counts[word] <= _NOTES_OF_A_KIND:
            kept.append(note)
        else:
            last[word] = FAILED.capitalize() if word == FAILED.capitalize() else note.partition(":")[0]
    return kept + [
        f"{opening}: {counts[word] - _NOTES_OF_A_KIND:,} more notes like these are left out. "
        "The result's variables tell of every point."
        for word, opening in last.items()
    ]
