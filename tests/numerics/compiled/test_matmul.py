import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.compiled.matmul import ROWS, in_panels, product
from dtc.numerics.compiled.simd import LANES, store


@kernel
def multiplied(panels, start, stop, values):
    out = np.empty((len(panels) * ROWS, LANES), np.float32)
    for panel in range(len(panels)):
        rows = product(panels[panel], start, stop, values, LANES, 2 * LANES)
        for row in range(ROWS):
            store(out, (panel * ROWS + row) * LANES, rows[row])
    return out


@given(st.integers(1, 23), st.integers(0, 9), st.integers(0, 30))
def test_a_product_of_panels_is_numpys(rows, start, count):
    rng, terms = np.random.default_rng(rows), slice(start, start + count)
    weights, values = rng.standard_normal((rows, 40)), rng.standard_normal((40, 2 * LANES), np.float32)
    found = multiplied(in_panels(weights), terms.start, terms.stop, values)
    np.testing.assert_allclose(found[:rows], weights[:, terms] @ values[terms, LANES:], atol=1e-5)
    assert not found[rows:].any()
