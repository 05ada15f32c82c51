"""so(3) and su(2) as vectors: the bracket is a cross product, and only P Y P tells them apart."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from operator import mul

import numpy as np

from ...simd.flow import Cell, each, loop, when
from ...simd.lanes import (
    WORD,
    Number,
    Value,
    across,
    convert,
    every,
    known,
    maximum,
    multiply_add,
    peak,
    sqrt,
    where,
)
from ...simd.memory import Rows, Workspace
from .base import FULL, Arithmetic, Packing, Turn, dither_of

_SO3 = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])
_SU2 = -0.5j * np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_WRITTEN_OUT = 8  # vectors
_PIECE = 0.5  # the largest angle of one turn by Rodrigues's formula; a larger one is made in pieces
_TERMS = 8  # of each series in that formula. At that angle the next would be below `NEGLIGIBLE`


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


class Rodrigues:
    """The turns of a step: x + a z × x + b z × (z × x), where z = τω, and a and b are series in |z|²."""

    def __init__(self, number: Value, failed: Value) -> None:
        self._dither, self._failed = dither_of(number), failed
        powers = itertools.accumulate([1.0 / self._dither] * (2 * _TERMS), mul)
        self._terms = [power / float((-1) ** (k // 2) * math.factorial(k + 1)) for k, power in enumerate(powers)]

    def turned(self, x: Sequence[Value], omega: Sequence[Value]) -> list[Value]:
        """x turned about ω by the angle |ω|."""
        z, reach = [self._dither * part for part in omega], _PIECE * self._dither
        q, result = dot(z, z), [Cell(part) for part in x]
        small = every(q <= reach * reach)
        with when(small, likely=True):
            self._turn(result, z, q)
        with when(~small, likely=False):
            pieces = convert(sqrt(across(maximum, where(self._failed, 0.0, q))) / reach, WORD) + 1
            piece = [part / pieces for part in z]
            for _ in loop(pieces):
                self._turn(result, piece, dot(piece, piece))
        return [cell.value for cell in result]

    def _turn(self, x: list[Cell], z: Sequence[Value], q: Value) -> None:
        def series(terms: list[Value]) -> Value:
            return functools.reduce(lambda total, term: multiply_add(total, q, term), reversed(terms))

        a, b, u = series(self._terms[::2]), series(self._terms[1::2]), cross(z, [cell.value for cell in x])
        for cell, first, second in zip(x, u, cross(z, u), strict=True):
            cell.value += multiply_add(a, first, b * second)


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

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        rodrigues = Rodrigues(number, failed)

        def turn(out: Rows, x: Rows) -> None:
            for at in loop(0, self.packing.size, 3):
                new = rodrigues.turned([x[at + k] for k in range(3)], [omega[at + k] for k in range(3)])
                for k in range(3):
                    out[at + k] = new[k]

        return turn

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
