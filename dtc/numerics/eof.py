"""Empirical orthogonal functions of uncentred, non-negative fields with gaps."""

from typing import NamedTuple

import numpy as np

from dtc.numerics.arrays import Floats

_REFILLS = 3


class Eofs(NamedTuple):
    patterns: Floats  # (eof, node), orthonormal
    coefficients: Floats  # (field, eof)
    share: Floats  # of the fields' sum of squares


def eofs(fields: Floats, count: int) -> Eofs:
    """Gaps (NaN) start as the mean field, and are then refilled with what the EOFs and the rest of a field imply."""
    from sklearn.utils.extmath import randomized_svd

    known = np.isfinite(fields)
    filled = np.where(known, fields, np.nansum(fields, axis=0) / np.maximum(known.sum(0), 1)).astype(fields.dtype)
    partial = np.flatnonzero(~known.all(1))
    for refills_left in range(_REFILLS if len(partial) else 0, -1, -1):
        _, sizes, patterns = randomized_svd(filled, count, n_oversamples=2 * count + 10, n_iter=7, random_state=0)
        squares, total = sizes.astype(float) ** 2, float(np.square(filled).sum(dtype=float))
        # Noise over signal, for each EOF. It keeps a field that is mostly gap from wild coefficients.
        ridge = np.diag(max(total - squares.sum(), 1e-9 * total) / fields.shape[1] / (squares + 1e-12 * total))
        for row in partial if refills_left else ():
            seen = patterns[:, known[row]]
            guess = np.linalg.solve(seen @ seen.T + ridge, seen @ fields[row, known[row]]) @ patterns
            filled[row, ~known[row]] = np.maximum(guess[~known[row]], 0)
    patterns *= np.where(patterns.sum(1, keepdims=True) < 0, -1, 1)
    return Eofs(patterns, (filled @ patterns.T).astype(float), squares / total)
