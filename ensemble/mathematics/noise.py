"""Normal draws from a counter-based generator, addressed by seed, stream, sample and draw.

Philox4x32-10 turns the counter (quad, stream, sample) and the key (seed) into 128 bits, and Box–Muller turns
those into the draws 4·quad … 4·quad + 3. A path's draw number is step · noises + noise.

Each pair of normals takes 40 bits for its radius and 24 for its angle, so no draw exceeds 7.54 in size. The
logarithm and the sines are polynomials, good to 1e-10, because calls to libm do not vectorise. Every fused
operation is spelt out, so the draws are the same on every processor.
"""

import math
from typing import Any

import numpy as np
from numba.core import types

from ..simd.jit import entry, inline, subroutine
from ..simd.lanes import WIDTH, Lanes, fma, lanes_of, never_inline, reinterpret, sqrt, stack, view

_REGISTERS = 2  # of counters in flight: one is slowed by its chain of rounds, and four spill
_BATCH = _REGISTERS * WIDTH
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


@inline
def _round(c: Any, k0: int, k1: int, number: int) -> Any:
    a, b = (c[0] & _LOW) * 0xD2511F53, (c[2] & _LOW) * 0xCD9E8D57
    return (b >> 32) ^ c[1] ^ (k0 + number * 0x9E3779B9), b, (a >> 32) ^ c[3] ^ (k1 + number * 0xBB67AE85), a


@inline
def philox(c: Any, k0: int, k1: int) -> Any:
    """Philox4x32-10. Each word sits in the low half of 64 bits; the high half is left as it falls."""
    for number in range(10):
        c = _round(c, k0, k1, number)
    return c


@inline
def _series(c: Any, x: Any) -> Any:
    return fma(fma(fma(fma(c[4], x, c[3]), x, c[2]), x, c[1]), x, c[0])


@inline
def box_muller(a: Any, b: Any, dt: float) -> Any:
    """Two normals of variance dt. The radius comes from a and the low 8 bits of b, the angle from the rest."""
    # u = (k + ½)/2⁴⁰ = m·2ᵉ with 1 ≤ m < 2, and −ln u = −(e + ½) ln 2 + 2·atanh((√2 − m)/(√2 + m))
    k = ((a << 8) & (_LOW << 8)) | (b & 0xFF)
    bits = reinterpret(reinterpret(k | _TWO_TO_52) - (2.0**52 - 0.5))
    minus_e = (2.0**52 + 1023 + 40) - reinterpret((bits >> 52) | _TWO_TO_52)
    m = reinterpret((bits & (2**52 - 1)) | _ONE)
    f = (_ROOT2 - m) / (_ROOT2 + m)
    terms = (dt * _LOG[0], dt * _LOG[1], dt * _LOG[2], dt * _LOG[3], dt * _LOG[4])
    whole = fma(minus_e, dt * _LN2, dt * (_MARGIN - _LN2 / 2))
    radius = sqrt(fma(f, _series(terms, f * f), whole))  # over √2, which the rotation restores

    # The angle is π/4 + φ, in the first quadrant; the top two bits give the signs.
    phi = reinterpret((b & (2**30 - 2**8)) | _TWO_TO_52) - (2.0**52 + 2.0**29 - 2.0**7)
    sine, cosine = _series(_SINE, phi * phi), _series(_COSINE, phi * phi)
    x, y = radius * fma(-phi, sine, cosine), radius * fma(phi, sine, cosine)
    return (
        reinterpret(reinterpret(x) ^ ((b << 33) & _SIGN)),
        reinterpret(reinterpret(y) ^ ((b << 32) & _SIGN)),
    )


_WORDS = Lanes(types.uint64, _BATCH)
_reserve, _as_word, _as_numbers = stack(_WORDS, 4), view(types.uint64), view(types.float64)
_as_normals, _as_vectors = view(lanes_of(_BATCH)), view(lanes_of(WIDTH))


@inline
def _quads(z: Any, quad: Any, sample: Any, address: Any, dt: float) -> None:
    """Four rows of normals, one from each lane's counter."""
    seed, stream, _ = address
    w0, w1, w2, w3 = philox((quad, (quad >> 32) | (stream << 16), sample, sample >> 32), seed, seed >> 32)
    z[0], z[1] = box_muller(w0, w1, dt)
    z[2], z[3] = box_muller(w2, w3, dt)


@inline
def _ramps() -> Any:
    """For each lane of a batch: its register, and its place in that."""
    memory = _reserve()
    for i in range(_BATCH):
        _as_word(memory)[i], _as_word(memory)[_BATCH + i] = i // WIDTH, i % WIDTH
    return memory[0], memory[1]


@subroutine
def _across_samples(out: Any, first: int, stop: int, lanes: int, address: Any, dt: float) -> None:
    """The draws from `first` to `stop`, in whole batches. It has no branch, or LLVM would split the batch."""
    never_inline()
    register, place = _ramps()
    z, across = _reserve(), lanes // WIDTH
    for column in range(across):
        sample, target = place + (address[2] + column * WIDTH), _as_vectors(out) + column
        for quad in range(first >> 2, stop >> 2, _REGISTERS):
            _quads(_as_normals(z), register + quad, sample, address, dt)
            for i in range(_REGISTERS):
                for j in range(4):
                    target[(4 * i + j) * across] = _as_vectors(z)[j * _REGISTERS + i]
            target = target + 4 * _REGISTERS * across


@subroutine
def _across_draws(out: Any, first: int, stop: int, lanes: int, address: Any, dt: float) -> None:
    """Any draws of any number of samples, a sample at a time."""
    register, place = _ramps()
    z = _reserve()
    for lane in range(lanes):
        for quad in range(first >> 2, (stop + 3) >> 2, _BATCH):
            _quads(_as_normals(z), register * WIDTH + place + quad, (place & 0) + (address[2] + lane), address, dt)
            for draw in range(max(first, 4 * quad), min(stop, 4 * (quad + _BATCH))):
                out[(draw - first) * lanes + lane] = _as_numbers(z)[(draw & 3) * _BATCH + (draw >> 2) - quad]


@subroutine
def _ragged(out: Any, first: int, stop: int, lanes: int, address: Any, dt: float) -> None:
    """Draws that fill only a part of one batch."""
    rows = _as_vectors(_reserve())
    start = first - first % (4 * _REGISTERS)
    for lane in range(0, lanes if first < stop else 0, WIDTH):
        _across_samples(
            _as_numbers(rows),
            start,
            start + 4 * _REGISTERS,
            WIDTH,
            (address[0], address[1], address[2] + lane),
            dt,
        )
        for draw in range(first, stop):
            _as_vectors(out + (draw - first) * lanes + lane)[0] = rows[draw - start]


@entry
def brownian(dW: np.ndarray, address: tuple[int, int, int], first_step: int, dt: float) -> None:
    """Fill dW[step, noise, lane] with increments over steps of length dt, from `first_step` on.

    `address` is (seed as a signed word, stream, the sample in lane 0).
    """
    steps, noises, lanes = dW.shape
    out, first, stop = _as_numbers(dW), first_step * noises, (first_step + steps) * noises
    if lanes % WIDTH:
        _across_draws(out, first, stop, lanes, address, dt)
        return
    begin = min(stop, first + -first % (4 * _REGISTERS))
    end = max(begin, stop - stop % (4 * _REGISTERS))
    _ragged(out, first, begin, lanes, address, dt)
    _across_samples(out + (begin - first) * lanes, begin, end, lanes, address, dt)
    _ragged(out + (end - first) * lanes, end, stop, lanes, address, dt)


def address_of(seed: int, stream: int, sample: int) -> tuple[int, int, int]:
    return seed - (seed >> 63 << 64), stream, sample


def normals(seed: int, stream: int, samples: range, count: int) -> np.ndarray:
    """The first `count` standard normal draws of each sample, as [draw, sample]."""
    out = np.empty((1, count, len(samples)))
    brownian(out, address_of(seed, stream, samples.start), 0, 1.0)
    return out[0]
