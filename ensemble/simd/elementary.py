"""exp, log and their kin on lanes, under NumPy's names. A call to libm would take the lanes one by one.

Each reduces its argument and sums a Taylor series. They are good to about two ulps over their whole range, and
give NaN and infinities where NumPy does. A lane's bits never depend on its neighbours.
"""

import math
from collections.abc import Callable, Sequence

from .flow import Cell, when
from .lanes import Number, Value, alike, every, fma, intrinsic, maximum, minimum, reinterpret, sqrt, where

# Constants as sums of doubles.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ATAN_HALF = (0.4636476090008061, 2.2698777452961687e-17)
_TWO_THIRDS = (2 / 3, 2.0**-53 / 3)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ATANH = [2 / k for k in range(3, 27, 2)]


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    """Σ cₖ xᵏ. The even and odd terms are summed side by side, which halves the wait."""
    square, sums = x * x, []
    for part in (coefficients[::2], coefficients[1::2]):
        total: Number = part[-1]
        for coefficient in part[-2::-1]:
            total = total * square + coefficient
        sums.append(total)
    return sums[0] + x * sums[1]


def _signed(size: Number, like: Number) -> Value:
    return intrinsic("copysign", size, like)


def _product(a: Number, b: Number) -> tuple[Value, Value]:
    """a·b, and its rounding error."""
    high = fma(a, b, 0.0)  # a plain product might be fused into a later sum
    return high, fma(a, b, -high)


def _sum(large: Value, small: Value) -> tuple[Value, Value]:
    """large + small, and its rounding error."""
    high = large + small
    return high, (large - high) + small


def _except(usual: Value, value: Value, rare: Callable[[], Value]) -> Value:
    """`value`, but `rare()` in the lanes that are not `usual`. It is computed only if there are any."""
    result = Cell(value)
    with when(~every(usual), likely=False):
        result.value = where(usual, value, rare())
    return result.value


def _two_to(k: Value) -> Value:
    return reinterpret(reinterpret(k + (_ROUNDER + 1023)) << 52)


def _exp_parts(x: Value, low: Number = -0.0) -> tuple[Value, Value]:
    """k and q with exp(x + low) = 2ᵏ (1 + q)."""
    x = minimum(750.0, maximum(-750.0, x))
    k = intrinsic("rint", x * (1 / _LN2[0]))
    r, rest = fma(k, -_LN2[0], x), low - k * _LN2[1]
    r, rest = _sum(r, rest)
    return k, r + (r * r * _series(r, [1 / math.factorial(n) for n in range(2, 15)]) + rest)


def _scaled(k: Value, q: Value) -> Value:
    """2ᵏ (1 + q), in two factors, so that it overflows and underflows only when it must."""
    half = intrinsic("floor", 0.5 * k)
    return (1.0 + q) * _two_to(half) * _two_to(k - half)


def exp(x: Value) -> Value:
    return _scaled(*_exp_parts(x))


def expm1(x: Value) -> Value:
    k, q = _exp_parts(maximum(-50.0, x))
    return where(k > 60.0, _scaled(k, q), fma(_two_to(k), q, _two_to(k) - 1.0))


def _log_parts(x: Value) -> tuple[Value, Value]:
    """k and f with x = 2ᵏ (1 + f), and 1 + f between √½ and √2."""
    tiny = x < 2.0**-1022
    bits = reinterpret(where(tiny, x * 2.0**54, x))
    exponent = (bits + ((1023 << 52) - 0x3FE6A09E667F3BCD)) >> 52
    k = reinterpret(exponent | (1075 << 52)) - where(tiny, 2.0**52 + 1023 + 54, 2.0**52 + 1023)
    return k, reinterpret(bits - ((exponent - 1023) << 52)) - 1.0


def log(x: Value, plus: Number = -0.0) -> Value:
    """By ln(1 + f) = 2 artanh s, with s = f/(2 + f). `plus` is a correction that is added before rounding."""
    k, f = _log_parts(x)
    s = f / (2.0 + f)
    small = (k * _LN2[1] + plus) - s * (f - s * s * _series(s * s, _ATANH[:10]))
    special = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), fma(k, _LN2[0], f + small), special)


def log1p(x: Value) -> Value:
    u = 1.0 + x
    return where(u == 1.0, x, log(u, (x - (u - 1.0)) / u))


def _long_log(x: Value) -> tuple[Value, Value]:
    """ln x as the sum of two doubles, for positive and finite x."""
    k, f = _log_parts(x)
    d, d_low = _sum(*alike(2.0, f))
    s = f / d
    s_low = (fma(-s, d, f) - s * d_low) / d
    square, square_low = _product(s, s)
    cube, cube_low = _product(square, s)
    third, third_low = _product(cube, _TWO_THIRDS[0])
    low = third_low + cube * _TWO_THIRDS[1] + (cube_low + square_low * s) * _TWO_THIRDS[0]
    low += 2.0 * s_low * (1.0 + square * (1.0 + square)) + cube * square * _series(square, _ATANH[1:])
    whole, whole_low = _product(k, _LN2[0])
    high, first = _sum(s + s, third)
    high, second = _sum(whole, high)
    return _sum(high, low + first + second + whole_low + k * _LN2[1])


def _any_power(x: Value, y: Value) -> Value:
    high, low = _long_log(abs(x))
    product, error = _product(y, high)
    size = _scaled(*_exp_parts(product, where(abs(product) < 750.0, error + y * low, 0.0)))
    whole, even = intrinsic("floor", y) == y, intrinsic("floor", 0.5 * y) == 0.5 * y
    value = where(x > 0.0, size, where(whole, where(even, size, -size), math.nan))
    usual = (abs(x) > 0.0) & (abs(x) < math.inf) & (abs(y) < math.inf)
    return _except(usual, value, lambda: intrinsic("pow", x, y))


def power(x: Number, y: Number) -> Value:
    """Small whole and half exponents, the usual ones, take a short way."""
    x, y = alike(x, y)
    n = abs(y)
    whole = intrinsic("floor", n)
    value = where((whole == 1.0) | (whole == 3.0), x, 1.0) * where(whole >= 2.0, x * x, 1.0)
    value *= where(n == whole, 1.0, sqrt(x))
    short = (abs(y - 0.5) <= 2.5) & ((n == whole) | (n == whole + 0.5)) & (abs(x) < 1e100) & ~(abs(value) < 1e-300)
    return _except(short, where(y < 0.0, 1.0 / value, value), lambda: _any_power(x, y))


def _sine(x: Value, quarters: int) -> Value:
    """sin(x + quarters·π/2), for |x| up to 10⁹."""
    shifted = fma(x, 2 / math.pi, _ROUNDER)
    k, turn = shifted - _ROUNDER, reinterpret(shifted) + quarters
    part, part_low = _product(k, -_HALF_PI[1])
    r, low = _sum(fma(k, -_HALF_PI[0], x), part)
    low += part_low - k * _HALF_PI[2]
    z = r * r
    odd = r + (r * z * _series(z, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]) + low)
    even = 1.0 + (z * _series(z, [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]) - r * low)
    value = where((turn & 1) == 0, odd, even)
    return where((turn & 2) == 0, value, -value)


def sin(x: Value) -> Value:
    return _except(abs(x) < 1e9, _sine(x, 0), lambda: intrinsic("sin", x))


def cos(x: Value) -> Value:
    return _except(abs(x) < 1e9, _sine(x, 1), lambda: intrinsic("cos", x))


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def arctan2(y: Number, x: Number) -> Value:
    """In the first octant, by arctan t = arctan c + arctan((t − c)/(1 + ct)) with c = 0, ½ or 1."""
    y, x = alike(y, x)
    steep = abs(y) > abs(x)
    a, b = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    a = where(b == math.inf, where(a == math.inf, 1.0, 0.0 * a), a)
    b = where((b == math.inf) | (b == 0.0), 1.0, b)
    scale = where(b > 1e300, 0.25, where(b < 1e-290, 2.0**100, 1.0))
    a, b = a * scale, b * scale

    def pick(middle: float, last: float) -> Value:
        return where(a < 0.35 * b, 0.0, where(a < 0.72 * b, middle, last))

    c = pick(0.5, 1.0)
    t = (a - c * b) / (b + c * a)
    tail = t * (t * t) * _series(t * t, [(-1) ** n / (2 * n + 1) for n in range(1, 18)])
    angle = pick(_ATAN_HALF[0], _HALF_PI[0] / 2) + (t + (tail + pick(_ATAN_HALF[1], _HALF_PI[1] / 2)))
    behind = reinterpret(x) < 0
    quarters = where(steep, 1.0, where(behind, 2.0, 0.0))
    return _signed(quarters * _HALF_PI[0] + (quarters * _HALF_PI[1] + where(steep ^ behind, -angle, angle)), y)


def arctan(x: Value) -> Value:
    return arctan2(x, 1.0)


def arcsin(x: Value) -> Value:
    return arctan2(x, sqrt(fma(-x, x, 1.0)))


def arccos(x: Value) -> Value:
    return arctan2(sqrt(fma(-x, x, 1.0)), x)


def sinh(x: Value) -> Value:
    k, q = _exp_parts(abs(x))
    t = fma(_two_to(k), q, _two_to(k) - 1.0)
    return _signed(where(k > 60.0, _scaled(k - 1.0, q), 0.5 * (t + t / (t + 1.0))), x)


def cosh(x: Value) -> Value:
    k, q = _exp_parts(abs(x))
    half = _scaled(k - 1.0, q)
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    t = expm1(minimum(40.0, 2.0 * abs(x)))
    return _signed(t / (t + 2.0), x)


def _area(a: Value, less_one: Value) -> Value:
    """ln(1 + less_one), which is ln 2a where a is so large that `less_one` may have overflowed."""
    large = a > 1e9
    return log1p(where(large, a - 1.0, less_one)) + where(large, _LN2[0], 0.0)


def arcsinh(x: Value) -> Value:
    return _signed(_area(abs(x), abs(x) + x * x / (1.0 + sqrt(fma(x, x, 1.0)))), x)


def arccosh(x: Value) -> Value:
    return where(x < 1.0, math.nan, _area(x, (x - 1.0) + sqrt(fma(x, x, -1.0))))


def arctanh(x: Value) -> Value:
    return _signed(0.5 * log1p(2.0 * abs(x) / (1.0 - abs(x))), x)
