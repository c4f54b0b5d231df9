import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtc.numerics.compiled import cholesky, exp_log


@given(st.floats(-700, 700))
def test_exp(x):
    assert exp_log.exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)


@given(st.floats(1e-300, 1e300))
def test_log(x):
    assert exp_log.log(x) == pytest.approx(math.log(x), rel=2e-15, abs=0)


@given(st.floats(-0.999999, 1e12).filter(lambda x: x == 0 or abs(x) > 1e-300))
def test_log1p_keeps_its_precision_near_zero(x):
    assert exp_log.log1p(x) == pytest.approx(math.log1p(x), rel=2e-15, abs=0)


@given(st.floats(0, 1e6, width=32))
def test_single_precision_decay(x):
    assert exp_log.decay_single(np.float32(x)) == pytest.approx(math.exp(-x), rel=1e-6, abs=3e-8)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 7, 8, 30, 56, 127, 128, 129, 150])
def test_triangular_algebra_matches_numpy(size):
    rng = np.random.default_rng(size)
    square, vector = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix = square @ square.T + np.eye(size)
    expected, lower = np.linalg.cholesky(matrix), np.tril(matrix)
    assert cholesky.factorise(lower)
    np.testing.assert_allclose(lower, expected, atol=1e-10)
    for transposed, dense in ((False, expected), (True, expected.T)):
        cholesky.multiply(lower, product := vector.copy(), transposed)
        np.testing.assert_allclose(product, dense @ vector, atol=1e-9)
        cholesky.solve(lower, product, transposed)
        np.testing.assert_allclose(product, vector, atol=1e-9)
    cholesky.invert(lower)
    np.testing.assert_allclose(lower @ expected, np.eye(size), atol=1e-9)

    matrix[-1, -1] = -1
    assert not cholesky.factorise(matrix)
