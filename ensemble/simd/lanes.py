"""Numbers of a kernel, with the usual operators, so that it reads like the formula for one sample.

A `Value` is a double, a 64-bit integer or a flag: one, or one for each lane of a vector register. A single number
beside a vector is copied to every lane. Of fast math only fused multiply-add is allowed, so NaN is still seen.
"""

import functools
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

from .fused import emulated_fma
from .target import WIDTH, has_fma

REAL, SINGLE = ir.DoubleType(), ir.FloatType()
FLAG, BYTE, HALF_WORD, WORD = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_RANK = {scalar: rank for rank, scalar in enumerate((FLAG, BYTE, HALF_WORD, WORD, SINGLE, REAL))}
writing = threading.local()  # .builder is where the kernel that is being written goes on


def vector(scalar: Any, width: int) -> Any:
    return scalar if width == 1 else ir.VectorType(scalar, width)


def _arithmetic(real: str, whole: str, swapped: bool = False) -> Callable[["Value", "Number"], "Value"]:
    def operate(a: "Value", b: "Number") -> "Value":
        x, y = alike(b, a) if swapped else alike(a, b)
        if x.is_real:
            return Value(getattr(writing.builder, real)(x.raw, y.raw, flags=("contract",)))
        return Value(getattr(writing.builder, whole)(x.raw, y.raw))

    return operate


def _comparison(symbol: str) -> Callable[["Value", object], "Value"]:
    def compare(a: "Value", b: Any) -> "Value":
        x, y = alike(a, b)
        real = writing.builder.fcmp_unordered if symbol == "!=" else writing.builder.fcmp_ordered
        return Value((real if x.is_real else writing.builder.icmp_signed)(symbol, x.raw, y.raw))

    return compare


class Value:
    __array_ufunc__ = None  # NumPy's numbers leave their operators to us

    def __init__(self, raw: Any) -> None:
        self.raw = raw
        self.scalar, self.width = getattr(raw.type, "element", raw.type), getattr(raw.type, "count", 1)
        self.is_real = not isinstance(self.scalar, ir.IntType)

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __floordiv__, __mod__ = _arithmetic("", "sdiv"), _arithmetic("", "srem")
    __lshift__, __rlshift__ = _arithmetic("", "shl"), _arithmetic("", "shl", True)
    __rshift__, __rrshift__ = _arithmetic("", "lshr"), _arithmetic("", "lshr", True)
    __and__ = __rand__ = _arithmetic("", "and_")
    __or__ = __ror__ = _arithmetic("", "or_")
    __xor__ = __rxor__ = _arithmetic("", "xor")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")  # type: ignore[assignment]

    def __neg__(self) -> "Value":
        return Value(writing.builder.fneg(self.raw)) if self.is_real else 0 - self

    def __invert__(self) -> "Value":
        return self ^ (True if self.scalar == FLAG else -1)

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known while it is written; use `when` or `where`")


#: What kernels compute with. Python's own numbers are constants.
Number: TypeAlias = Any


def _scalar_of(number: Number) -> Any:
    if isinstance(number, Value):
        return number.scalar
    return FLAG if isinstance(number, bool) else REAL if isinstance(number, float) else WORD


def convert(number: Number, scalar: Any = None, width: int | None = None) -> Value:
    """The number as another type (a real one is rounded toward zero), or copied to so many lanes."""
    builder, scalar = writing.builder, scalar or _scalar_of(number)
    if not isinstance(number, Value):
        plain = scalar(int(number) if isinstance(scalar, ir.IntType) else float(number))
        return Value(
            plain if (width or 1) == 1 else ir.Constant(vector(scalar, width or 1), [plain] * (width or 1))
        )
    raw, kind = number.raw, vector(scalar, number.width)
    if number.scalar != scalar:
        rising = _RANK[scalar] > _RANK[number.scalar]
        if isinstance(scalar, ir.IntType):
            raw = (builder.fptosi if number.is_real else builder.zext if rising else builder.trunc)(raw, kind)
        elif number.is_real:
            raw = (builder.fpext if rising else builder.fptrunc)(raw, kind)
        else:
            raw = (builder.uitofp if number.scalar == FLAG else builder.sitofp)(raw, kind)
    if width in (None, number.width):
        return Value(raw)
    assert number.width == 1, "vectors of two widths meet"
    return shuffle(
        Value(builder.insert_element(vector(scalar, 2)(None), raw, HALF_WORD(0))), None, [0] * (width or 1)
    )


def alike(*numbers: Number) -> list[Value]:
    """The numbers in one type. Python's floats go along with single precision."""
    values = [number for number in numbers if isinstance(number, Value)]
    ranked = values if any(value.is_real for value in values) else numbers
    scalar = max(map(_scalar_of, ranked), key=_RANK.__getitem__)
    width = max((value.width for value in values), default=1)
    return [convert(number, scalar, width) for number in numbers]


def known(*numbers: Number) -> bool:
    """Whether these are all constants."""
    return not any(isinstance(number, Value) for number in numbers)


def declared(name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """A function from outside the kernel."""
    module = writing.builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


def intrinsic(name: str, *numbers: Number) -> Value:
    """LLVM's `name`, such as "sqrt", "floor" or "copysign", whose arguments and result have one type."""
    values = alike(*numbers)
    return Value(writing.builder.call(_intrinsic_for(name, values), [value.raw for value in values]))


def _intrinsic_for(name: str, values: Sequence[Value]) -> Any:
    first = values[0]
    lanes = f"v{first.width}" if first.width > 1 else ""
    kind = first.raw.type
    return declared(f"llvm.{name}.{lanes}{first.scalar.intrinsic_name}", kind, [kind] * len(values))


def sqrt(a: Number) -> Value:
    return intrinsic("sqrt", a)


def fma(a: Number, b: Number, c: Number) -> Value:
    """a·b + c with one rounding, on every processor."""
    values = alike(a, b, c)
    if has_fma() or values[0].scalar != REAL:
        return intrinsic("fma", *values)
    return Value(emulated_fma(writing.builder, _intrinsic_for("fma", values), *(value.raw for value in values)))


def multiply_add(a: Number, b: Number, c: Number) -> Value:
    """a·b + c, fused where the processor can. LLVM does not fuse a product that it has found twice."""
    return intrinsic("fmuladd", a, b, c)


def where(condition: Number, a: Number, b: Number) -> Number:
    if known(condition):
        return a if condition else b
    x, y = alike(a, b)
    x, y = (convert(value, None, max(condition.width, x.width)) for value in (x, y))
    return Value(writing.builder.select(condition.raw, x.raw, y.raw))


def minimum(a: Number, b: Number) -> Number:
    """The smaller one, or b if either is NaN."""
    return where(a < b, a, b)


def maximum(a: Number, b: Number) -> Number:
    """The larger one, or b if either is NaN."""
    return where(a > b, a, b)


def peak(so_far: Number, a: Value) -> Value:
    """max(so_far, |a|), to a part in a million. Compared as integers, NaN is the largest, so it is never lost."""
    old, new = alike(so_far, abs(a))
    # As 32-bit halves, for which AVX2 has a maximum: the upper ones decide, and the lower ones hardly matter.
    halves = vector(HALF_WORD, old.width * (2 if old.scalar == REAL else 1))
    larger = intrinsic("umax", *(Value(writing.builder.bitcast(v.raw, halves)) for v in (old, new)))
    return Value(writing.builder.bitcast(larger.raw, old.raw.type))


def every(flags: Value) -> Value:
    bits = ir.IntType(flags.width)
    return Value(writing.builder.icmp_unsigned("==", writing.builder.bitcast(flags.raw, bits), bits(-1)))


def all_within(peaks: Value, limits: Value) -> Value:
    """every(peaks ≤ limits) for what `peak` gave, without packing the flags of several registers into one."""
    room = reinterpret(limits) - reinterpret(peaks)  # doubles without a sign are ordered as their bits are
    return every(functools.reduce(operator.or_, split(room, min(room.width, WIDTH))) >= 0)


def reinterpret(a: Value) -> Value:
    """The bits of doubles as integers, or the reverse."""
    return Value(writing.builder.bitcast(a.raw, vector(WORD if a.is_real else REAL, a.width)))


def shuffle(a: Value, b: Value | None, picks: Sequence[int]) -> Value:
    """The lanes `picks` of a followed by b."""
    if len(picks) == 1:
        return Value(writing.builder.extract_element(a.raw, HALF_WORD(picks[0])))
    chosen = ir.VectorType(HALF_WORD, len(picks))(list(picks))
    return Value(writing.builder.shuffle_vector(a.raw, (a if b is None else b).raw, chosen))


def join(parts: Sequence[Value]) -> Value:
    """One vector from a power of two of shorter ones, or of numbers."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].width == 1:
        raw = vector(parts[0].scalar, len(parts))(None)
        for k, part in enumerate(parts):
            raw = writing.builder.insert_element(raw, part.raw, HALF_WORD(k))
        return Value(raw)
    a, b = join(parts[: len(parts) // 2]), join(parts[len(parts) // 2 :])
    return shuffle(a, b, range(2 * a.width))


def split(a: Value, width: int) -> list[Value]:
    return [a] if a.width == width else [shuffle(a, None, range(k, k + width)) for k in range(0, a.width, width)]


def across(combine: Callable[[Value, Value], Value], a: Value) -> Value:
    """The lanes combined into one number, by halving."""
    while a.width > 1:
        a = combine(*split(a, a.width // 2))
    return a


def ramp(width: int) -> Value:
    """0, 1, 2, … in the lanes."""
    return Value(vector(WORD, width)(list(range(width))))
