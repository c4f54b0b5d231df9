"""Proper scores, and their means with standard errors. Lower is better."""

import numpy as np

from dtc.numerics.arrays import Floats


def quantile_score(observed: Floats, quantile: Floats, probability: Floats) -> Floats:
    """The pinball loss, least on average at the true quantile. NaN where nothing was observed."""
    error = observed - quantile
    return error * (probability - (error < 0))


def clustered_mean(scores: Floats) -> tuple[Floats, Floats]:
    """The mean over the last two axes (unit, repeat), and its standard error.

    One unit's repeats share its error of prediction, so units are the independent evidence.
    """
    totals, counts = np.nansum(scores, axis=-1), np.isfinite(scores).sum(axis=-1)
    units = (counts > 0).sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = totals.sum(-1) / counts.sum(-1)
        squares = ((totals - mean[..., None] * counts) ** 2).sum(-1)
        return mean, np.sqrt(squares * units / (units - 1)) / counts.sum(-1)
