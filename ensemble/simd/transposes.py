"""Entrywise work on a matrix and a transpose. A single large matrix is turned tile by tile in registers."""

from collections.abc import Callable, Iterator

from .flow import loop, subroutine
from .lanes import Number, Value, minimum, shuffle
from .memory import Rows, Span
from .target import WIDTH


def turned(rows: list[Value]) -> list[Value]:
    """The transpose of a square tile."""
    width = len(rows)
    for bit in (1, 2, 4)[: width.bit_length() - 1]:  # swap this bit of the row with that of the column
        low = [width + j - bit if j & bit else j for j in range(width)]
        rows = [shuffle(rows[i & ~bit], rows[i | bit], [j + (i & bit) for j in low]) for i in range(width)]
    return rows


def with_transpose(n: int, matrix: Rows) -> Iterator[tuple[Number, Value]]:
    """The index of each entry (i, j), with matrix[j, i]. Some entries may come twice."""
    if matrix.lanes > 1:
        for i in loop(n):
            for j in range(n):
                yield i * n + j, matrix[i + j * n]
        return
    start: Callable[[Number], Number] = lambda at: minimum(at, n - WIDTH)  # noqa: E731  (the last tiles overlap)
    for down in loop(0, n, WIDTH):
        for across in loop(0, n, WIDTH):
            i, j = start(down), start(across)
            tile = turned([matrix[Span((j + k) * n + i, WIDTH)] for k in range(WIDTH)])
            for k, mirrored in enumerate(tile):
                yield Span((i + k) * n + j, WIDTH), mirrored


@subroutine
def unfold(odd: Rows, even: Rows, z: Rows, *, n: int) -> None:
    """The parts of z that are odd and even under transposition."""
    for k, mirrored in with_transpose(n, z):
        half = 0.5 * z[k]
        odd[k], even[k] = half - 0.5 * mirrored, half + 0.5 * mirrored
