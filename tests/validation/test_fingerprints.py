from unittest import mock

import numpy as np

from ensemble.validation import fingerprints


def test_a_very_large_array_is_mixed_once_until_it_changes():
    values = np.random.default_rng(0).normal(size=2**17 + 1)
    squares = np.arange(1.0, len(values) + 1) ** 2
    first = fingerprints.approximate(values)
    np.testing.assert_allclose(first["mixtures"], [values @ np.sin(k * squares) for k in range(1, 9)], atol=1e-10)

    with mock.patch.object(np, "sin", side_effect=AssertionError("mixed again")):
        assert fingerprints.approximate(values.copy()) == first
    values[-1] += 1e-6
    assert not fingerprints.same(fingerprints.approximate(values), first)
