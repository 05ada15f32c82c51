"""Products of real n×n matrices stored row by row: across lanes when small, by BLAS when large."""

import ctypes
import functools
import itertools
from typing import Any

from llvmlite import ir

from .compiler import externals
from .flow import POINTER, Cell, loop, subroutine
from .lanes import BYTE, SINGLE, WORD, Value, convert, declared, intrinsic, writing
from .memory import Rows, stack
from .target import REGISTERS

#: Up to this size a product of packed matrices is written out in full. The time to compile grows like n³.
WRITTEN_OUT = 12


def multiply(n: int, c: Rows, a: Rows, b: Rows, add: bool = False) -> None:
    """c = a·b, or with `add` c += a·b."""
    (_by_blas if c.lanes == 1 else _in_registers)(c, a, b, n=n, add=add)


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
def _in_registers(c: Rows, a: Rows, b: Rows, *, n: int, add: bool) -> None:
    down, across = _tiling(n)
    for (top, bottom, height), (left, right, width) in itertools.product(_runs(n, down), _runs(n, across)):
        for row in loop(top, bottom, height):
            for column in loop(left, right, width):
                _tile(c + (row * n + column), a + row * n, b + column, n, height, width, add)


def _tile(c: Rows, a: Rows, b: Rows, n: int, height: int, width: int, add: bool) -> None:
    sums = {(i, j): Cell(c[i * n + j] if add else -0.0, c.lanes) for j in range(width) for i in range(height)}
    for k in range(n) if n <= WRITTEN_OUT else loop(n):
        a_column, b_row = (a.hidden() + k, b.hidden() + k * n) if n <= WRITTEN_OUT else (a + k, b + k * n)
        factors = [a_column[i * n] for i in range(height)]
        for j in range(width):
            factor = b_row[j]
            for i in range(height):
                sums[i, j].value = intrinsic("fmuladd", factors[i], factor, sums[i, j].value)
    for (i, j), total in sums.items():
        c[i * n + j] = total.value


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
def _by_blas(c: Rows, a: Rows, b: Rows, *, n: int, add: bool) -> None:
    def by_reference(number: Any, scalar: Any) -> Rows:
        slot = stack(1, 1, scalar)
        slot[0] = convert(number, scalar)
        return slot

    # SciPy is built with BLAS integers of 32 bits or of 64. Little-endian, a 64-bit size reads right as either.
    plain, size = by_reference(ord("N"), BYTE), by_reference(n, WORD)
    one, beta = by_reference(1, c.scalar), by_reference(add, c.scalar)
    # Fortran sees the transposes, so the factors change places.
    arguments = [plain, plain, size, size, size, one, b, size, a, size, beta, c, size]
    gemm = declared("scipy_sgemm" if c.scalar == SINGLE else "scipy_dgemm", ir.VoidType(), [POINTER] * 13)
    writing.builder.call(gemm, [argument.raw for argument in arguments])
