"""Normal draws from a counter-based generator, addressed by seed, stream, sample and draw.

Philox4x32-10 turns the counter (quad, stream, sample) and the key (seed) into 128 bits, and Box–Muller turns
those into the draws 4·quad … 4·quad + 3. A path's draw number is step · noises + noise.

Each pair of normals takes 40 bits for its radius and 24 for its angle, so no draw exceeds 7.54 in size. The
logarithm and the sines are polynomials, good to 1e-13, because calls to libm do not vectorise. Every fused
operation is spelt out, so the draws are the same on every processor.
"""

import math
from typing import Any

import numpy as np
from numba.core import types

from .compiled.jit import entry, inline, subroutine
from .compiled.lanes import WIDTH, Lanes, fma, lanes_of, never_inline, reinterpret, sqrt, stack, view

_BATCH = 32 if WIDTH == 8 else 8  # counters in flight: enough to hide the latency of a round
_LOW = 0xFFFFFFFF
_ONE, _ROOT_HALF, _TWO_TO_52 = (int(np.float64(x).view(np.int64)) for x in (1.0, math.sqrt(0.5), 2.0**52))

# Truncated Chebyshev series in the square of the argument: 2·atanh(f)/f for |f| ≤ 3 − 2√2, and sin(φ)/φ and
# cos φ for |φ| ≤ π/4.
_LOG = (
    1.9999999999999472,
    0.6666666667963781,
    0.399999948758891,
    0.2857216766407458,
    0.22174190918339948,
    0.1960889776138223,
)
_SIN = (
    0.9999999999999958,
    -0.1666666666661671,
    0.008333333323881455,
    -0.0001984126329989076,
    2.75552721713252e-06,
    -2.475657679383253e-08,
)
_COS = (
    0.9999999999999445,
    -0.499999999993515,
    0.0416666665439607,
    -0.0013888880396024114,
    2.4798929171725423e-05,
    -2.7173456841089956e-07,
)
_LN2, _ANGLE_STEP = math.log(2), math.pi / 2**23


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
    return fma(fma(fma(fma(fma(c[5], x, c[4]), x, c[3]), x, c[2]), x, c[1]), x, c[0])


@inline
def box_muller(a: Any, b: Any, scale: float) -> Any:
    """Two normals from two words: the radius from a and the top 8 bits of b, the angle from the rest of b."""
    # u = (k + ½)/2⁴⁰ = m·2ᵉ with √½ ≤ m < √2, and ln m = 2·atanh((m − 1)/(m + 1))
    k = ((a & _LOW) << 8) | ((b >> 24) & 0xFF)
    bits = reinterpret(reinterpret(k | _TWO_TO_52) - (2.0**52 - 0.5)) + (_ONE - _ROOT_HALF)
    minus_e = (2.0**52 + 1023 + 40) - reinterpret((bits >> 52) | _TWO_TO_52)
    m = reinterpret((bits & (2**52 - 1)) + _ROOT_HALF)
    f = (1.0 - m) / (1.0 + m)
    radius = scale * sqrt(
        fma(f, _series(_LOG, f * f), minus_e * _LN2)
    )  # over √2, which the rotation restores

    # The angle is π/4 + φ, in the first quadrant; two more bits give the signs.
    phi = (reinterpret((b & (2**22 - 1)) | _TWO_TO_52) - (2.0**52 + 2.0**21)) + 0.5
    phi = phi * _ANGLE_STEP
    sine, cosine = _series(_SIN, phi * phi), _series(_COS, phi * phi)
    x, y = radius * fma(-phi, sine, cosine), radius * fma(phi, sine, cosine)
    return reinterpret(reinterpret(x) | ((b >> 22) << 63)), reinterpret(reinterpret(y) | ((b >> 23) << 63))


_as_normals = view(Lanes(types.float64, _BATCH))


@subroutine
def _transform(batch: Any, seed: int, scale: float) -> None:
    """Replace a batch of counters, two rows of 64 bits, by four rows of normals."""
    never_inline()  # or LLVM splits the batch, and the core waits on one chain of rounds at a time
    w0, w1, w2, w3 = philox((batch[0], batch[0] >> 32, batch[1], batch[1] >> 32), seed, seed >> 32)
    z = _as_normals(batch)
    z[0], z[1] = box_muller(w0, w1, scale)
    z[2], z[3] = box_muller(w2, w3, scale)


def _drawer(piece: int) -> Any:
    """A kernel that fills rows of draws `piece` neighbouring samples at a time."""
    pieces = _BATCH // piece
    reserve = stack(Lanes(types.uint64, _BATCH), 4)
    as_pieces, as_words = view(lanes_of(piece)), view(lanes_of(piece, types.uint64))
    as_word = view(types.uint64)

    @subroutine
    def draw(out: Any, rows: int, lanes: int, address: Any, first_draw: int, scale: float) -> None:
        seed, stream, first_sample = address
        memory = reserve()
        for i in range(piece):
            as_word(memory)[i] = i
        ramp = as_words(memory)[0]
        counters, across = as_words(memory), lanes // piece
        target = as_pieces(out)
        quad, column = first_draw >> 2, 0
        while 4 * quad < first_draw + rows:
            q, c = quad, column
            for i in range(pieces):
                counters[i] = q | (stream << 48)
                counters[pieces + i] = ramp + (first_sample + c * piece)
                q, c = (q + 1, 0) if c + 1 == across else (q, c + 1)
            _transform(memory, seed, scale)
            for i in range(pieces):
                for j in range(4):
                    row = 4 * quad + j - first_draw
                    if 0 <= row < rows:
                        target[row * across + column] = as_pieces(memory)[j * pieces + i]
                quad, column = (quad + 1, 0) if column + 1 == across else (quad, column + 1)

    return draw


_draw_vectors, _draw_singly = _drawer(WIDTH), _drawer(1)


@entry
def brownian(dW: np.ndarray, address: tuple[int, int, int], first_step: int, dt: float) -> None:
    """Fill dW[step, noise, lane] with increments over steps of length dt, from `first_step` on.

    `address` is (seed as a signed word, stream, the sample in lane 0).
    """
    steps, noises, lanes = dW.shape
    if lanes % WIDTH == 0:
        _draw_vectors(dW, steps * noises, lanes, address, first_step * noises, math.sqrt(dt))
    else:
        _draw_singly(dW, steps * noises, lanes, address, first_step * noises, math.sqrt(dt))


def address_of(seed: int, stream: int, sample: int) -> tuple[int, int, int]:
    return seed - (seed >> 63 << 64), stream, sample


def normals(seed: int, stream: int, samples: range, count: int) -> np.ndarray:
    """The first `count` standard normal draws of each sample, as [draw, sample]."""
    out = np.empty((1, count, len(samples)))
    brownian(out, address_of(seed, stream, samples.start), 0, 1.0)
    return out[0]
