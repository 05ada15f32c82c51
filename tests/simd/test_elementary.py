import numpy as np
import pytest

from ensemble.simd import elementary
from ensemble.simd.compiler import Compiled
from ensemble.simd.flow import loop

SPECIAL = np.array([0, 1, 0.5, 2, 3, 2.5, 7, np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, 710.4, 745, 1e22])
SPECIAL = np.concatenate([SPECIAL, -SPECIAL])
ONE = ["exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
ONE += ["arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"]


def numbers(generator, count=4000):
    sign, u = generator.choice([-1, 1], count), generator.uniform(-1, 1, count)
    near = [1 + 2.0 ** (-26 - 26 * u) * sign, np.pi / 2 * np.rint(1e4**u * 1e4)]
    return np.concatenate([u, 4 * u, 40 * u, 750 * u, sign * 1e10**u, sign * 1e308**u, *near])


def on_lanes(name, *arguments):
    def kernel(count, out, *rows):
        for k in loop(count):
            out.view(4)[k] = getattr(elementary, name)(*(row.view(4)[k] for row in rows))

    out = np.empty_like(arguments[0])
    Compiled(name, (int, *[np.ndarray] * (1 + len(arguments))), kernel)(len(out) // 4, out, *arguments)
    return out


def ulps(name, *arguments):
    found = on_lanes(name, *arguments)
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(*(a.astype(np.longdouble) for a in arguments))
        finite = np.isfinite(exact.astype(float))
        np.testing.assert_array_equal(found[~finite], exact[~finite].astype(float))
        return float((np.abs(found - exact) / np.spacing(np.abs(exact.astype(float))))[finite].max())


@pytest.mark.parametrize("name", ONE)
def test_functions_are_right_over_their_whole_range(name):
    assert ulps(name, np.concatenate([SPECIAL, numbers(np.random.default_rng(0))])) < 3


@pytest.mark.parametrize("name", ["power", "arctan2"])
def test_so_are_those_of_two_numbers(name):
    generator = np.random.default_rng(1)
    x, (a, b) = numbers(generator), np.meshgrid(SPECIAL, SPECIAL)
    with np.errstate(all="ignore"):
        to_the_limits = generator.uniform(-700, 700, len(x)) / np.log(np.abs(x))
    for y in (generator.permutation(x), generator.integers(-12, 13, len(x)) / 2, to_the_limits):
        assert ulps(name, np.append(a, x), np.append(b, y)) < 3


@pytest.mark.parametrize("name", ["sin", "power"])
def test_a_lane_does_not_depend_on_its_neighbours(name):
    generator = np.random.default_rng(2)
    arguments = [numbers(generator), generator.integers(-12, 13, 32000) / 2][: 1 + (name == "power")]
    order = generator.permutation(32000)
    np.testing.assert_array_equal(
        on_lanes(name, *arguments)[order], on_lanes(name, *(a[order] for a in arguments))
    )
