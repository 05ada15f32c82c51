"""Matrix products: across lanes, along rows, and by BLAS."""

import itertools

import numpy as np
import pytest

from ensemble.simd.compiler import Compiled
from ensemble.simd.lanes import REAL, SINGLE
from ensemble.simd.products import multiply

OPTIONS = list(itertools.product([False, True], repeat=2))


@pytest.mark.parametrize(
    ("n", "lanes", "dtype"),
    [(5, 4, "f8"), (13, 4, "f8"), (24, 1, "f4"), (33, 1, "f8"), (67, 1, "f4"), (161, 1, "f8"), (161, 1, "f4")],
)
def test_a_product_is_numpys_and_writes_nothing_else(n, lanes, dtype):
    def kernel(*arrays):
        c, a, b = (rows.view(lanes, REAL if dtype == "f8" else SINGLE) for rows in arrays)
        for k, (add, transposed) in enumerate(OPTIONS):
            multiply(n, c + (2 * k + 1) * n * n, a, b, add, transposed)

    a, b, *c = np.random.default_rng(n).integers(-9, 10, (11, n, n, lanes)).astype(dtype)  # so all is exact
    found, expected = np.array(c), np.array(c)
    Compiled("products", (np.ndarray,) * 3, kernel)(found, a, b)
    for k, (add, transposed) in enumerate(OPTIONS):
        expected[2 * k + 1] = add * c[2 * k + 1] + np.einsum(
            "kil,kjl->ijl" if transposed else "ikl,kjl->ijl", a, b
        )
    np.testing.assert_array_equal(found, expected)
