"""Cholesky factors and triangular algebra for kernels, in place, on C-ordered lower triangles.

The routines are SciPy's LAPACK and BLAS, bound by symbol name because numba cannot cache a function pointer. Fortran
sees each matrix transposed, as an upper triangle.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from dtc.numerics.compiled.jit import kernel, vector_kernel
from dtc.numerics.typing import Floats


def _routine(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"dtc_{name}", address)
    return types.ExternalFunction(f"dtc_{name}", types.void(*[types.voidptr] * arguments))


def _reference(typing_context: Any, value: Any) -> Any:
    """Return a pointer to a stack copy of a scalar, because Fortran takes its arguments by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), generate


_ref: Any = intrinsic(_reference)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrtri = _routine("lapack", "dtrtri", 6)
_dtrmv = _routine("blas", "dtrmv", 8)
_dtrsv = _routine("blas", "dtrsv", 8)
_LARGEST_SMALL = 128
_N, _T, _U = (np.uint8(ord(letter)) for letter in "NTU")


@kernel
def factorise(matrix: Floats) -> bool:
    """Replace the lower triangle by its Cholesky factor. Return False if the matrix is not positive definite."""
    if len(matrix) <= _LARGEST_SMALL:
        return _factorise_small(matrix)
    size, status = _ref(np.int32(len(matrix))), np.zeros(1, np.int32)
    _dpotrf(_ref(_U), size, matrix.ctypes, size, status.ctypes)
    return status[0] == 0


@vector_kernel
def _factorise_small(a: Any) -> bool:
    """Factorise in blocks of four rows by two columns held in registers, which beats LAPACK on small matrices.

    Unsigned indices avoid numba's test for negative ones, which would stop the loops from vectorising.
    """
    size, one, two, four = np.uint64(len(a)), np.uint64(1), np.uint64(2), np.uint64(4)
    inverse = np.empty(len(a))
    for i0 in range(np.uint64(0), size, four):
        i1, i2, i3 = i0 + one, i0 + two, i0 + two + one
        blocked = i0 if i3 < size else np.uint64(0)
        for left in range(np.uint64(0), blocked, two):
            right = left + one
            l0, l1, l2, l3 = a[i0, left], a[i1, left], a[i2, left], a[i3, left]
            r0, r1, r2, r3 = a[i0, right], a[i1, right], a[i2, right], a[i3, right]
            for k in range(left):
                x0, x1, x2, x3, y, z = a[i0, k], a[i1, k], a[i2, k], a[i3, k], a[left, k], a[right, k]
                l0, l1, l2, l3 = l0 - x0 * y, l1 - x1 * y, l2 - x2 * y, l3 - x3 * y
                r0, r1, r2, r3 = r0 - x0 * z, r1 - x1 * z, r2 - x2 * z, r3 - x3 * z
            y, z, link = inverse[left], inverse[right], a[right, left]
            l0, l1, l2, l3 = l0 * y, l1 * y, l2 * y, l3 * y
            a[i0, left], a[i1, left], a[i2, left], a[i3, left] = l0, l1, l2, l3
            a[i0, right], a[i1, right] = (r0 - l0 * link) * z, (r1 - l1 * link) * z
            a[i2, right], a[i3, right] = (r2 - l2 * link) * z, (r3 - l3 * link) * z
        for row in range(i0, min(i0 + four, size)):
            for column in range(blocked, row + one):
                rest = a[row, column]
                for k in range(column):
                    rest -= a[row, k] * a[column, k]
                if column < row:
                    a[row, column] = rest * inverse[column]
                elif rest > 0:
                    a[row, row] = np.sqrt(rest)
                    inverse[row] = 1 / a[row, row]
                else:
                    return False
    return True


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
