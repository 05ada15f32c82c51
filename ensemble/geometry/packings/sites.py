"""Interacting spins, as rows of three vectors. The lanes of a row are samples of one site, or eight sites.

For a given p the midpoint equation on su(2) is linear, and with q = |p|²/4 its solution is

    y = ((1 − q) x + p × x + ½ (p·x) p) / (1 + q)².

So iterations have only the weak dependence of p on y left to settle. They work in place, and take the rows like
the squares of a chessboard, colour by colour: each then sees neighbours that are half an iteration newer.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ...simd.flow import Cell, loop, when
from ...simd.lanes import Number, Value, join, minimum, peak
from ...simd.memory import Rows, Span, Workspace
from ...simd.transposes import turned
from ..algebras import Algebra
from .base import FULL, LAZY, Arithmetic, Turn
from .vectors import Rodrigues, Vectors, cross, dot

#: From so many spins on, sites are the lanes.
SITES_FROM = 64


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


class RowField(NamedTuple):
    """What iterations need of the system."""

    #: (y, row) gives vectors b and a with Ψ/2 = b + a × y, which depend little on that row of y.
    parts: Callable[[Rows, Number], tuple[list[Value], list[Value]]]
    kick: Callable[[Number], list[Number]]  # the part of a row's Ψ/2 that the noise gives
    order: Rows  # the rows, colour by colour


class RowArithmetic(Arithmetic):
    """Its iterations evaluate Ψ/2 themselves, through the `field`, which the system must set."""

    opening = (LAZY,) * 2  # a lazy iteration is a whole one that keeps nothing for `finish`
    packing: SpinRows
    field: RowField

    @property
    def width(self) -> int:
        return self.space.lanes * self.packing.sites

    def read(self, state: Rows, row: Number) -> list[Value]:
        return [state.view(self.width)[3 * row + k] for k in range(3)]

    def write(self, state: Rows, row: Number, vector: list[Value]) -> None:
        for k in range(3):
            state.view(self.width)[3 * row + k] = vector[k]

    def arrange(self, state: Rows, by_site: Rows, factor: Number) -> None:
        """state = factor · by_site[site, component]. Sites that only fill up repeat the last one."""
        rows, lanes, last = self.packing.rows, self.packing.sites, self.packing.copies - 1
        # Rows without such sites are a plain transpose, which is taken a square at a time.
        plain = max(0, last + 1 - (lanes - 1) * rows) // lanes * lanes if lanes > 1 else 0
        for first in loop(0, 3 * plain, lanes) if plain else ():
            square = turned([by_site[Span(first + 3 * rows * lane, lanes)] for lane in range(lanes)])
            for k, numbers in enumerate(square):
                state.view(self.width)[first + k] = factor * numbers
        for row in loop(plain, rows):
            sites = [minimum(row + lane * rows, last) for lane in range(lanes)]
            self.write(state, row, [factor * join([by_site[3 * site + k] for site in sites]) for k in range(3)])

    def bracket(self, out: Rows, a: Rows, b: Rows) -> None:
        for row in loop(self.packing.rows):
            self.write(out, row, cross(self.read(a, row), self.read(b, row)))

    def turning(self, omega: Rows, number: Value, failed: Value) -> Turn:
        rodrigues = Rodrigues(number, failed)

        def turn(out: Rows, x: Rows) -> None:
            for row in loop(self.packing.rows):
                self.write(out, row, rodrigues.turned(self.read(x, row), self.read(omega, row)))

        return turn

    def guess(self, y: Rows, x: Rows) -> None:
        """The noise makes most of a small step, and is known beforehand."""
        for row in loop(self.packing.rows):
            start = self.read(x, row)
            self.write(y, row, cross(self.field.kick(row), start, start))

    def iterate(self, x: Rows, y: Rows, p: Rows, mode: Number) -> Value:
        return self._iterate(x, y, p, mode, at_mean=False)

    def iterate_at_mean(self, x: Rows, y: Rows, p: Rows, mode: Number, mean: Rows) -> Value:
        return self._iterate(x, mean, p, mode, at_mean=True)

    def _iterate(self, x: Rows, point: Rows, commutator: Rows, mode: Number, at_mean: bool) -> Value:
        """Renews the `point` at which Ψ is taken, and returns its change. A FULL iteration also writes p × y.

        As a spin moves by δ, damping and torque move its own p by a × δ, and so the spin by (a × δ) × y. Adding
        that at once leaves only the neighbours to wait for. It holds for a small p, and is faded out as p grows.
        """
        change = Cell(0.0, self.width)

        def evaluate(row: Value, _: list[Value]) -> list[Value]:
            rest, axis = self.field.parts(point, row)
            return cross(axis, self.read(point, row), rest) + axis

        def solve(row: Value, given: list[Value]) -> list[Value]:
            start, p, axis = self.read(x, row), given[:3], given[3:]
            y, scale = _solved(start, p)
            with when(mode == FULL):
                self.write(commutator, row, cross(p, y))
            return (cross(p, y, start) if at_mean else y) + [scale * part for part in axis]

        def correct(row: Value, given: list[Value]) -> list[Value]:
            new, axis = given[:3], given[3:]
            delta = [after - before for after, before in zip(new, self.read(point, row), strict=True)]
            change.value = peak(change.value, peak(peak(abs(delta[0]), delta[1]), delta[2]))
            # A lone spin gains nothing: its time is that of this chain of operations, and nothing overlaps it.
            self.write(point, row, cross(cross(axis, delta), new, new) if self.packing.rows > 1 else new)
            return []

        if self.packing.sites > 1:
            self._staggered([evaluate, solve, correct])
        else:  # among few spins, each needs the newest values of those just before it
            for count in loop(self.packing.rows):
                row = self.field.order[count]
                correct(row, solve(row, evaluate(row, [])))
        return self.space.by_sample(peak, change.value)

    def _staggered(self, stages: list[Callable[[Value, list[Value]], list[Value]]]) -> None:
        """Each row goes through the stages, which hand on two vectors. A stage is one row behind the one before.

        One row's whole chain of operations is too long for the processor to overlap it with the next row's.
        """
        handed = [[Cell(0.0, self.width) for _ in range(6)] for _ in stages] + [[]]
        for count in loop(self.packing.rows + len(stages) - 1):
            for lag, stage in reversed(list(enumerate(stages))):
                with when((count >= lag) & (count < self.packing.rows + lag)):
                    results = stage(self.field.order[count - lag], [cell.value for cell in handed[lag]])
                    for cell, result in zip(handed[lag + 1], results, strict=True):
                        cell.value = result

    def finish(self, x: Rows, y: Rows, p: Rows, number: Value) -> None:
        for k in self.space.entries(self.packing.size):
            x[k] += 2.0 * p[k]  # which holds p × y


def _solved(x: list[Value], p: list[Value]) -> tuple[list[Value], Value]:
    """y, as x plus a correction, so that rounding stays within the last bit; and 1/(1 + q)²."""
    q, along = 0.25 * dot(p, p), 0.5 * dot(p, x)
    shrink, scale = q * (3.0 + q), 1.0 / ((1.0 + q) * (1.0 + q))
    correction = cross(p, x, [along * p[k] - shrink * x[k] for k in range(3)])
    return [x[k] + scale * correction[k] for k in range(3)], scale
