"""How the default variant's rain hangs together in space and time.

Rain becomes standard normal scores under margins that never saw its storm. Their EOFs, taken over all rotations of
the data, are harmonics in angle whose phase turns with radius: spiral bands. Each has its own persistence, and one
more mode lasts for the whole storm: its wetness.
"""

from typing import NamedTuple

import numpy as np

from dtc.cyclones import mean_rain
from dtc.cyclones.margins import Margins
from dtc.cyclones.records import Record
from dtc.cyclones.settings import Settings
from dtc.cyclones.waves import Waves
from dtc.numerics.arrays import Floats
from dtc.numerics.censored import PairSums, anomalies, correlation_spectra, pair_sums

LASTING = 1.0  # the persistence that marks the mode of wetness
_LASTING_HOURS = 12
_MOST_PERSISTENCE = 0.99
_MOST_EOFS = 1200
_KEPT_VARIANCE = 0.99


class Evidence(NamedTuple):
    """Weighted sums, which add over storms."""

    pairs: PairSums
    wetness: Floats  # of the storm-wide score: products at long lags, and their squares

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(PairSums(*map(np.add, self.pairs, other.pairs)), self.wetness + other.wetness)


def storm_evidence(record: Record, margins: Margins, settings: Settings) -> Evidence:
    grid, weights = settings.grid, mean_rain.hourly_weights(record.course)[record.hour_positions].mean(1)
    waves = np.stack([np.ones(grid.n_angles), np.cos(grid.angles), np.sin(grid.angles)])
    log_mean, probit = (
        mean_rain.profiles(part, weights, grid.radii) @ waves for part in margins.held_out[record.storm]
    )
    probit = np.clip(probit, -4, 4)
    anomaly, hermite = anomalies(margins.tail.normal_scores(record.polar / record.hours, log_mean, probit), -probit)
    followed = record.neighbours()
    pairs = pair_sums(anomaly, hermite, followed)

    overall, hour = anomaly.mean((1, 2)), record.hour_positions[:, 0]
    first, second = np.nonzero(hour[:, None] - hour >= max(1, min(_LASTING_HOURS, np.ptp(hour) / 2)))
    products = [
        overall[first] @ overall[second],
        (overall[first] @ overall[first] + overall[second] @ overall[second]) / 2,
    ]
    share = np.float32(record.weight / max(len(followed), 1))
    return Evidence(
        PairSums(*(share * part for part in pairs)), record.weight * np.array(products) / max(len(first), 1)
    )


def fit_waves(evidence: Evidence, hours: int, settings: Settings) -> Waves:
    """`hours` is the length of the records' periods."""
    grid = settings.grid
    same, following = (
        part[: (settings.harmonics or 0) + 1] for part in correlation_spectra(evidence.pairs, grid.n_angles)
    )
    variance, vectors = np.linalg.eigh(same[0].real.astype(float))  # solved pair by pair, it may not be a covariance
    same[0], following[0] = (vectors * np.maximum(variance, 0)) @ vectors.T, following[0].real
    # Wetness is the part of the field that goes with its mean, in the share of that mean which lasts.
    lasting = np.clip(evidence.wetness[0] / max(evidence.wetness[1], 1e-30), 0.0, 0.9)
    wetness = same[0].real.mean(1) * np.sqrt(lasting / max(same[0].real.mean(), 1e-6))
    same[0], following[0] = same[0] - np.outer(wetness, wetness), following[0] - np.outer(wetness, wetness)

    variance, vectors = np.linalg.eigh(same.astype(complex))
    variance[0], vectors[0] = np.linalg.eigh(same[0].real.astype(float))
    kept_on = np.einsum("mrk,mrs,msk->mk", vectors.conj(), following, vectors, optimize=True).real
    order, mode = np.unravel_index(np.argsort(-variance, axis=None, kind="stable"), variance.shape)
    both_ways = np.where(order == 0, 1, 2) * np.maximum(variance[order, mode], 0)
    count = min(_MOST_EOFS, int(np.searchsorted(np.cumsum(both_ways), _KEPT_VARIANCE * both_ways.sum())) + 1)
    order, mode = order[:count], mode[:count]
    # EOFs of like variance share a persistence: alone, a small one's is noise.
    band = np.unique(np.floor(3 * np.log(np.arange(count) + 1)), return_inverse=True)[1]
    ratio = np.bincount(band, kept_on[order, mode]) / np.bincount(band, variance[order, mode])
    persistence = np.minimum(np.maximum(ratio[band], 0.0) ** (1 / hours), _MOST_PERSISTENCE)
    return waves_of(vectors[order, :, mode] * np.sqrt(both_ways[:count, None]), order, persistence, wetness)


def waves_of(amplitude: np.ndarray, order: np.ndarray, persistence: Floats, wetness: Floats) -> Waves:
    """A complex amplitude (eof, ring) gives two modes, a quarter of a wave apart; at order 0, one."""
    turning = order > 0
    amplitude = np.vstack([wetness, amplitude, -1j * amplitude[turning]])
    return Waves.sorted(
        np.stack([amplitude.real, -amplitude.imag], 1),
        np.concatenate([[0], order, order[turning]]),
        np.concatenate([[LASTING], persistence, persistence[turning]]),
    ).standardised()


def wetness_share(waves: Waves) -> float:
    """Of the latent variance, in the mean over rings."""
    return float(waves.variance()[waves.persistence == LASTING].sum(0).mean())
