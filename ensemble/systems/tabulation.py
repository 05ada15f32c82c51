"""The entries of a linear map that is known only as a function, from few calls if it is sparse."""

from collections.abc import Callable

import numpy as np

from ..validation.functions import generic

#: From columns [batch, size] to their images.
Map = Callable[[np.ndarray], np.ndarray]
#: Rows, columns and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
_BATCH = 256
_SPARSE = 100  # entries in a row, on average


def entries(apply: Map, size: int) -> Entries:
    """Column by column, without what is mere rounding beside the largest entry of each 256 columns."""
    rows, columns, values = (_sparse(apply, size) if size > 32 else None) or tried(apply, size, np.arange(size))
    largest = np.zeros(size // _BATCH + 1)
    np.maximum.at(largest, columns // _BATCH, np.abs(values))
    kept = np.flatnonzero(np.abs(values) > 1e-16 * largest[columns // _BATCH])
    kept = kept[np.argsort(columns[kept], kind="stable")]
    return rows[kept], columns[kept], values[kept]


def tried(apply: Map, size: int, columns: np.ndarray) -> Entries:
    """Those of some columns, each tried on its own. The images may have any length."""
    found = [(columns[:0], columns[:0], np.zeros(0))]
    for start in range(0, len(columns), _BATCH):
        some = columns[start : start + _BATCH]
        images = apply((some[:, None] == np.arange(size)).astype(float))
        k, rows = np.nonzero(images)
        found.append((rows, some[k], images[k, rows]))
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, values


def _sparse(apply: Map, size: int) -> Entries | None:
    """Halve the ranges of columns on which each row depends. Ranges that share no row are tried in one call."""
    mixture = 2 + generic(2, size)
    touched = apply(mixture).any(axis=0)
    rows: np.ndarray = np.flatnonzero(touched)
    # A symmetric map reads only the numbers that it writes, and that of one noise often has few.
    if len(rows) <= 32 and not apply(mixture * ~touched).any():
        return tried(apply, size, rows)
    if size <= _BATCH:
        return None
    ranges: np.ndarray = np.zeros_like(rows)
    for level in reversed(range((size - 1).bit_length())):
        rows, ranges = np.repeat(rows, 2), (2 * ranges[:, None] + [0, 1]).ravel()
        rows, ranges = rows[ranges << level < size], ranges[ranges << level < size]
        if not 0 < len(rows) <= _SPARSE * size:
            return None
        colours = _colours(rows, ranges, size)
        if colours.max() >= _BATCH:
            return None
        chosen = colours[np.arange(size) >> level] == np.arange(colours.max() + 1)[:, None]
        images = apply(chosen * (mixture[0] if level else 1.0))
        values = images[colours[ranges], rows]
        if np.count_nonzero(values) != np.count_nonzero(images):  # rounding has hidden an entry
            return None
        rows, ranges, values = rows[values != 0], ranges[values != 0], values[values != 0]
    return rows, ranges, values


def _colours(rows: np.ndarray, ranges: np.ndarray, size: int) -> np.ndarray:
    """For each range the first colour that none of its rows has yet, or −1 if it has no rows."""
    colours, taken, order = np.full(size, -1), [0] * size, np.argsort(ranges)
    names, starts = np.unique(ranges[order], return_index=True)
    for name, part in zip(names, np.split(rows[order], starts[1:]), strict=True):
        own, used = part.tolist(), 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        colours[name] = bit.bit_length() - 1
        for row in own:
            taken[row] |= bit
    return colours
