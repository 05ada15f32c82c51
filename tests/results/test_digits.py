"""Values are rounded to their errors."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.results.digits import with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.3543014, 4.0e-2, "0.35 ± 0.04"),
        (0.827, 0.119, "0.83 ± 0.12"),
        (0.827, 0.367, "0.8 ± 0.4"),
        (0.827, 0.0996, "0.83 ± 0.10"),
        (-0.001, 0.05, "0.00 ± 0.05"),
        (9.9996, 0.005, "10.000 ± 0.005"),
        (3.543014e-10, 4e-11, "(3.5 ± 0.4)e-10"),
        (123456.7, 12.3, "123457 ± 12"),
        (123456.7, 4321, "(1.23 ± 0.04)e+05"),
        (1.234e300, 2e298, "(1.234 ± 0.020)e+300"),
        (0.0, 3e-9, "(0.0 ± 3.0)e-09"),
        (0.6609438, math.nan, "0.6609438"),
        (2.0, 3e-16, "2"),
        (0.354, math.inf, "0.35 ± inf"),
        (math.nan, math.nan, ""),
    ],
)
def test_known_roundings(value, error, text):
    assert with_error(value, error) == text


def test_a_value_without_sampling_error_is_rounded_to_its_bias():
    assert with_error(0.3543014, 0, bias=5e-3) == "0.354"
    assert with_error(0.35430141234, 0, bias=5e-10) == "0.3543014123"


@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-200, 200))
def test_rounding_costs_a_small_part_of_the_error_in_any_unit(value, error, power):
    text = with_error(value * 10.0**power, error * 10.0**power)
    shown, shown_error, exponent = re.fullmatch(r"\(?(\S+) ± ([\d.]+)(?:\)e(.*))?", text).groups("0")
    unit = 10.0 ** (int(exponent) - power)
    assert abs(float(shown) * unit - value) <= error / 7
    assert abs(float(shown_error) * unit - error) <= error / 7
    assert len(shown.partition(".")[2]) == len(shown_error.partition(".")[2])
    assert len(shown_error.replace(".", "").lstrip("0")) <= 2
