"""Centred sums of powers and products, compiled: NumPy would make eight passes, and two copies of the values."""

from collections.abc import Callable, Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from ...simd.compiler import Compiled, once
from ...simd.flow import Cell, loop
from ...simd.lanes import Value, across, peak
from ...simd.memory import Rows, Span, spans
from ...simd.target import WIDTH

_WIDE = 2 * WIDTH


class Sums(NamedTuple):
    mean: np.ndarray
    products: np.ndarray  # of the deviations from it, between the members of a family
    cubes: np.ndarray
    fourths: np.ndarray
    largest: np.ndarray  # |value|, to a part in a million


def _totals(n: Value, count: int, terms: Callable[[Span], Sequence[Value]]) -> list[Value]:
    """The sums of so many terms over n samples."""
    cells = {width: [Cell(0.0, width) for _ in range(count)] for width in (_WIDE, 1)}
    for i in spans(n, _WIDE):
        for cell, term in zip(cells[i.width], terms(i), strict=True):
            cell.value += term
    return [across(add, wide.value) + rest.value for wide, rest in zip(*cells.values(), strict=True)]


def _member(row: Rows, deviations: Rows, n: Value) -> list[Value]:
    first = row[0]  # is taken off first, so that equal values have a variance of exactly zero
    largest = Cell(0.0, _WIDE)

    def offset(i: Span) -> list[Value]:
        largest.value = peak(largest.value, row[i])
        return [row[i] - first]

    shift = _totals(n, 1, offset)[0] / n

    def powers(i: Span) -> list[Value]:
        deviations[i] = d = (row[i] - first) - shift
        return [d * d * d, (d * d) * (d * d)]

    return [first + shift, *_totals(n, 2, powers), across(peak, largest.value)]


def _kernel(
    values: Rows, families: Value, members: Value, n: Value, room: Rows, own: Rows, products: Rows
) -> None:
    def product(k: Value, l: Value) -> Value:
        return _totals(n, 1, lambda i: [(room + k * n)[i] * (room + l * n)[i]])[0]

    for first in loop(0, families * members, members):
        for k in loop(members):
            for j, total in enumerate(_member(values + (first + k) * n, room + k * n, n)):
                own[j * families * members + first + k] = total
            for l in loop(k + 1):
                products[(first + k) * members + l] = products[(first + l) * members + k] = product(k, l)


@once
def _compiled() -> Compiled:
    return Compiled("the moments", (np.ndarray, int, int, int, *[np.ndarray] * 3), _kernel)


def centred_sums(values: np.ndarray) -> Sums:
    """Of values[family, member, sample]."""
    families, members, n = values.shape
    own, products = np.zeros((4, families, members)), np.zeros((families, members, members))
    if values.size:
        _compiled()(np.ascontiguousarray(values, float), *values.shape, np.empty((members, n)), own, products)
    return Sums(own[0], products, *own[1:])
