"""Proper scoring rules, and their means with standard errors. Lower is better."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from dtc.numerics.typing import Floats


def quantile_score(observed: Floats, quantile: Floats, probability: Floats) -> Floats:
    """Return the quantile score (pinball loss), which the true quantile minimises. NaN where nothing was observed."""
    error = observed - quantile
    return error * (probability - (error < 0))


def clustered_mean(scores: Floats) -> tuple[Floats, Floats]:
    """Return the mean over the last two axes (unit, repeat), and its cluster-robust standard error.

    The repeats of one unit share its prediction error, so only the units count as independent.
    """
    totals, counts = np.nansum(scores, axis=-1), np.isfinite(scores).sum(axis=-1)
    units = (counts > 0).sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = totals.sum(-1) / counts.sum(-1)
        squares = ((totals - mean[..., None] * counts) ** 2).sum(-1)
        return mean, np.sqrt(squares * units / (units - 1)) / counts.sum(-1)


def score_table(name: str, scores: Floats, dims: tuple[str, ...] = ("model",)) -> dict[str, tuple[Any, ...]]:
    """Return the variables by which every model's validation reports one score's mean and its uncertainty.

    `scores` is (model, ..., unit, repeat), as for `clustered_mean`, and `dims` names all axes but the last two.
    Differences are paired, and are each model's score minus the first model's.
    """
    (mean, mean_se), (difference, difference_se) = clustered_mean(scores), clustered_mean(scores - scores[0])
    columns = {
        name: (mean, "mean score"),
        f"{name}_mean_se": (mean_se, f"standard error of the mean {name}"),
        f"{name}_difference": (difference, f"mean {name} minus the first model's"),
        f"{name}_difference_se": (difference_se, f"standard error of the difference in {name} from the first model"),
    }
    return {key: (dims, values, {"long_name": meaning}) for key, (values, meaning) in columns.items()}


def crps(members: Floats, observed: Floats) -> Floats:
    """Return the continuous ranked probability score (CRPS) of the members along the last axis.

    This is the score of their empirical distribution, not the fair score. For one member it is the absolute error.
    """
    ordered, size = np.sort(members, axis=-1), members.shape[-1]
    spread = ordered @ ((2 * np.arange(size) + 1 - size) / size**2).astype(ordered.dtype)
    return np.abs(ordered - observed[..., None]).mean(-1) - spread


def tail_crps(members: Floats, observed: Floats, centre: float, width: float = 0.0) -> Floats:
    """Return the threshold-weighted CRPS, with weight Phi((x - centre) / width), or 1{x >= centre} for no width."""

    def integrated_weight(values: Floats) -> Floats:
        if not width:
            return np.maximum(values, centre)
        standard = (values - centre) / width
        return width * (standard * ndtr(standard) + np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi))

    return crps(integrated_weight(members), integrated_weight(observed))


def brier(members: Floats, observed: Floats, threshold: float) -> Floats:
    """Return the Brier score for the event that the value is at least `threshold`."""
    return ((members >= threshold).mean(-1) - (observed >= threshold)) ** 2


def random_ranks(members: Floats, observed: Floats, rng: np.random.Generator) -> Floats:
    """Return the observation's randomised rank among the members: uniform on 0 to 1 for a calibrated ensemble."""
    below, tied = (members < observed[..., None]).sum(-1), (members == observed[..., None]).sum(-1)
    return (below + rng.random(observed.shape) * (tied + 1)) / (members.shape[-1] + 1)
