"""Interacting spins, as rows of three vectors. The lanes of a row are samples of one site, or eight sites.

For a given p the midpoint equation on su(2) is linear, and with q = |p|²/4 its solution is

    y = ((1 − q) x + p × x + ½ (p·x) p) / (1 + q)².

So iterations have only the weak dependence of p on y left to settle. They work in place, a few rows at a time.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ...simd.flow import Cell, loop
from ...simd.lanes import Number, Value, convert, join, minimum, peak
from ...simd.memory import Rows, Workspace, stack
from ..algebras import Algebra
from .base import FULL, LAZY, Arithmetic, Turn
from .vectors import Rodrigues, Vectors, cross, dot

#: From so many spins on, sites are the lanes.
SITES_FROM = 64
_TILE = 4  # rows


class SpinRows(Vectors):
    """One site to a row, with samples in the lanes."""

    sites: ClassVar[int] = 1  # in a row

    @property
    def rows(self) -> int:
        return -(-self.copies // self.sites)

    @property
    def size(self) -> int:
        return 3 * self.rows * self.sites

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """values[batch, site, k] as [batch, row, k, lane], with zeros for the sites that only fill up."""
        filled = np.zeros((len(values), self.sites * self.rows, values.shape[2]))
        filled[:, : self.copies] = values
        return filled.reshape(len(values), self.sites, self.rows, values.shape[2]).transpose(0, 2, 3, 1)

    def columns(self, spins: np.ndarray) -> np.ndarray:
        return self.arrange(spins).reshape(len(spins), self.size)

    def spins(self, columns: np.ndarray) -> np.ndarray:
        by_site = columns.reshape(len(columns), self.rows, 3, self.sites).transpose(0, 3, 1, 2)
        return np.ascontiguousarray(by_site.reshape(len(columns), self.size // 3, 3)[:, : self.copies])

    def pack(self, X: np.ndarray) -> np.ndarray:
        return self.columns(Vectors(self.algebra).pack(X).reshape(len(X), self.copies, 3))

    def unpack(self, columns: np.ndarray) -> np.ndarray:
        return super().unpack(self.spins(columns))

    def arithmetic(self, space: Workspace) -> Arithmetic:
        return RowArithmetic(self, space)


class SiteLanes(SpinRows):
    """Site s is in row s mod rows, and in lane s div rows: eight on every processor.

    The sites of a row then lie far apart, and on a lattice their neighbours mostly make up whole rows too.
    """

    sites = 8

    @property
    def group(self) -> int:
        return 1


def spin_packing(spins: int) -> SpinRows:
    return (SiteLanes if spins >= SITES_FROM else SpinRows)(Algebra("su", 2, spins))


class RowArithmetic(Arithmetic):
    """Its iterations evaluate Ψ/2 themselves, through `half_psi(y, row)`, which the system's field must set."""

    opening = (LAZY,) * 3  # a lazy iteration is a whole one that does not keep p
    packing: SpinRows
    half_psi: Callable[[Rows, Number], list[Value]]

    @property
    def width(self) -> int:
        return self.space.lanes * self.packing.sites

    def read(self, state: Rows, row: Number) -> list[Value]:
        return [state.view(self.width)[3 * row + k] for k in range(3)]

    def write(self, state: Rows, row: Number, vector: list[Value]) -> None:
        for k in range(3):
            state.view(self.width)[3 * row + k] = vector[k]

    def gather(self, by_site: Rows, row: Number) -> list[Value]:
        """A row from numbers in the order [site, component]. Sites that only fill up repeat the last one."""
        rows, last = self.packing.rows, self.packing.copies - 1
        sites = [row + first for first in range(0, rows * self.packing.sites, rows)]
        sites = [minimum(site, last) if (lane + 1) * rows > last + 1 else site for lane, site in enumerate(sites)]
        return [join([by_site[3 * site + k] for site in sites]) for k in range(3)]

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        for row in loop(self.packing.rows):
            self.write(out, row, cross(self.read(a, row), self.read(b, row)))

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        rodrigues = Rodrigues(number, failed)

        def turn(out: Rows, x: Rows) -> None:
            for row in loop(self.packing.rows):
                self.write(out, row, rodrigues.turned(self.read(x, row), self.read(omega, row)))

        return turn

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        return self._iterate(x, y, p, mode, None)

    def iterate_at_mean(self, x: Rows, y: Rows, p: Rows, mode: Number, mean: Rows) -> Value:
        return self._iterate(x, y, p, mode, mean)

    def _iterate(self, x: Rows, y: Rows, p: Rows, mode: Number, mean: Rows | None) -> Value:
        # In two stages of several rows each: one row's whole chain is too long for the next to overlap it.
        change, rows, held = Cell(0.0, self.width), self.packing.rows, stack(3 * _TILE, self.width)
        for first in loop(0, rows, _TILE):
            count = minimum(_TILE, rows - first)
            tile = held.otherwise(convert(mode == FULL), p.view(self.width) + 3 * first)  # `finish` needs the last
            for k in loop(count):
                self.write(tile, k, self.half_psi(mean or y, first + k))
            for k in loop(count):
                new = _solved(self.read(x, first + k), self.read(tile, k))
                for after, before in zip(new, self.read(y, first + k), strict=True):
                    change.value = peak(change.value, after - before)
                self.write(y, first + k, new)
                if mean:
                    self.write(mean, first + k, cross(self.read(tile, k), new, self.read(x, first + k)))
        return self.space.by_sample(peak, change.value)

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        for row in loop(self.packing.rows):
            turn = cross(self.read(p, row), self.read(y, row))
            self.write(x, row, [old + 2.0 * part for old, part in zip(self.read(x, row), turn, strict=True)])


def _solved(x: list[Value], p: list[Value]) -> list[Value]:
    """As x plus a correction, so that rounding stays within the last bit."""
    q, along = 0.25 * dot(p, p), 0.5 * dot(p, x)
    shrink, scale = q * (3.0 + q), 1.0 / ((1.0 + q) * (1.0 + q))
    correction = cross(p, x, [along * p[k] - shrink * x[k] for k in range(3)])
    return [x[k] + scale * correction[k] for k in range(3)]
