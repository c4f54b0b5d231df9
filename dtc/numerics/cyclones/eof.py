"""Empirical orthogonal functions (EOFs) of uncentred fields with gaps."""

from typing import NamedTuple

import numpy as np

from dtc.numerics.typing import Floats


class Eofs(NamedTuple):
    patterns: Floats  # (eof, node), orthonormal
    coefficients: Floats  # (field, eof)
    share: Floats  # of the fields' sum of squares


def eofs(fields: Floats, count: int) -> Eofs:
    """Return the leading EOFs, by randomised SVD.

    Gaps (NaN) take the mean field's value, because filling them from the EOFs invents rain beyond a radar's edge.
    """
    from sklearn.utils.extmath import randomized_svd

    known = np.isfinite(fields)
    filled = np.where(known, fields, np.nansum(fields, axis=0) / np.maximum(known.sum(0), 1)).astype(fields.dtype)
    _, sizes, patterns = randomized_svd(filled, count, n_oversamples=2 * count + 10, n_iter=7, random_state=0)
    patterns *= np.where(patterns.sum(1, keepdims=True) < 0, -1, 1)
    return Eofs(
        patterns, (filled @ patterns.T).astype(float), sizes.astype(float) ** 2 / np.square(filled).sum(dtype=float)
    )
