"""The points' large arrays as regions of the sweep's own."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base import ArrayPart, LargeArray, Region, region_of
from .axes import Axis
from .points import Point
from .unions import Dims, Piece, Pieces, Union, names_for

_CHUNK_BYTES = 2**15, 2**21  # small points share a chunk up to the first; none is larger than the second


class Layout:
    def __init__(self, axes: Sequence[Axis], points: Sequence[Point]) -> None:
        self.pieces = Pieces([axis.dim for axis in axes])
        #: The coordinates of the points that have large arrays, which must be known before any block is.
        self.blanks: dict[Point, Piece] = {}
        found: dict[tuple[str, Dims], set[LargeArray]] = {}
        for point in points:
            if specs := point.study.large_arrays():
                self.blanks[point] = self.pieces.of(point.study.plan(specs).dataset())
            for name, spec in specs.items():
                found.setdefault((name, spec.dims), set()).add(spec)
        self._union, self._names = Union(self.blanks.values()), names_for(found)
        # A dimension without a coordinate has one length in all variables.
        self._lengths = {dim: len(values) for dim, values in self._union.coordinates.items()}
        for spec in (spec for specs in found.values() for spec in specs):
            for dim, length in zip(spec.dims, spec.shape, strict=True):
                self._lengths[dim] = max(length, self._lengths.get(dim, 0))
        self.large_arrays = {self._names[key]: self._joined(axes, specs) for key, specs in found.items()}

    def _joined(self, axes: Sequence[Axis], specs: set[LargeArray]) -> LargeArray:
        dims, dtype = next(iter(specs)).dims, np.result_type(*{spec.dtype for spec in specs})
        shape, extent = [self._lengths[dim] for dim in dims], [len(axis.labels) for axis in axes]
        chunks = [
            max(length if spec.chunks[k] >= spec.shape[k] else spec.chunks[k] for spec in specs)
            for k, length in enumerate(shape)
        ]
        while math.prod(chunks) * dtype.itemsize > _CHUNK_BYTES[1]:
            first = next((k for k in (1, 0) if k < len(chunks) and chunks[k] > 1), None)
            if first is None:
                break
            chunks[first] = -(-chunks[first] // 2)
        for length in reversed(extent):
            chunks.insert(0, max(1, min(length, _CHUNK_BYTES[0] // (math.prod(chunks) * dtype.itemsize))))
        outer, meaning = tuple(axis.dim for axis in axes), min(spec.long_name for spec in specs)
        system = next(iter(specs)).system  # all points have one kind of system
        observable = max(spec.observable for spec in specs)
        return LargeArray(outer + dims, (*extent, *shape), tuple(chunks), dtype.name, meaning, system, observable)

    def views(self, point: Point, arrays: Mapping[str, Any]) -> dict[str, "View"]:
        """The point's own large arrays, within the sweep's."""
        return {name: self.view(point, name, arrays) for name in point.study.large_arrays()}

    def view(self, point: Point, name: str, arrays: Mapping[str, Any]) -> "View":
        spec, places = point.study.large_arrays()[name], self._union.places(self.blanks[point])
        along = [places[d] if d in places else np.arange(n) for d, n in zip(spec.dims, spec.shape, strict=True)]
        return View(arrays, self._names[name, spec.dims], point.index, spec, along)


class View:
    """Reads and writes a point's array by slices. Between its places lie those of other points' coordinates."""

    def __init__(
        self,
        arrays: Mapping[str, Any],
        name: str,
        index: tuple[int, ...],
        spec: LargeArray,
        along: list[np.ndarray],
    ) -> None:
        self._arrays, self._name, self._index, self._spec, self._along = arrays, name, index, spec, along

    def _box(self, region: slice | Region) -> tuple[tuple[int, ...], list[int], tuple[Any, ...] | None]:
        """The corner and shape of a box around the region, and its places there unless it fills the box."""
        spans = region if isinstance(region, tuple) else (region,)
        chosen = [places[span] for places, span in zip(self._along, spans, strict=False)]
        chosen += self._along[len(spans) :]
        corner = [int(places.min()) for places in chosen]
        shape = [int(places.max()) + 1 - start for places, start in zip(chosen, corner, strict=True)]
        within = [places - start for places, start in zip(chosen, corner, strict=True)]
        full = all(np.array_equal(places, np.arange(n)) for places, n in zip(within, shape, strict=True))
        return (*self._index, *corner), shape, None if full else np.ix_(*within)

    def __getitem__(self, region: slice | Region) -> np.ndarray:
        corner, shape, within = self._box(region)
        box = self._arrays[self._name][region_of(corner, [1] * len(self._index) + shape)].reshape(shape)
        box = box if np.dtype(self._spec.dtype).kind == "c" else box.real
        return np.ascontiguousarray(box if within is None else box[within])

    def __setitem__(self, region: slice | Region, values: ArrayLike) -> None:
        name, corner, box = self.placed(region, values)
        self._arrays[name][region_of(corner, box.shape)] = box

    def placed(self, region: slice | Region, values: ArrayLike) -> ArrayPart:
        corner, shape, within = self._box(region)
        box = np.full(shape, np.nan, self._spec.dtype)
        box[... if within is None else within] = values
        return ArrayPart(self._name, corner, box.reshape([1] * len(self._index) + shape))

    def chunks(self) -> Iterator[Region]:
        spec = self._spec
        for place in np.ndindex(*(-(-n // chunk) for n, chunk in zip(spec.shape, spec.chunks, strict=True))):
            yield region_of(np.multiply(place, spec.chunks), spec.chunks)
