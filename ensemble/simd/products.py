"""Products of real n×n matrices stored row by row: across lanes when small, by BLAS when large."""

import functools
import itertools
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from .jit import inline, subroutine
from .lanes import WIDTH, hidden, llvm_call, never_inline

_UNROLLED_UP_TO = 12  # the time to compile grows like n³


def product(n: int, lanes: int, add: bool = False) -> Any:
    """A kernel (c, a, b) for c = a·b, or with `add` for c += a·b."""
    return _apart(_by_blas(n, add) if lanes == 1 else _in_registers(n, add))


def skew_products(n: int, lanes: int) -> tuple[Any, Any, int]:
    """Kernels (c, a, b, scratch) for skew matrices packed by their upper halves, and their rows of scratch.

    The first gives the full product of two packed matrices. The second, called after it with its `a` as `b`,
    gives the upper half of a full matrix times a packed one.
    """
    if lanes > 1 and n <= _UNROLLED_UP_TO:
        first, second = _apart(_unrolled(n, True)), _apart(_unrolled(n, False))
        return inline(lambda c, a, b, _: first(c, a, b)), inline(lambda c, a, b, _: second(c, a, b)), 0
    multiply = product(n, lanes)

    @inline
    def unpack(full: Any, packed: Any) -> None:
        for i in range(n):
            full[i * n + i] = 0.0
            for j in range(i + 1, n):
                full[i * n + j], full[j * n + i] = packed[j - i - 1], -packed[j - i - 1]
            packed = packed + (n - i - 1)

    @inline
    def skew_by_skew(c: Any, a: Any, b: Any, scratch: Any) -> None:
        unpack(scratch, a)
        unpack(scratch + n * n, b)
        multiply(c, scratch, scratch + n * n)

    @inline
    def upper_by_skew(c: Any, a: Any, b: Any, scratch: Any) -> None:
        multiply(scratch + n * n, a, scratch)
        for i in range(n):
            for j in range(i + 1, n):
                c[j - i - 1] = scratch[(n + i) * n + j]
            c = c + (n - i - 1)

    return skew_by_skew, upper_by_skew, 2 * n * n


def _apart(multiply: Any) -> Any:
    @subroutine
    def matrix_product(c: Any, a: Any, b: Any) -> None:
        never_inline()
        multiply(c, a, b)

    return matrix_product


def _tiles(n: int) -> list[tuple[range, range]]:
    """Cut the result into tiles whose sums stay in registers, with the fewest loads."""
    registers = 32 if WIDTH == 8 else 16

    def cut(parts: int) -> list[range]:
        return [range(n * k // parts, n * (k + 1) // parts) for k in range(parts)]

    def fits(parts: tuple[int, ...]) -> bool:
        rows, columns = (-(-n // count) for count in parts)
        return rows * columns + rows + 1 <= registers

    down, across = min(filter(fits, itertools.product(range(1, n + 1), repeat=2)), key=sum)
    return list(itertools.product(cut(down), cut(across)))


def _in_registers(n: int, add: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        c, a, b = values
        index = context.get_value_type(types.intp)
        vector = context.get_value_type(signature.args[0].element)

        def at(matrix: Any, offset: int) -> Any:
            return builder.gep(matrix, [index(offset)], inbounds=True)

        for rows, columns in _tiles(n):
            wanted = [(i, j) for j in columns for i in rows]
            sums = {
                (i, j): cgutils.alloca_once_value(
                    builder, builder.load(at(c, i * n + j), align=8) if add else vector(None)
                )
                for i, j in wanted
            }
            with cgutils.for_range(builder, hidden(builder, index(n))) as k:
                a_column, b_row = builder.gep(a, [k.index]), builder.gep(b, [builder.mul(k.index, index(n))])
                left = {i: builder.load(at(a_column, i * n), align=8) for i in rows}
                for j in columns:
                    right = builder.load(at(b_row, j), align=8)
                    for i in rows:
                        if slot := sums.get((i, j)):
                            builder.store(llvm_call(builder, "fmuladd", left[i], right, builder.load(slot)), slot)
            for (i, j), slot in sums.items():
                builder.store(builder.load(slot), at(c, i * n + j), align=8)
        return context.get_dummy_value()

    return intrinsic(lambda typing, c, a, b: (types.none(c, a, b), emit))


def _unrolled(n: int, both_packed: bool) -> Any:
    """Written out in full, a product reads packed factors where they lie, and skips their zero diagonals."""
    place = {pair: k for k, pair in enumerate(itertools.combinations(range(n), 2))}

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = context.get_value_type(types.intp)

        def at(matrix: Any, i: int, j: int, packed: bool) -> Any:
            return builder.gep(matrix, [index(place[min(i, j), max(i, j)] if packed else i * n + j)])

        for rows, columns in _tiles(n):
            sums: dict[tuple[int, int], Any] = {}
            for k in range(n):
                # Fresh pointers, or LLVM would keep every entry that it has loaded, and spill.
                a, b = (hidden(builder, pointer, once=True) for pointer in values[1:])
                left = {
                    i: builder.load(at(a, i, k, both_packed), align=8) for i in rows if i != k or not both_packed
                }
                for j in (j for j in columns if j != k):
                    right = builder.load(at(b, k, j, True), align=8)
                    for i in (i for i in left if both_packed or i < j):
                        factor = builder.fneg(right) if (k > j) != (both_packed and i > k) else right
                        so_far = sums.get((i, j), right.type([-0.0] * right.type.count))
                        sums[i, j] = llvm_call(builder, "fmuladd", left[i], factor, so_far)
            for (i, j), value in sums.items():
                builder.store(value, at(values[0], i, j, not both_packed), align=8)
        return context.get_dummy_value()

    return intrinsic(lambda typing, c, a, b: (types.none(c, a, b), emit))


@functools.cache
def _link_blas() -> str:
    # By name and not by address, so that cached code finds it in another process.
    binding.add_symbol("ensemble_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
    return "ensemble_dgemm"


def _by_blas(n: int, add: bool) -> Any:
    symbol = _link_blas()

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        c, a, b = values
        plain, size, one, beta = (
            cgutils.alloca_once_value(builder, value)
            for value in (
                ir.IntType(8)(ord("N")),
                ir.IntType(32)(n),
                *map(ir.DoubleType(), (1.0, float(add))),
            )
        )
        # Fortran sees the transposes, so the factors change places.
        arguments = [plain, plain, size, size, size, one, b, size, a, size, beta, c, size]
        shape = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), arguments)
        return context.get_dummy_value()

    return intrinsic(lambda typing, c, a, b: (types.none(c, a, b), emit))
