"""The correlation of a Gaussian field on a polar grid, when it is censored below a threshold and has gaps.

The field is assumed to be stationary in angle. The covariance of two censored values is a power series in the latent
correlation (Mehler's formula). Summing both sides over all pairs at one lag gives an equation for that correlation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dtc.numerics.typing import Floats, Ints

_HALVINGS = 16


class PairSums(NamedTuple):
    """Sums over pairs of nodes, as spectra in their difference of angle: (..., order, ring, ring)."""

    same_time: np.ndarray
    lagged: np.ndarray
    series: np.ndarray  # for the powers 1, 2, 3 and 7; the last stands for all beyond the third


def anomalies(scores: Floats, threshold: Floats) -> tuple[Floats, Floats]:
    """Return max(score, threshold) minus its mean, and its Hermite coefficients. Both are zero where it is missing."""
    density, above, known = np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi), ndtr(-threshold), np.isfinite(scores)
    mean_excess = density - threshold * above
    variance = (1 + threshold**2) * above - threshold * density - mean_excess**2
    leading = np.stack([above, density / np.sqrt(2), density * threshold / np.sqrt(6)])
    rest = np.sqrt(np.maximum(variance - (leading**2).sum(0), 0))
    return np.where(known, np.maximum(scores - threshold, 0) - mean_excess, 0.0), np.vstack([leading, [rest]]) * known


def pair_sums(anomaly: Floats, hermite: Floats, earlier: Ints, later: Ints) -> PairSums:
    """Sum over the `earlier` and `later` times of the fields (time, ring, angle), at nodes where both are known."""
    both = (hermite[0, earlier] > 0) & (hermite[0, later] > 0)

    def spectra(values: Floats) -> list[np.ndarray]:
        fields = (values[times].astype(np.float32) * both for times in (earlier, later))
        return [np.ascontiguousarray(np.fft.rfft(field).transpose(2, 1, 0)) for field in fields]

    def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return one @ other.conj().transpose(0, 2, 1) / 2

    now, then = spectra(anomaly)
    series = np.stack([sum(products(part, part) for part in spectra(values)) for values in hermite])
    return PairSums(products(now, now) + products(then, then), products(now, then) + products(then, now), series)


def correlation_spectra(sums: PairSums, n_angles: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the angular spectra (order, ring, ring) of the correlation, without and with the time lag.

    Summed over all orders, including the negative ones, the first has a diagonal of 1.
    """
    same, following, series = (np.fft.irfft(part, n_angles, axis=-3) for part in sums)
    floor = 1e-4 * series[0].max()  # pairs that are hardly ever seen together are taken as independent
    realised = np.sqrt((np.diagonal(same[0]) + floor) / (np.diagonal(series[:, 0].sum(0)) + floor))
    series[0] = np.maximum(series[0], floor)
    solved = [_solve(series, covariance / np.outer(realised, realised)) for covariance in (same, following)]
    return np.fft.rfft(solved[0], axis=0) / n_angles, np.fft.rfft(solved[1], axis=0) / n_angles


def _solve(series: Floats, covariance: Floats) -> Floats:
    """Solve the power series for the correlation by bisection, starting from zero."""
    root, step = np.zeros_like(covariance), 0.5
    for _ in range(_HALVINGS):
        cube = root * root * root
        value = root * (series[0] + root * series[1]) + cube * (series[2] + cube * root * series[3])
        root += np.copysign(step, covariance - value)
        step /= 2
    return root
