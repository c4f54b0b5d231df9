"""In-place Cholesky algebra for kernels, on C-ordered lower triangles.

The routines are SciPy's LAPACK and BLAS, bound by symbol name because numba cannot cache a function pointer.
Fortran sees each matrix transposed, as an upper triangle.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from dtc.numerics.arrays import Floats
from dtc.numerics.jit import kernel


def _routine(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"dtc_{name}", address)
    return types.ExternalFunction(f"dtc_{name}", types.void(*[types.voidptr] * arguments))


@intrinsic
def _ref(typing_context: Any, value: Any) -> Any:
    """A pointer to a stack copy of a scalar, as Fortran takes its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), generate


_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrtri = _routine("lapack", "dtrtri", 6)
_dtrmm = _routine("blas", "dtrmm", 11)
_dtrmv = _routine("blas", "dtrmv", 8)
_dtrsv = _routine("blas", "dtrsv", 8)
_N, _R, _T, _U = (np.uint8(ord(letter)) for letter in "NRTU")


@kernel
def factorise(matrix: Floats) -> bool:
    """Replace the lower triangle by its Cholesky factor; false if the matrix is not positive definite."""
    status = np.zeros(1, np.int32)
    if len(matrix):
        size = _ref(np.int32(len(matrix)))
        _dpotrf(_ref(_U), size, matrix.ctypes, size, status.ctypes)
    return status[0] == 0


@kernel
def invert(lower: Floats) -> None:
    size = _ref(np.int32(len(lower)))
    _dtrtri(_ref(_U), _ref(_N), size, lower.ctypes, size, _ref(np.int32(0)))


@kernel
def solve(lower: Floats, vector: Floats, transposed: bool) -> None:
    if len(lower):
        size, form = _ref(np.int32(len(lower))), _ref(_N if transposed else _T)
        _dtrsv(_ref(_U), form, _ref(_N), size, lower.ctypes, size, vector.ctypes, _ref(np.int32(1)))


@kernel
def multiply(lower: Floats, vector: Floats, transposed: bool) -> None:
    size, form = _ref(np.int32(len(lower))), _ref(_N if transposed else _T)
    _dtrmv(_ref(_U), form, _ref(_N), size, lower.ctypes, size, vector.ctypes, _ref(np.int32(1)))


@kernel
def multiply_columns(lower: Floats, matrix: Floats) -> None:
    size, width = _ref(np.int32(len(lower))), _ref(np.int32(matrix.shape[1]))
    _dtrmm(
        _ref(_R), _ref(_U), _ref(_N), _ref(_N), width, size, _ref(1.0), lower.ctypes, size, matrix.ctypes, width
    )
