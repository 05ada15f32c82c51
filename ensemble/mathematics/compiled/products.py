"""Products of real n×n matrices stored row by row: across lanes when small, by BLAS when large."""

import functools
import itertools
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from .jit import subroutine
from .lanes import WIDTH, hidden, llvm_call, never_inline


def product(n: int, lanes: int, add: bool = False, upper: bool = False) -> Any:
    """A kernel (c, a, b) for c = a·b, or with `add` c += a·b. With `upper`, only i < j is promised."""
    multiply = _by_blas(n, add) if lanes == 1 else _in_registers(n, add, upper)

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


def _in_registers(n: int, add: bool, upper: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        c, a, b = values
        index = context.get_value_type(types.intp)
        vector = context.get_value_type(signature.args[0].element)

        def at(matrix: Any, offset: int) -> Any:
            return builder.gep(matrix, [index(offset)], inbounds=True)

        for rows, columns in _tiles(n):
            wanted = [(i, j) for j in columns for i in rows if i < j or not upper]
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
                            builder.store(
                                llvm_call(builder, "fmuladd", left[i], right, builder.load(slot)), slot
                            )
            for (i, j), slot in sums.items():
                builder.store(builder.load(slot), at(c, i * n + j), align=8)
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
