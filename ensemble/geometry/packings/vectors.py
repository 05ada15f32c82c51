"""so(3) and su(2) as vectors: the bracket is a cross product, and only P Y P tells them apart."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...simd.flow import Cell, each, when
from ...simd.lanes import Number, Value, known, multiply_add, peak
from ...simd.memory import Rows, Workspace
from .base import FULL, Arithmetic, Packing

_SO3 = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])
_SU2 = -0.5j * np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_WRITTEN_OUT = 8  # vectors


class Vectors(Packing):
    """so(3) through the hat map, or su(2) in the basis −iσₖ/2."""

    @property
    def su2(self) -> bool:
        return self.algebra.family != "so"

    @property
    def size(self) -> int:
        return 3 * self.copies

    @property
    def metric(self) -> float:
        return 0.5 if self.su2 else 2.0

    @property
    def group(self) -> int:
        # An iteration is a chain of dependent operations; a lone vector needs a second to keep the core busy.
        return 16 if self.copies == 1 else 8

    @property
    def lanes(self) -> int:
        return self.group if self.copies == 1 else super().lanes

    @property
    def flops(self) -> int:
        return self.copies * (39 if self.su2 else 26)

    def pack(self, X: np.ndarray) -> np.ndarray:
        if self.su2:
            parts = [
                -(X[..., 0, 1] + X[..., 1, 0]).imag,
                (X[..., 1, 0] - X[..., 0, 1]).real,
                (X[..., 1, 1] - X[..., 0, 0]).imag,
            ]
        else:
            parts = [X[..., 2, 1], X[..., 0, 2], X[..., 1, 0]]
        return np.stack(parts, axis=-1).reshape(len(X), self.size)

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        basis = _SU2 if self.su2 else _SO3
        return (columns.reshape(-1, 3) @ basis.reshape(3, -1)).reshape(len(columns), *self.algebra.shape)

    def arithmetic(self, space: Workspace) -> Arithmetic:
        return CrossProducts(self, space)


def dot(a: Sequence[Number], b: Sequence[Number]) -> Number:
    return multiply_add(a[2], b[2], multiply_add(a[1], b[1], a[0] * b[0]))


def cross(a: Sequence[Number], b: Sequence[Number], start: Sequence[Number] = (-0.0,) * 3) -> list[Number]:
    """start + a × b"""
    return [multiply_add(-a[k - 1], b[k - 2], multiply_add(a[k - 2], b[k - 1], start[k])) for k in range(3)]


class CrossProducts(Arithmetic):
    def __init__(self, packing: Vectors, space: Workspace) -> None:
        super().__init__(packing, space)
        self._su2, self._base = packing.su2, space.reserve(packing.size)  # base = x + P Y P

    @property
    def in_registers(self) -> bool:
        return self.packing.copies <= _WRITTEN_OUT

    def vectors(self) -> Iterator[list[Number]]:
        """The indices of each vector's three components."""
        for copy in each(self.packing.copies, _WRITTEN_OUT):
            yield [3 * copy + k for k in range(3)]

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        for at in self.vectors():
            for k, value in zip(at, cross([a[k] for k in at], [b[k] for k in at]), strict=True):
                out[k] = value

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        change = Cell(0.0, self.space.width)
        for full in [mode == FULL] if known(mode) else [True, False]:
            with when((mode == FULL) == full):
                for at in self.vectors():
                    old = [y[k] for k in at]
                    new = self._improved(at, [x[k] for k in at], old, [p[k] for k in at], full)
                    for k in range(3):
                        y[at[k]], change.value = new[k], peak(change.value, new[k] - old[k])
        return self.space.by_sample(peak, change.value)

    def iterate_at_mean(self, x: Rows, y: Rows, p: Rows, mode: Number, mean: Rows) -> Value:
        change = self.iterate(x, y, p, mode)
        for at in self.vectors():
            for k, value in zip(at, cross(*([rows[k] for k in at] for rows in (p, y, x))), strict=True):
                mean[k] = value
        return change

    def _improved(
        self, at: list[Number], x: list[Value], y: list[Value], p: list[Value], full: bool
    ) -> list[Value]:
        if not full:
            return cross(p, y, [self._base[k] for k in at])
        along, base = dot(p, y), x
        if self._su2:
            stretch = 0.25 * dot(p, p)
            along, base = 0.5 * along, [multiply_add(stretch, y[k], x[k]) for k in range(3)]
        base = [multiply_add(-along, p[k], base[k]) for k in range(3)]
        for k in range(3):
            self._base[at[k]] = base[k]
        return cross(p, y, base)

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        for at in self.vectors():
            for k, turn in zip(at, cross([p[k] for k in at], [y[k] for k in at]), strict=True):
                x[k] += 2.0 * turn
