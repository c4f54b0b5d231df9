"""Dot products and scaled sums of short vectors, where a call to BLAS would cost more than the work."""

from dtc.numerics.compiled.jit import leaf_kernel
from dtc.numerics.typing import Floats


@leaf_kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@leaf_kernel
def add_multiple(out: Floats, factor: float, values: Floats) -> None:
    for index in range(len(out)):
        out[index] += factor * values[index]
