"""Compilation, SIMD and the small kernels built on them. All use of numba's internals is here."""
