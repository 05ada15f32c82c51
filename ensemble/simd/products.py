"""Products of real n×n matrices stored row by row: across lanes when small, then along rows, and then by BLAS."""

import ctypes
import functools
import itertools
from typing import Any

from llvmlite import binding, ir

from .compiler import externals
from .flow import POINTER, Cell, loop, subroutine
from .lanes import BYTE, SINGLE, WORD, Value, convert, declared, intrinsic, minimum, writing
from .memory import Rows, Span, stack
from .target import REGISTERS, WIDTH, has_fma

#: Up to this size a product of packed matrices is written out in full. The time to compile grows like n³.
WRITTEN_OUT = 12
#: Single matrices that stay in cache as they lie, so that BLAS gains nothing by first copying them into panels.
_ALONG_ROWS = range(2 * WIDTH, 161)


def multiply(n: int, c: Rows, a: Rows, b: Rows, add: bool = False, transposed: bool = False) -> None:
    """c = a·b, or with `add` c += a·b. With `transposed`, aᵀ takes the place of a."""
    product = _in_registers if c.lanes > 1 else _along_rows if _beats_blas(n) else _by_blas
    product(c, a, b, n=n, add=add, transposed=transposed)


def _beats_blas(n: int) -> bool:
    """Only where that was measured: elsewhere BLAS may have units for matrices, as on Apple's processors."""
    return n in _ALONG_ROWS and binding.get_process_triple().startswith("x86_64") and has_fma()


def _cut(n: int, parts: int) -> list[range]:
    return [range(n * k // parts, n * (k + 1) // parts) for k in range(parts)]


def _tiling(n: int) -> tuple[int, int]:
    """How many parts of rows and columns keep a tile's sums in registers, with the fewest loads."""

    def fits(parts: tuple[int, int]) -> bool:
        rows, columns = (-(-n // count) for count in parts)
        return rows * columns + rows + 1 <= REGISTERS

    return min(filter(fits, itertools.product(range(1, n + 1), range(1, n + 1))), key=sum)


def _runs(n: int, parts: int) -> list[tuple[int, int, int]]:
    """(start, stop, length) of the runs of equally long parts."""
    length, longer = divmod(n, parts)
    middle = longer * (length + 1)
    return [run for run in ((0, middle, length + 1), (middle, n, length)) if run[0] < run[1]]


@subroutine
def _in_registers(c: Rows, a: Rows, b: Rows, *, n: int, add: bool, transposed: bool) -> None:
    (down, across), gaps = _tiling(n), (1, n) if transposed else (n, 1)
    for (top, bottom, height), (left, right, width) in itertools.product(_runs(n, down), _runs(n, across)):
        for row in loop(top, bottom, height):
            for column in loop(left, right, width):
                _tile(c + (row * n + column), a + row * gaps[0], b + column, n, height, width, add, gaps)


def _tile(c: Rows, a: Rows, b: Rows, n: int, height: int, width: int, add: bool, gaps: tuple[int, int]) -> None:
    """`gaps` are those between the rows of a, and between its columns."""
    sums = {(i, j): Cell(c[i * n + j] if add else -0.0, c.lanes) for j in range(width) for i in range(height)}
    for k in range(n) if n <= WRITTEN_OUT else loop(n):
        a_column, b_row = (a.hidden(), b.hidden()) if n <= WRITTEN_OUT else (a, b)
        a_column, b_row = a_column + k * gaps[1], b_row + k * n
        factors = [a_column[i * gaps[0]] for i in range(height)]
        for j in range(width):
            factor = b_row[j]
            for i in range(height):
                sums[i, j].value = intrinsic("fmuladd", factors[i], factor, sums[i, j].value)
    for (i, j), total in sums.items():
        c[i * n + j] = total.value


@subroutine
def _along_rows(c: Rows, a: Rows, b: Rows, *, n: int, add: bool, transposed: bool) -> None:
    """A vector holds neighbours in a row. The last one ends with the row, and may overlap the one before it."""
    width, gaps = 2 * WIDTH if c.scalar == SINGLE else WIDTH, (1, n) if transposed else (n, 1)
    most, vectors = 4 if REGISTERS >= 32 else 2, -(-n // width)
    # From the right, where the widest tiles are: the two vectors that overlap must be in one tile.
    for left, right, count in _runs(vectors, -(-vectors // most)):
        for first in loop(left, right, count):
            column = (vectors - first - count) * width
            starts = [minimum(column + j * width, n - width) for j in range(count)]
            for top, bottom, height in _runs(n, -(-n // 6)):
                for row in loop(top, bottom, height):
                    spans = [Span(start, width) for start in starts]
                    _tile_along_rows(c + row * n, a + row * gaps[0], b, n, height, spans, add, gaps)


def _tile_along_rows(
    c: Rows, a: Rows, b: Rows, n: int, height: int, spans: list[Span], add: bool, gaps: tuple[int, int]
) -> None:
    sums = [[Cell(convert(-0.0, c.scalar), span.width) for span in spans] for _ in range(height)]
    for k in loop(n):
        b_row = [(b + k * n)[span] for span in spans]
        for i in range(height):
            factor = (a + k * gaps[1])[i * gaps[0]]
            for total, part in zip(sums[i], b_row, strict=True):
                total.value = intrinsic("fmuladd", factor, part, total.value)
    for i in range(height):
        places = [span + i * n for span in spans]
        results = [c[at] + total.value if add else total.value for at, total in zip(places, sums[i], strict=True)]
        for at, result in zip(places, results, strict=True):
            c[at] = result


@subroutine
def by_skew(c: Rows, a: Rows, b: Rows, *, n: int, both_packed: bool) -> None:
    """A product with a skew matrix b that is packed by its upper half. It skips the zero diagonals.

    With `both_packed`, a is packed too and c is full. Otherwise a is full, and c is the upper half of the product.
    """
    place = {pair: k for k, pair in enumerate(itertools.combinations(range(n), 2))}

    def at(i: int, j: int, packed: bool) -> int:
        return place[min(i, j), max(i, j)] if packed else i * n + j

    down, across = _tiling(n)
    for rows, columns in itertools.product(_cut(n, down), _cut(n, across)):
        wanted = [(i, j) for j in columns for i in rows if both_packed or i < j]
        sums: dict[tuple[int, int], Value] = {}
        for k in range(n) if wanted else ():
            terms = [(i, j) for i, j in wanted if j != k and (i != k or not both_packed)]
            own_a, own_b = a.hidden(), b.hidden()
            left = {i: own_a[at(i, k, both_packed)] for i in sorted({i for i, _ in terms})}
            right = functools.cache(lambda j, k=k, own_b=own_b: own_b[at(k, j, True)])
            for i, j in terms:
                factor = -right(j) if (k > j) != (both_packed and i > k) else right(j)
                sums[i, j] = intrinsic("fmuladd", left[i], factor, sums.get((i, j), -0.0))
        for i, j in wanted:
            c[at(i, j, not both_packed)] = sums.get((i, j), 0.0)


def _blas_address(name: str) -> int:
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return pointer(capsule, label)


externals.update({f"scipy_{name}": functools.partial(_blas_address, name) for name in ("dgemm", "sgemm")})


@subroutine
def _by_blas(c: Rows, a: Rows, b: Rows, *, n: int, add: bool, transposed: bool) -> None:
    def by_reference(number: Any, scalar: Any) -> Rows:
        slot = stack(1, 1, scalar)
        slot[0] = convert(number, scalar)
        return slot

    # SciPy is built with BLAS integers of 32 bits or of 64. Little-endian, a 64-bit size reads right as either.
    plain, size = by_reference(ord("N"), BYTE), by_reference(n, WORD)
    one, beta = by_reference(1, c.scalar), by_reference(add, c.scalar)
    # Fortran sees the transposes, so the factors change places.
    arguments = [plain, by_reference(ord("T"), BYTE) if transposed else plain, size, size, size]
    arguments += [one, b, size, a, size, beta, c, size]
    gemm = declared("scipy_sgemm" if c.scalar == SINGLE else "scipy_dgemm", ir.VoidType(), [POINTER] * 13)
    writing.builder.call(gemm, [argument.raw for argument in arguments])
