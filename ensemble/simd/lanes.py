"""A vector type for Numba, so that a kernel reads like the formula for one sample.

A `Lanes` value holds one number for each of several samples and has the usual operators. It is an LLVM
vector, so speed does not hang on a loop being vectorised. With one lane it is a plain number, and the same
kernel then serves a single large matrix. `Rows` is an unchecked pointer to such values.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import processor

#: Doubles in one register of this processor.
WIDTH = 8 if "+avx512f" in processor()[1] else 4

_DOUBLE, _WORD, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_SCALARS = {types.float64: _DOUBLE, types.uint64: _WORD, types.boolean: ir.IntType(1)}


class Lanes(types.Type):
    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(f"{scalar}x{width}")


class Rows(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"rows_of_{element}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_SCALARS[kind.scalar], kind.width))


@register_model(Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Rows) -> None:
        super().__init__(manager, kind, manager.lookup(kind.element).get_value_type().as_pointer())


def lanes_of(width: int, scalar: Any = types.float64) -> Any:
    return scalar if width == 1 else Lanes(scalar, width)


def _widest(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), types.float64)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """`value` as `target`; a number is copied to every lane."""
    if isinstance(source, Lanes):
        return value
    if not isinstance(target, Lanes):
        return context.cast(builder, value, source, target)
    vector = context.get_value_type(target)(ir.Undefined)
    first = builder.insert_element(vector, context.cast(builder, value, source, target.scalar), _INDEX(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(_INDEX, target.width)(None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [_convert(context, builder, v, k, _widest(*kinds)) for k, v in zip(kinds, values, strict=True)]


def _like(value: Any, scalar: Any) -> Any:
    return ir.VectorType(scalar, value.type.count) if isinstance(value.type, ir.VectorType) else scalar


def llvm_call(builder: Any, name: str, *values: Any) -> Any:
    """Call the LLVM intrinsic `name` on doubles or vectors of them."""
    kind = values[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    shape = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.{suffix}"), values)


def _binary(functions: list[Any], real: Any, whole: Any = None, compares: bool = False) -> None:
    def typer(a: Any, b: Any) -> Any:
        kind = _widest(a, b)
        if isinstance(kind, Lanes) and not isinstance(a, Rows):
            return Lanes(types.boolean, kind.width) if compares else kind
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = real if _widest(*signature.args).scalar == types.float64 else whole
        return emit(builder, *_operands(context, builder, signature.args, values))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *pair)(lower)


def _fused(method: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, method)(a, b, flags=("contract",))


def _ordered(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


_binary([operator.add, operator.iadd], _fused("fadd"), ir.IRBuilder.add)
_binary([operator.sub, operator.isub], _fused("fsub"), ir.IRBuilder.sub)
_binary([operator.mul, operator.imul], _fused("fmul"), ir.IRBuilder.mul)
_binary([operator.truediv], ir.IRBuilder.fdiv)
_binary([operator.and_], None, ir.IRBuilder.and_)
_binary([operator.or_, operator.ior], None, ir.IRBuilder.or_)
_binary([operator.xor], None, ir.IRBuilder.xor)
_binary([operator.lshift], None, ir.IRBuilder.shl)
_binary([operator.rshift], None, ir.IRBuilder.lshr)
for _function, _symbol in ((operator.le, "<="), (operator.lt, "<"), (operator.ge, ">="), (operator.gt, ">")):
    _binary([_function], _ordered(_symbol), compares=True)


@type_callable(operator.neg)
def _type_negative(context: Any) -> Any:
    return lambda a: a if isinstance(a, Lanes) else None


@lower_builtin(operator.neg, Lanes)
def _negative(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fneg(values[0])


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda rows, index: rows.element if isinstance(rows, Rows) else None


@lower_builtin(operator.getitem, Rows, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(builder.gep(values[0], [values[1]], inbounds=True), align=8)


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda rows, index, value: types.none if isinstance(rows, Rows) else None


@lower_builtin(operator.setitem, Rows, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _convert(context, builder, values[2], signature.args[2], signature.args[0].element)
    builder.store(value, builder.gep(values[0], [values[1]], inbounds=True), align=8)
    return context.get_dummy_value()


@type_callable(operator.add)
def _type_offset(context: Any) -> Any:
    return lambda rows, offset: rows if isinstance(rows, Rows) else None


@lower_builtin(operator.add, Rows, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]], inbounds=True)


def view(element: Any) -> Any:
    """A function that reads the memory of an array or a pointer as rows of `element`."""

    @intrinsic
    def as_rows(typing: Any, source: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = values[0]
            if isinstance(source, types.Array):
                address = context.make_array(source)(context, builder, address).data
            return builder.bitcast(address, context.get_value_type(signature.return_type))

        return Rows(element)(source), emit

    return as_rows


def stack(element: Any, count: int) -> Any:
    """A function that reserves rows on the stack, from where LLVM can move them into registers."""

    @intrinsic
    def reserve(typing: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(element)
            return builder.bitcast(cgutils.alloca_once(builder, ir.ArrayType(kind, count)), kind.as_pointer())

        return Rows(element)(), emit

    return reserve


def filler(element: Any) -> Any:
    """A function that copies a number to every lane of `element`."""

    @intrinsic
    def fill(typing: Any, number: Any) -> Any:
        return element(number), lambda c, b, _, values: _convert(c, b, values[0], number, element)

    return fill


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    return _widest(*kinds)(*kinds), lambda c, b, _, values: emit(b, *_operands(c, b, kinds, values))


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _elementwise(lambda builder, value: llvm_call(builder, "sqrt", value), a)


@intrinsic
def magnitude(typing: Any, a: Any) -> Any:
    return _elementwise(lambda builder, value: llvm_call(builder, "fabs", value), a)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with one rounding, on every processor."""
    return _elementwise(lambda builder, *values: llvm_call(builder, "fma", *values), a, b, c)


@intrinsic
def clamp(typing: Any, a: Any, bound: Any) -> Any:
    """a, limited to ±bound."""

    def emit(builder: Any, value: Any, high: Any) -> Any:
        low = builder.fneg(high)
        value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
        return builder.select(builder.fcmp_ordered(">", value, low), value, low)

    return _elementwise(emit, a, bound)


@intrinsic
def peak(typing: Any, so_far: Any, a: Any) -> Any:
    """max(so_far, |a|). Compared as integers, NaN is the largest, so it is never lost."""

    def emit(builder: Any, old: Any, new: Any) -> Any:
        words = [builder.bitcast(v, _like(v, _WORD)) for v in (old, llvm_call(builder, "fabs", new))]
        return builder.bitcast(builder.select(builder.icmp_signed(">", *words), *words), old.type)

    return _elementwise(emit, so_far, a)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    result = lanes_of(mask.width if isinstance(mask, Lanes) else 1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = [_convert(context, builder, v, k, result) for k, v in zip((a, b), values[1:], strict=True)]
        return builder.select(values[0], *choices)

    return result(mask, a, b), emit


@intrinsic
def every(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.width if isinstance(mask, Lanes) else 1)
        return builder.icmp_unsigned("==", builder.bitcast(values[0], bits), bits(-1))

    return types.boolean(mask), emit


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum over the lanes, by halving."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            picks = (ir.VectorType(_INDEX, half)(list(range(at, at + half))) for at in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(a), emit


def hidden(builder: Any, word: Any, once: bool = False) -> Any:
    """A value that the optimiser cannot see through. With `once`, it cannot match two of them either."""
    return builder.asm(ir.FunctionType(word.type, [word.type]), "", "=r,0", [word], side_effect=once)


@intrinsic
def opaque(typing: Any, count: Any) -> Any:
    """The same integer, on which LLVM will neither unroll nor peel a loop."""
    return types.intp(types.intp), lambda context, builder, _, values: hidden(builder, values[0])


@intrinsic
def never_inline(typing: Any) -> Any:
    """Keeps the function that calls it in one piece."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def reinterpret(typing: Any, a: Any) -> Any:
    """The bits of doubles as unsigned integers, or the reverse."""
    result = Lanes(types.uint64 if a.scalar == types.float64 else types.float64, a.width)
    return result(a), lambda c, b, _, values: b.bitcast(values[0], c.get_value_type(result))
