"""The internals of numba and llvmlite that dtc.numerics.compiled relies on.

Each test fails if a release stops calling one or changes its meaning. `.ci/smoke` runs them without conftest.py.
"""

import re
import runpy

import numba
import numpy as np
import pytest

from dtc.numerics.compiled import cache, cholesky, jit

SOURCE = f"""
import numpy as np
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.compiled.simd import fused, load, store, zero

@kernel
def callee(x):
    return {" + ".join(f"np.sin({k} * x)" for k in range(40))}  # too long for LLVM to inline

@kernel
def caller(x):
    return callee(x) + callee(2 * x)

@kernel
def allocating(size):
    return np.empty(size)

LARGE = np.arange(200_000.0)

@kernel
def addressing(index):
    return LARGE[index]

@leaf_kernel
def allocating_leaf(size):
    return np.empty(size)

@leaf_kernel
def arithmetic(values, out):
    lanes = load(values, 1)
    store(out, 0, fused(lanes, 3.0, zero(values)) + lanes * lanes - 1.0)
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """Kernels that no cache holds yet."""
    monkeypatch.setattr(cache, "FOLDER", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE)
    return runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)


def test_numba_calls_the_hook_that_makes_callees_private(kernels, monkeypatch):
    """Without it, kernels that are newly compiled could round differently from those in the cache."""
    linkages, hook = {}, jit._PrivateCallees._optimize_final_module

    def watched(library):
        hook(library)
        linkages[library.name] = re.findall(r"^define (\w+) .*@_ZN\w*6callee", str(library._final_module), re.M)

    monkeypatch.setattr(jit._PrivateCallees, "_optimize_final_module", watched)
    assert kernels["caller"](0.0) == 0
    assert linkages["caller"] == ["internal"]


def test_numba_saves_and_loads_a_kernel_through_dtcs_cache(kernels, tmp_path):
    kernels["allocating"](1)
    assert len(list((tmp_path / "cache").glob("*/allocating-*.nbc"))) == 1
    again = runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)["allocating"]
    assert (len(again(3)), again.stats.cache_hits.total(), again.stats.cache_misses.total()) == (3, 1, 0)


def test_a_kernel_that_holds_an_address_is_not_cached(tmp_path, kernels):
    assert kernels["addressing"](7) == 7
    assert not list(tmp_path.rglob("*.nbc"))


def test_no_c_wrapper_is_compiled(kernels):
    kernels["allocating"](1)
    (code,) = kernels["allocating"].inspect_llvm().values()
    assert "cfunc." not in code


def test_a_leaf_kernel_has_no_reference_counting(kernels):
    assert len(kernels["allocating"](3)) == 3
    with pytest.raises(numba.TypingError):
        kernels["allocating_leaf"](3)


@pytest.mark.parametrize(("dtype", "lanes"), [(np.float32, 16), (np.float64, 8)])
def test_simd_lanes_load_compute_and_store(kernels, dtype, lanes):
    values, out = np.arange(20, dtype=dtype), np.zeros(20, dtype)
    kernels["arithmetic"](values, out)
    own = values[1 : lanes + 1]
    np.testing.assert_array_equal(out, np.pad(3 * own + own**2 - 1, (0, 20 - lanes)))


def test_scipys_blas_is_reached_by_symbol_name():
    lower, vector = np.array([[2.0, 0.0], [1.0, 4.0]]), np.array([2.0, 9.0])
    cholesky.solve(lower, vector, False)
    assert vector.tolist() == [1.0, 2.0]
