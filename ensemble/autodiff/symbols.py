"""A number whose arithmetic is recorded, and the functions of such numbers, under NumPy's names."""

import math
import numbers
import operator
from collections.abc import Callable

import numpy as np

from .graph import ONE, OPERATIONS, ZERO, current

#: A Symbol, or one of Python's or NumPy's numbers.
Scalar = object


class Unrecordable(TypeError):
    """Something that a record cannot follow. The message says what to write instead."""


class NotANumber(Unrecordable):
    """A symbol was asked for a plain number, as when it is put into an array of floats."""


class Unsupported(Unrecordable):
    """A library's function that does not work on symbols."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} cannot be recorded. Write it with arithmetic, products, elementary functions and np.where, "
            "or give LiePoisson the gradient."
        )


def _binary(name: str, swapped: bool = False) -> Callable[..., "Symbol"]:
    def operate(a: "Symbol", b: Scalar) -> "Symbol":
        if not isinstance(b, Symbol):
            if not isinstance(b, numbers.Number | np.bool_):
                return NotImplemented
            b = b if name == "power" and not swapped else lift(b)
        return UFUNCS[name](b, a) if swapped else UFUNCS[name](a, b)

    return operate


class Symbol:
    """A complex number as two nodes of the current graph. `im` is ZERO if it is real by its form."""

    __slots__ = ("im", "re")

    def __init__(self, re: int, im: int = ZERO) -> None:
        self.re, self.im = re, im

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("multiply")
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __pow__, __rpow__ = _binary("power"), _binary("power", True)
    __rmod__, __rfloordiv__ = _binary("remainder", True), _binary("floor_divide", True)
    __mod__, __floordiv__ = _binary("remainder"), _binary("floor_divide")
    __lt__, __le__ = _binary("less"), _binary("less_equal")
    __gt__, __ge__ = _binary("greater"), _binary("greater_equal")
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")  # type: ignore[assignment]
    __and__ = __rand__ = _binary("logical_and")
    __or__ = __ror__ = _binary("logical_or")
    __xor__ = __rxor__ = _binary("logical_xor")

    def __abs__(self) -> "Symbol":
        return absolute(self)

    def __invert__(self) -> "Symbol":
        return _negation(self)

    def __neg__(self) -> "Symbol":
        return Symbol(-self.re, -self.im)

    def __pos__(self) -> "Symbol":
        return self

    @property
    def real(self) -> "Symbol":
        return Symbol(self.re)

    @property
    def imag(self) -> "Symbol":
        return Symbol(self.im)

    def conjugate(self) -> "Symbol":
        return Symbol(self.re, -self.im)

    conj = conjugate

    def _value(self, refusal: Unrecordable) -> float:
        """Only a real constant has one, such as an entry of np.zeros."""
        value = _constant(self.re)
        if value is None or self.im:
            raise refusal
        return value

    def __bool__(self) -> bool:
        remedy = (
            "`if`, `while`, `and`, `or` and sorting would follow one branch for all states and times. Use "
            "np.where(condition, a, b), np.maximum or np.minimum, and join conditions with & and |."
        )
        return self._value(Unrecordable(remedy)) != 0

    def __float__(self) -> float:
        remedy = (
            "it turns a value that depends on the state or the time into a plain number. Use NumPy's functions "
            "(np.sin, not math.sin), leave out float() and int(), and collect values by np.stack or in "
            "np.zeros_like(state)."
        )
        return self._value(NotANumber(remedy))

    def __int__(self) -> int:
        return int(float(self))


def lift(number: Scalar) -> Symbol:
    if isinstance(number, Symbol):
        return number
    graph = current.get()
    if isinstance(number, complex | np.complexfloating):
        return Symbol(graph.constant(float(number.real)), graph.constant(float(number.imag)))
    if isinstance(number, np.ndarray) and not number.ndim:
        return lift(number.view(np.ndarray).item())
    return Symbol(graph.constant(float(number)))  # type: ignore[arg-type]


def _constant(node: int) -> float | None:
    """The value of a node, if it is a constant."""
    value = current.get().values.get(abs(node))
    return value if value is None or node >= 0 else -value


def literal(value: float) -> Symbol:
    return Symbol(current.get().literal(value))


def applied(name: str, *operands: Symbol) -> Symbol:
    """An operation of the graph, on the real parts."""
    return Symbol(current.get().apply(name, *(operand.re for operand in operands)))


def add(a: Symbol, b: Symbol) -> Symbol:
    graph = current.get()
    return Symbol(graph.add(a.re, b.re), graph.add(a.im, b.im))


def multiply(a: Symbol, b: Symbol) -> Symbol:
    graph = current.get()
    times = graph.multiply
    if not (a.im or b.im):
        return Symbol(times(a.re, b.re))
    return Symbol(
        graph.add(times(a.re, b.re), -times(a.im, b.im)), graph.add(times(a.re, b.im), times(a.im, b.re))
    )


def reciprocal(a: Symbol) -> Symbol:
    if a.im:
        return a.conjugate() * reciprocal(a * a.conjugate())
    return applied("reciprocal", a) if a.re >= 0 else -applied("reciprocal", -a)


def root(squares: Symbol) -> Symbol:
    """The root of what cannot be negative. Squaring it again costs nothing, and is smooth at 0."""
    result = applied("sqrt", squares)
    current.get().squares[result.re] = squares.re
    return result


def absolute(a: Symbol) -> Symbol:
    if a.re and a.im:
        return root(a * a.conjugate())
    return applied("absolute", Symbol(abs(a.re or a.im)))


def power(base: Symbol, exponent: Scalar) -> Symbol:
    """An exponent of integer type is part of the formula, and so is any whole exponent of a complex number.

    Any other is a constant like the rest.
    """
    if isinstance(exponent, numbers.Integral):
        if (n := int(exponent)) < 0:
            return power(reciprocal(base), -n)
        if n < 2:
            return base if n else Symbol(ONE)
        half = power(base * base, n // 2)
        return half * base if n % 2 else half
    exponent = lift(exponent)
    if not (base.im or exponent.im):
        return applied("power", base, exponent)
    if _constant(exponent.im) != 0:
        return exp(exponent * log(base, True))
    value = _constant(exponent.re)
    if value is not None and value.is_integer() and abs(value) < 2**53:
        return power(base, int(value))
    # In polar form: exp(p log z) would have no slope at z = 0.
    return applied("power", abs(base), exponent) * exp(Symbol(ZERO, (exponent.real * angle(base)).re))


def where(condition: Symbol, a: Symbol, b: Symbol) -> Symbol:
    graph = current.get()
    return Symbol(
        *(x if x == y else graph.apply("where", condition.re, x, y) for x, y in ((a.re, b.re), (a.im, b.im)))
    )


def angle(a: Symbol) -> Symbol:
    return applied("arctan2", a.imag, a)


def exp(a: Symbol) -> Symbol:
    size = applied("exp", a) if a.re else Symbol(ONE)
    return size * Symbol(applied("cos", a.imag).re, applied("sin", a.imag).re) if a.im else size


def log(a: Symbol, as_complex: bool = False) -> Symbol:
    return Symbol(applied("log", abs(a)).re, angle(a).re) if a.im or as_complex else applied("log", a)


def _negation(a: Symbol) -> Symbol:
    return applied("equal", a, Symbol(ZERO))


def _truth(a: Symbol) -> Symbol:
    return _negation(_negation(a))


def _equal(a: Symbol, b: Symbol) -> Symbol:
    same = applied("equal", a, b)
    return same * applied("equal", a.imag, b.imag) if a.im or b.im else same


def _sign(a: Symbol) -> Symbol:
    return a / abs(a) if a.im else (a > Symbol(ZERO)) - (a < Symbol(ZERO))


def _floor_divide(a: Symbol, b: Symbol) -> Symbol:
    return applied("floor", a / b)


def _logaddexp(a: Symbol, b: Symbol) -> Symbol:
    larger = a > b
    return where(larger, a, b) + applied("log1p", exp(where(larger, b - a, a - b)))


def _logaddexp2(a: Symbol, b: Symbol) -> Symbol:
    ln2 = literal(math.log(2))
    return _logaddexp(a * ln2, b * ln2) / ln2


def _elementary(name: str) -> Callable[..., Symbol]:
    def function(*operands: Symbol) -> Symbol:
        if not any(operand.im for operand in operands) or name in ("maximum", "minimum"):
            return applied(name, *operands)
        if name not in _COMPLEX:
            raise Unrecordable(f"np.{name} of a complex number cannot be recorded. Take its .real or .imag first.")
        with current.get().literally():
            return _COMPLEX[name](*operands)

    return function


_COMPLEX: dict[str, Callable[..., Symbol]] = {
    "exp": exp,
    "log": log,
    "expm1": lambda z: exp(z) - 1,
    "log1p": lambda z: log(1 + z),
    "sqrt": lambda z: power(z, 0.5),
    "sinh": lambda z: (exp(z) - exp(-z)) / 2,
    "cosh": lambda z: (exp(z) + exp(-z)) / 2,
    "tanh": lambda z: _COMPLEX["sinh"](z) / _COMPLEX["cosh"](z),
    "sin": lambda z: -1j * _COMPLEX["sinh"](1j * z),
    "cos": lambda z: _COMPLEX["cosh"](1j * z),
    "tan": lambda z: -1j * _COMPLEX["tanh"](1j * z),
}
#: NumPy's ufuncs on symbols. Truth is 0 or 1.
UFUNCS: dict[str, Callable[..., Symbol]] = {
    **{name: _elementary(name) for name in OPERATIONS if name != "where"},
    "add": add,
    "multiply": multiply,
    "reciprocal": reciprocal,
    "power": power,
    "float_power": power,
    "absolute": absolute,
    "fabs": absolute,
    "sign": _sign,
    "logaddexp": _logaddexp,
    "logaddexp2": _logaddexp2,
    "expit": lambda a: reciprocal(Symbol(ONE) + exp(-a)),  # this and the next are SciPy's
    "log_expit": lambda a: -_logaddexp(Symbol(ZERO), -a),
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": lambda a: a.conjugate(),
    "fmax": _elementary("maximum"),
    "fmin": _elementary("minimum"),
    "subtract": lambda a, b: add(a, -b),
    "divide": lambda a, b: multiply(a, reciprocal(b)),
    "square": lambda a: a * a,
    "hypot": lambda a, b: root(a * a + b * b),
    "cbrt": lambda a: _sign(a) * power(abs(a), literal(1 / 3)),
    "exp2": lambda a: power(literal(2.0), a),
    "log2": lambda a: log(a) / literal(math.log(2)),
    "log10": lambda a: log(a) / literal(math.log(10)),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * literal(math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * literal(180 / math.pi)),
    "ceil": lambda a: -applied("floor", -a),
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: a - b * _floor_divide(a, b),
    "copysign": lambda a, b: where(b < Symbol(ZERO), -abs(a), abs(a)),
    "heaviside": lambda a, b: where(_negation(a), b, a > Symbol(ZERO)),
    "clip": lambda a, low, high: applied("minimum", applied("maximum", a, low), high),
    "less": lambda a, b: applied("less", a, b),
    "less_equal": lambda a, b: applied("less_equal", a, b),
    "greater": lambda a, b: applied("less", b, a),
    "greater_equal": lambda a, b: applied("less_equal", b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _negation(_equal(a, b)),
    **dict.fromkeys(("logical_not", "invert"), _negation),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _truth(a) * _truth(b)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _negation(_negation(a) * _negation(b))),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: abs(_negation(a) - _negation(b))),
}
