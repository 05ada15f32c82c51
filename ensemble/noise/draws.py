"""Normal draws from a counter-based generator, addressed by seed, stream, sample and draw.

Philox4x32-10 turns the counter (quad, stream, sample) and the key (seed) into 128 bits, and Box–Muller turns
those into the draws 4·quad … 4·quad + 3. A path's draw number is step · noises + noise.

Each pair of normals takes 40 bits for its radius and 24 for its angle, so no draw exceeds 7.54 in size. The
logarithm and the sines are polynomials, good to 1e-10, because calls to libm do not vectorise. Every fused
operation is spelt out, so the draws are the same on every processor.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..simd.compiler import Compiled, once
from ..simd.flow import Cell, loop, subroutine, when
from ..simd.lanes import (
    REAL,
    WORD,
    Number,
    Value,
    across,
    convert,
    fma,
    maximum,
    minimum,
    ramp,
    reinterpret,
    shuffle,
    sqrt,
    where,
)
from ..simd.memory import Rows, Span, stack
from ..simd.target import WIDTH

_REGISTERS = 3  # of counters in flight, to hide the latency of each one's chain of operations
_TILE = 16 * _REGISTERS  # which go through several short passes together: one long chain would leave the core idle
_M0, _M1, _W0, _W1 = 0xD2511F53, 0xCD9E8D57, 0x9E3779B9, 0xBB67AE85  # Philox's multipliers, and the keys' steps
_LOW = 0xFFFFFFFF
_SIGN, _ONE, _TWO_TO_52 = (int(np.float64(x).view(np.int64)) for x in (-0.0, 1.0, 2.0**52))
_MARGIN = 2e-12  # more than the error of the logarithm, so that −ln u stays positive

# Truncated Chebyshev series in the square of the argument: 2·atanh(f)/f for |f| ≤ 3 − 2√2, and sin(φ)/φ and
# cos φ for |φ| ≤ π/4.
_LOG = (2.000000000008413, 0.6666666524169287, 0.40000385658282495, 0.28534997390189837, 0.23617271057059552)
_SIN = (
    0.9999999999956773,
    -0.16666666631613353,
    0.008333328784257165,
    -0.0001983920267861412,
    2.7173494641199713e-06,
)
_COS = (0.999999999952545, -0.4999999961514563, 0.0416666167158743, -0.0013886618604994083, 2.4379880313550996e-05)
_LN2, _ROOT2 = math.log(2), math.sqrt(2)
_UNIT = math.pi / 2**31  # of the angle, whose 22 bits stay where they lie in their word
_SINE = tuple(c * _UNIT ** (2 * k + 1) for k, c in enumerate(_SIN))
_COSINE = tuple(c * _UNIT ** (2 * k) for k, c in enumerate(_COS))


def philox(words: Rows, count: Number, counter: Sequence[Value], stride: Number, key: Value) -> None:
    """Philox4x32-10 of `count` registers of counters, whose first word goes up by `stride` and does not wrap.

    Register i gives words[2i] and words[2i + 1], each with one word of the result above the next; `words` needs
    room for a multiple of `_REGISTERS`. On the way, a word is the low half of 64 bits, whatever is above.
    """
    k0, k1 = ([(part + n * bump) & _LOW for n in range(10)] for part, bump in ((key, _W0), (key >> 32, _W1)))
    # Of the first two rounds' products, one is the same for all counters, and so is one that follows from it.
    fixed = (counter[2] & _LOW) * _M1
    then = (((fixed >> 32) ^ counter[1] ^ k0[0]) & _LOW) * _M0
    opening = (_REGISTERS * stride * _M0, counter[3] ^ k1[0], fixed ^ k0[1], (then >> 32) ^ k1[1], then)
    # A product's high half is used in this round and its low half in the next, so one xor adds the keys of both.
    paired = ((own[number] << 32) | own[number + 1] for number in range(2, 10, 2) for own in (k0, k1))
    table = stack(13, WIDTH, WORD)
    for k, entry in enumerate((*opening, *paired)):
        table[k] = entry

    first = [Cell(((counter[0] + k * stride) & _LOW) * _M0, WIDTH) for k in range(_REGISTERS)]
    for start in loop(0, count, _REGISTERS):
        kept, states = table.hidden(), []
        for product in first:
            b = (((product.value >> 32) ^ kept[1]) & _LOW) * _M1
            states.append([(b >> 32) ^ kept[2], b, product.value ^ kept[3], kept[4]])
            product.value += kept[0]
        for number in range(2, 10):
            kept = table.hidden()
            for k, c in enumerate(states):
                a, b = (c[0] & _LOW) * _M0, (c[2] & _LOW) * _M1
                if number % 2 == 0:
                    b, a = b ^ kept[3 + number], a ^ kept[4 + number]
                states[k] = [(b >> 32) ^ c[1], b, (a >> 32) ^ c[3], a]
                if number == 9:
                    words[2 * (start + k)], words[2 * (start + k) + 1] = b ^ (c[1] << 32), a ^ (c[3] << 32)


def _series(c: Sequence[Number], x: Value) -> Value:
    return fma(fma(fma(fma(c[4], x, c[3]), x, c[2]), x, c[1]), x, c[0])


def _reduced(words: Value, dt: Number) -> tuple[Value, Value]:
    """Box–Muller's first part, for the variance dt. The radius comes from the upper word and the lowest 8 bits."""
    # u = (k + ½)/2⁴⁰ = m·2ᵉ with 1 ≤ m < 2, and −ln u = −(e + ½) ln 2 + 2·atanh((√2 − m)/(√2 + m))
    k = ((words >> 24) & (_LOW << 8)) | (words & 0xFF)
    bits = reinterpret(reinterpret(k | _TWO_TO_52) - (2.0**52 - 0.5))
    minus_e = (2.0**52 + 1023 + 40) - reinterpret((bits >> 52) | _TWO_TO_52)
    m = reinterpret((bits & (2**52 - 1)) | _ONE)
    return (_ROOT2 - m) / (_ROOT2 + m), fma(minus_e, dt * _LN2, dt * (_MARGIN - _LN2 / 2))


def _half_square(f: Value, whole: Value, dt: Number) -> Value:
    """−dt·ln u. The rotation restores the factor 2."""
    return fma(f, _series([dt * term for term in _LOG], f * f), whole)


def _angle(words: Value) -> tuple[Value, Value]:
    """φ and φ², where π/4 + φ is the angle within the first quadrant."""
    phi = reinterpret((words & (2**30 - 2**8)) | _TWO_TO_52) - (2.0**52 + 2.0**29 - 2.0**7)
    return phi, phi * phi


def _direction(phi: Value, square: Value, terms: Any) -> tuple[Value, Value]:
    """√2 times its cosine and its sine. `terms` holds `_SINE` and then `_COSINE`."""
    sine, cosine = (_series([terms[first + k] for k in range(5)], square) for first in (0, 5))
    return fma(-phi, sine, cosine), fma(phi, sine, cosine)


def _signed(x: Value, y: Value, words: Value) -> list[Value]:
    """The top two bits of the lower word choose the quadrant."""
    return [reinterpret(reinterpret(part) ^ ((words << by) & _SIGN)) for part, by in ((x, 33), (y, 32))]


def _rotate(out: Rows, gap: Value, pairs: Value, squares: Rows, words: Rows) -> None:
    """Box–Muller's last part. A turn of the loop ends one pair, goes on with the next and begins a third."""
    terms = stack(10, WIDTH)
    for k, term in enumerate(_SINE + _COSINE):
        terms[k] = term
    squares[pairs], words[pairs], words[pairs + 1] = 0.0, 0, 0  # for the last two turns

    def middle(pair: Number, phi: Value, square: Value) -> tuple[Value, ...]:
        return sqrt(squares[pair]), *_direction(phi, square, terms.hidden()), *_angle(words[pair + 1])

    held = [Cell(value) for value in middle(0, *_angle(words[0]))]
    for pair in loop(pairs):
        radius, x, y, *angle = (cell.value for cell in held)
        for j, draws in enumerate(_signed(radius * x, radius * y, words[pair])):
            out[Span((2 * pair + j) * gap, WIDTH)] = draws
        for cell, value in zip(held, middle(pair + 1, *angle), strict=True):
            cell.value = value


@subroutine
def _tile(
    out: Rows, gap: Value, count: Value, stride: Value, key: Value, dt: Value, most: Rows, *counter: Value
) -> None:
    """Each of `count` registers gives four rows of `out`, `gap` numbers apart. `most` is the largest −dt·ln u."""
    words, parts, wholes = (stack(2 * _TILE + 2, WIDTH, kind) for kind in (WORD, REAL, REAL))
    philox(words, count, counter, stride, key)
    for pair in loop(2 * count):
        parts[pair], wholes[pair] = _reduced(words[pair], dt)
    largest = Cell(most[0])
    for pair in loop(2 * count):
        parts[pair] = square = _half_square(parts[pair], wholes[pair], dt)
        largest.value = maximum(largest.value, square)
    most[0] = largest.value
    _rotate(out, gap, 2 * count, parts, words)


def _fill(
    out: Rows, first: Value, stop: Value, lanes: Value, seed: Value, stream: Value, sample: Value, dt: Value,
    reach: Rows,
) -> None:  # fmt: skip
    """out[draw − first, lane] for the draws from `first` to `stop`, of the samples from `sample` on.

    None of them is larger than reach[0] standard deviations, which is raised as needed.
    """
    aside, ordered, most = stack(4 * _TILE * WIDTH), stack(4 * _TILE * WIDTH), stack(1, WIDTH)
    most[0] = 0.0
    low, high = first >> 2, (stop + 3) >> 2

    def tiles(quads: int, samples: Value) -> Iterator[tuple[Value, Value, Value, Value, tuple[Number, ...]]]:
        """With so many quads a register: (start, stop, registers, all are wanted, the rest that `_tile` takes)."""
        samples = convert(samples, WORD, WIDTH)
        for upper in loop(low >> 32, ((high - 1) >> 32) + 1):
            last = minimum(high, (upper + 1) << 32)
            for start in loop(maximum(low, upper << 32), last, _TILE * quads):
                count = minimum(_TILE, (last - start - 1) // quads + 1)
                end, wanted = 4 * (start + count * quads), minimum(stop, 4 * last)
                quad = convert(start + ramp(WIDTH) if quads > 1 else start, WORD, WIDTH)
                rest = (convert(quads), seed, dt, most, quad, upper | (stream << 16), samples, samples >> 32)
                yield 4 * start, minimum(end, wanted), count, (4 * start >= first) & (end <= wanted), rest

    by_sample = (lanes | sample) % WIDTH == 0  # a register holds one quad of several samples
    with when(by_sample):
        for lane in loop(0, lanes, WIDTH):
            for start, end, count, whole, rest in tiles(1, sample + lane + ramp(WIDTH)):
                target = aside.otherwise(whole, out + ((start - first) * lanes + lane))
                _tile(target, where(whole, lanes, WIDTH), count, *rest)
                for draw in loop(where(whole, end, maximum(first, start)), end):
                    out[Span((draw - first) * lanes + lane, WIDTH)] = aside.view(WIDTH)[draw - start]
    with when(~by_sample):  # or several quads of one sample
        in_order = [j * WIDTH + quad for quad in range(WIDTH) for j in range(4)]
        for lane in loop(lanes):
            for start, end, count, whole, rest in tiles(WIDTH, sample + lane):
                _tile(aside, convert(WIDTH), count, *rest)
                target = ordered.otherwise(direct := whole & (lanes == 1), out + (start - first))
                for k in loop(count):
                    target.view(4 * WIDTH)[k] = shuffle(aside.view(4 * WIDTH)[k], None, in_order)
                for draw in loop(where(direct, end, maximum(first, start)), end):
                    out[(draw - first) * lanes + lane] = ordered[draw - start]
    reach[0] = maximum(reach[0], sqrt((2 + 1e-6) * across(maximum, most[0]) / dt))


@once
def generator() -> Compiled:
    """The C function (out, first draw, stop, lanes, seed, stream, the sample in lane 0, variance, reach)."""
    return Compiled("the noise", (np.ndarray, *[int] * 6, float, np.ndarray), _fill)


def brownian(dW: np.ndarray, address: tuple[int, int, int], first_step: int, dt: float) -> None:
    """Fill the contiguous dW[step, noise, lane] with increments over steps of length dt, from `first_step` on.

    `address` is (seed as a signed word, stream, the sample in lane 0).
    """
    steps, noises, lanes = dW.shape
    if dW.size:
        generator()(dW, first_step * noises, (first_step + steps) * noises, lanes, *address, dt, np.zeros(1))


def address_of(seed: int, stream: int, sample: int) -> tuple[int, int, int]:
    return seed - (seed >> 63 << 64), stream, sample


def normals(seed: int, stream: int, samples: range, count: int) -> np.ndarray:
    """The first `count` standard normal draws of each sample, as [draw, sample]."""
    out = np.empty((1, count, len(samples)))
    brownian(out, address_of(seed, stream, samples.start), 0, 1.0)
    return out[0]
