import math

import numpy as np
import pytest
from scipy import stats

from ensemble.noise import draws as noise
from ensemble.simd.compiler import Compiled, once
from ensemble.simd.lanes import WORD, sqrt
from ensemble.simd.target import WIDTH


@once
def _philox():
    def kernel(words, k0, k1):
        w = words.view(WIDTH, WORD)
        noise.philox(w + 4, 1, [w[0], w[1], w[2], w[3]], 1, k0 | (k1 << 32))

    return Compiled("philox", (np.ndarray, int, int), kernel)


def _box_muller(words, out):
    def kernel(words, out):
        both = (words.view(4, WORD)[0] << 32) | words.view(4, WORD)[1]
        radius = sqrt(noise._half_square(*noise._reduced(both, 1.0), 1.0))
        x, y = noise._direction(*noise._angle(both), noise._SINE + noise._COSINE)
        out.view(4)[0], out.view(4)[1] = noise._signed(radius * x, radius * y, both)

    Compiled("normals", (np.ndarray, np.ndarray), kernel)(words, out)


def philox(counter, key):
    words = np.repeat(np.array([*counter, *[0] * 6], np.uint64)[:, None], WIDTH, axis=1)
    _philox()(words, *key)
    return [word for both in words[4:6, 0].tolist() for word in divmod(both, 2**32)]


def exact_pair(a, b):
    radius = math.sqrt(-2 * math.log(((a << 8 | b & 0xFF) + 0.5) / 2**40))
    angle = ((b >> 8 & 2**22 - 1) + 0.5) / 2**22 * math.pi / 2
    return [radius * math.cos(angle) * (-1) ** (b >> 30 & 1), radius * math.sin(angle) * (-1) ** (b >> 31)]


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [
        ([0] * 4, [0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_published_answers(counter, key, output):
    assert philox(counter, key) == output


@pytest.mark.parametrize(("seed", "stream", "sample"), [(0, 0, 0), (2**64 - 5, 213, 10**11), (7, 1, 3)])
def test_draws_are_box_muller_of_the_documented_counter(seed, stream, sample):
    wanted = []
    for quad in range(50):
        w = philox([quad, stream << 16, sample % 2**32, sample >> 32], [seed % 2**32, seed >> 32])
        wanted += exact_pair(*w[:2]) + exact_pair(*w[2:])
    assert noise.normals(seed, stream, range(sample, sample + 1), 200)[:, 0] == pytest.approx(wanted, abs=1e-9)


def test_the_extreme_words_give_the_stated_largest_draw_and_no_nan():
    out = np.empty((2, 4))
    _box_muller(np.array([[0, 0, 2**32 - 1, 2**31], [0, 2**32 - 256, 2**32 - 1, 0]], np.uint64), out)
    assert np.hypot(*out) == pytest.approx([7.539, 7.539, 0, math.sqrt(2 * math.log(2))], abs=1e-3)


@pytest.mark.parametrize("lanes", [1, 3, 8, 16, 24])
@pytest.mark.parametrize(("first", "steps"), [(0, 16), (1, 1), (3, 9), (7, 2)])
def test_a_draw_depends_on_its_address_alone(lanes, first, steps):
    whole = noise.normals(5, 0, range(32), 48).reshape(16, 3, 32)
    part = np.empty((steps, 3, lanes))
    noise.brownian(part, (5, 0, 2), first, 1.0)
    np.testing.assert_array_equal(part, whole[first : first + steps, :, 2 : 2 + lanes])


def test_the_law_is_normal():
    z = noise.normals(0, 0, range(2048), 8192).ravel()
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(np.prod([z] * power, axis=0)) - mean) < 4 * math.sqrt(variance / len(z))
    for bound in (1, 2, 3, 4, 4.5):
        expected = len(z) * stats.norm.sf(bound)
        assert abs((z > bound).sum() - expected) < 4 * math.sqrt(expected)
        assert abs((z < -bound).sum() - expected) < 4 * math.sqrt(expected)
    assert stats.kstest(z[: 10**6], "norm").pvalue > 1e-4


def test_draws_are_independent_across_every_part_of_the_address():
    z = noise.normals(0, 0, range(512), 1032)
    others = [z[lag : lag + 1024] for lag in range(1, 9)]
    for seed, stream, first in [(1, 0, 0), (2**32, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 16), (0, 0, 2**32)]:
        others.append(noise.normals(seed, stream, range(first, first + 512), 1024))
    z = z[:1024]
    for other in others:
        assert abs(np.mean(z * other)) < 4 / math.sqrt(z.size)
        assert abs(np.mean((z**2 - 1) * (other**2 - 1))) < 4 * 2 / math.sqrt(z.size)
