"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Buerkner, 2021)."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from dtc.numerics.typing import Floats

BOUNDS_95 = (0.025, 0.975)  # the probabilities at the ends of every 95% interval


class Convergence(NamedTuple):
    """The diagnostics of each quantity. They are NaN for a quantity that never changes."""

    r_hat: Floats
    ess_bulk: Floats
    ess_tail: Floats


def diagnose(draws: Floats) -> Convergence:
    """Return the split R-hat and the bulk and tail ESS of draws (chain, draw, quantity)."""
    half = draws.shape[1] // 2
    count = 2 * len(draws) * half
    scores = ndtri((np.arange(1, count + 0.25, 0.5) - 0.375) / (count + 0.25))  # normal scores; ties give half ranks
    results = np.full((3, draws.shape[2]), np.nan)
    for index in range(draws.shape[2]):
        values = np.ascontiguousarray(draws[:, :, index])
        if np.ptp(values) > 0:
            split = np.concatenate([values[:, :half], values[:, -half:]])
            bulk = _normalised(split, scores)
            folded = _normalised(np.abs(split - np.median(split)), scores)
            tails = [_effective_size(split <= level) for level in np.quantile(values, [0.05, 0.95])]
            results[:, index] = max(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk), min(tails)
    return Convergence(*results)


def _normalised(values: Floats, scores: Floats) -> Floats:
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    return scores[2 * np.cumsum(ties) - ties - 1][which].reshape(values.shape)


def _r_hat(chains: Floats) -> float:
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    if within == 0:
        return np.inf
    return float(np.sqrt((length - 1) / length + chains.mean(1).var(ddof=1) / within))


def _effective_size(chains: np.ndarray) -> float:
    length, means = chains.shape[1], chains.mean(1, keepdims=True)
    padded = fft.next_fast_len(2 * length)
    power = (np.abs(fft.rfft(chains - means, padded)) ** 2).mean(0)
    autocovariance = fft.irfft(power, padded)[:length] / length
    variance = autocovariance[0] + means.var(ddof=1)
    if variance == 0:
        return float(chains.size)
    correlation = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / variance
    correlation[0] = 1.0
    # Geyer's initial monotone sequence: sum pairs of lags while they are positive, each capped by the one before.
    pairs = correlation[: 2 * ((length - 1) // 2)].reshape(-1, 2).sum(1)
    kept = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    time = -1 + 2 * np.minimum.accumulate(pairs[:kept]).sum() + max(correlation[2 * kept], 0.0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
