"""Transforms under which a skewed field's errors are nearly normal, and their inverses."""

import numpy as np
from scipy.special import ndtr

from dtc.numerics.typing import Floats

TRANSFORMS = ("none", "sqrt", "log")
_LARGEST_LOG = 40.0  # its square still fits in single precision


def transformed(values: Floats, transform: str) -> Floats:
    return values if transform == "none" else np.sqrt(values) if transform == "sqrt" else np.log(values)


def restored(values: Floats, transform: str) -> Floats:
    """Invert the transform. A negative square root stands for a dry place, and becomes zero."""
    if transform == "none":
        return values
    return np.maximum(values, 0) ** 2 if transform == "sqrt" else np.exp(np.minimum(values, _LARGEST_LOG))


def restored_moments(mean: Floats, variance: Floats, transform: str) -> tuple[Floats, Floats]:
    """Return the mean and variance of a normal variable after the inverse transform."""
    if transform == "none":
        return mean, variance
    if transform == "log":
        first = restored(mean + variance / 2, transform)
        return first, first**2 * np.expm1(np.minimum(variance, _LARGEST_LOG))
    sd = np.sqrt(variance)
    standard = np.clip(mean / np.maximum(sd, 1e-30), -30, 30)
    wet, edge, square = ndtr(standard), sd * np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi), mean**2
    first = (square + variance) * wet + mean * edge
    second = (square**2 + 6 * square * variance + 3 * variance**2) * wet + mean * (square + 5 * variance) * edge
    return np.maximum(first, 0), np.maximum(second - first**2, 0)
