"""Entrywise work on a matrix and a transpose. A single large matrix is turned tile by tile in registers."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from .jit import inline
from .lanes import WIDTH, lanes_of, stack, view


@intrinsic
def _turn(typing: Any, tile: Any, corner: Any, n: Any) -> Any:
    """The rows of `tile` become the columns of the WIDTH × WIDTH tile at `corner`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, source, stride = values
        starts = (builder.gep(source, [builder.mul(stride, stride.type(i))]) for i in range(WIDTH))
        rows = [builder.load(builder.bitcast(start, target.type), align=8) for start in starts]
        picks = ir.VectorType(ir.IntType(32), WIDTH)
        for bit in (1, 2, 4)[: WIDTH.bit_length() - 1]:  # swap this bit of the row with that of the column
            low = [WIDTH + j - bit if j & bit else j for j in range(WIDTH)]
            rows = [
                builder.shuffle_vector(rows[i & ~bit], rows[i | bit], picks([j + (i & bit) for j in low]))
                for i in range(WIDTH)
            ]
        for i, row in enumerate(rows):
            builder.store(row, builder.gep(target, [stride.type(i)]), align=8)
        return context.get_dummy_value()

    return types.none(tile, corner, types.intp), emit


def with_transpose(n: int, lanes: int, combine: Any, count: int) -> Any:
    """A kernel (outputs, a, b) that sets entry (i, j) of `count` outputs to combine(a[i, j], b[j, i])."""
    as_vectors, reserve = view(lanes_of(WIDTH)), stack(lanes_of(WIDTH), WIDTH)

    @inline
    def across_lanes(outputs: Any, a: Any, b: Any) -> None:
        for i in range(n):
            for j in range(n):
                results = combine(a[i * n + j], b[j * n + i])
                for k in range(count):
                    outputs[k][i * n + j] = results[k]

    @inline
    def by_tiles(outputs: Any, a: Any, b: Any) -> None:
        tile = reserve()
        for down in range(0, n, WIDTH):
            for across in range(0, n, WIDTH):
                i, j = min(down, n - WIDTH), min(across, n - WIDTH)  # the last tiles overlap their neighbours
                _turn(tile, b + (j * n + i), n)
                for row in range(WIDTH):
                    at = (i + row) * n + j
                    results = combine(as_vectors(a + at)[0], tile[row])
                    for k in range(count):
                        as_vectors(outputs[k] + at)[0] = results[k]

    return by_tiles if lanes == 1 else across_lanes
