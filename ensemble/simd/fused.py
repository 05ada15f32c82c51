"""a·b + c with one rounding, for processors that have no instruction for it.

The C library's `fma` takes the lanes one by one, and on such a processor needs hundreds of cycles for each. Here
the product and the sum are split exactly into their rounded values and their errors, and the errors are added
last. That is right unless the errors' own sum is rounded onto a tie of the last addition, or a part leaves the
range of doubles. Those rare cases go to the library. Numbers here are llvmlite's own.
"""

from typing import Any

from llvmlite import ir

_SMALLEST_PRODUCT = 2.0**-900  # below it, the product's error may underflow
_TIE_BITS = 2**50 - 1  # an error that makes a tie is a small multiple of a quarter ulp, and has none of these bits


def _filled(kind: Any, number: float) -> Any:
    return kind([kind.element(number)] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def _masked(builder: Any, x: Any, mask: int, plus: int = 0) -> Any:
    """The double with the bits (x + plus) & mask."""
    words = ir.VectorType(ir.IntType(64), x.type.count) if isinstance(x.type, ir.VectorType) else ir.IntType(64)
    bits = builder.add(builder.bitcast(x, words), _filled(words, plus))
    return builder.bitcast(builder.and_(bits, _filled(words, mask)), x.type)


def _product(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """a·b and its rounding error, by Dekker's method: each factor is two numbers of 26 bits."""
    a_high, b_high = (_masked(builder, x, -(2**27), plus=2**26) for x in (a, b))
    product = builder.fmul(a, b)
    error, b_low = builder.fneg(product), builder.fsub(b, b_high)
    for a_part in (a_high, builder.fsub(a, a_high)):
        for b_part in (b_high, b_low):
            error = builder.fadd(error, builder.fmul(a_part, b_part))
    return product, error


def _sum(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """a + b and its rounding error, by Knuth's method."""
    total = builder.fadd(a, b)
    b_share = builder.fsub(total, a)
    return total, builder.fadd(builder.fsub(a, builder.fsub(total, b_share)), builder.fsub(b, b_share))


def emulated_fma(builder: Any, library_fma: Any, a: Any, b: Any, c: Any) -> Any:
    zero = _filled(a.type, 0.0)
    product, product_error = _product(builder, a, b)
    total, total_error = _sum(builder, c, product)
    errors = builder.fadd(total_error, product_error)
    result = builder.fsub(total, builder.fsub(zero, errors))  # adding 0 would turn a total of −0 into +0

    def differ(x: Any, y: Any) -> Any:
        return builder.fcmp_unordered("!=", x, y)

    # Both of these also hold for the infinity or NaN that an overflow leaves.
    may_tie = builder.fcmp_unordered("==", _masked(builder, errors, ~_TIE_BITS), errors)
    rounded = builder.or_(
        differ(builder.fsub(errors, total_error), product_error),
        differ(builder.fsub(errors, product_error), total_error),
    )
    tiny = builder.fcmp_ordered("<", _masked(builder, product, 2**63 - 1), _filled(a.type, _SMALLEST_PRODUCT))
    underflows = builder.and_(tiny, builder.and_(differ(a, zero), differ(b, zero)))
    doubtful = builder.or_(builder.and_(may_tie, rounded), underflows)

    flags, usual = ir.IntType(getattr(a.type, "count", 1)), builder.block
    with builder.if_then(builder.icmp_unsigned("!=", builder.bitcast(doubtful, flags), flags(0)), likely=False):
        rare, slow_result = builder.block, builder.call(library_fma, [a, b, c])
    chosen = builder.phi(a.type)
    chosen.add_incoming(result, usual)
    chosen.add_incoming(slow_result, rare)
    return chosen
