"""Fit the paper's variant: EOFs, a random forest for each, and then each storm's residuals."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.optimize import brentq
from scipy.special import digamma

from dtc.cluster.seeds import stream
from dtc.cluster.tasks import task
from dtc.cyclones.data.polar_rain import PolarRain, finest
from dtc.cyclones.model.harmonics import Waves
from dtc.cyclones.model.paper_model import PREDICTORS, PaperModel, features
from dtc.cyclones.settings import Settings
from dtc.messages import InputError
from dtc.numerics.cyclones import random_forest
from dtc.numerics.cyclones.ar1 import fit_ar1
from dtc.numerics.cyclones.eof import Eofs, eofs
from dtc.numerics.sphere import central_longitude
from dtc.numerics.typing import Floats

_KEPT_VARIANCE = 0.999  # of each harmonic's covariance, which may be singular
_LEAST_RING_COVERAGE = 0.5


class _Stacked(NamedTuple):
    """The EOFs and predictors of all storms' fields, one storm after another."""

    eofs: Eofs
    features: Floats
    central_lon: float
    starts: np.ndarray


class _Residuals(NamedTuple):
    """The statistics of one storm's residuals. Persistence is the one-hour autocorrelation."""

    n_fields: int
    persistence: Floats  # of each EOF's coefficient
    variance: Floats
    products: Floats  # of the harmonics' coefficients: (order, cosine or sine, ring, ring)
    n_products: Floats
    wave_persistence: float


def fit_task(records: list[Delayed], settings: Settings) -> Delayed:
    stacked = task(_stack, records, settings)
    forests = [task(_grow, stacked, eof, settings) for eof in range(settings.eofs or 0)]
    trend = task(_out_of_bag, forests)
    residuals = [task(_residuals, record, at, stacked, trend, settings) for at, record in enumerate(records)]
    return task(_assemble, records, stacked, forests, residuals, settings)


def _stack(records: list[PolarRain], settings: Settings) -> _Stacked:
    fields = np.vstack([record.polar.reshape(len(record.ends), -1) / record.hours for record in records])
    if len(fields) <= (settings.eofs or 0):
        raise InputError(f"{len(fields)} rain fields are too few for {settings.eofs} EOFs. Add some, or lower --eofs.")
    lon = central_longitude(np.concatenate([record.track.lon for record in records]))
    predictors = np.vstack([features(record.track, lon)[record.hour_positions].mean(1) for record in records])
    return _Stacked(eofs(fields, settings.eofs or 0), predictors, lon, np.cumsum([0, *(len(r.ends) for r in records)]))


def _grow(stacked: _Stacked, eof: int, settings: Settings) -> random_forest.Grown:
    seed = int(stream(settings.seed, "forest", eof).integers(2**31))
    return random_forest.grow(stacked.features, stacked.eofs.coefficients[:, eof], settings.trees or 0, seed)


def _out_of_bag(forests: list[random_forest.Grown]) -> Floats:
    return np.column_stack([grown.out_of_bag for grown in forests])


def _residuals(record: PolarRain, position: int, stacked: _Stacked, trend: Floats, settings: Settings) -> _Residuals:
    own = slice(*stacked.starts[position : position + 2])
    follows = np.isin(np.arange(len(record.ends)), record.neighbours() + 1)
    persistence, variance = fit_ar1(stacked.eofs.coefficients[own] - trend[own], follows)
    residual = record.polar / record.hours - (trend[own] @ stacked.eofs.patterns).reshape(record.polar.shape)
    coefficients = harmonic_coefficients(residual, settings)
    series = np.nan_to_num(coefficients).transpose(2, 3, 1, 0)
    seen = np.isfinite(coefficients[:, :, 0, 0]).astype(float)
    of_waves = fit_ar1(coefficients, follows)[0]
    common = of_waves[np.isfinite(of_waves)].mean() if np.isfinite(of_waves).any() else np.nan
    hourly = [np.maximum(phi, 0) ** (1 / record.hours) for phi in (persistence, common)]
    products = series @ series.swapaxes(2, 3)
    return _Residuals(len(residual), hourly[0], variance, products, seen.T @ seen, float(hourly[1]))


def harmonic_coefficients(fields: Floats, settings: Settings) -> Floats:
    """Fit harmonics to each ring by least squares, as (field, ring, order, cosine or sine).

    A gap counts as a zero residual, and the rest of its ring is scaled to restore the variance. A ring that is
    mostly missing is NaN.
    """
    waves, coverage = settings.grid.harmonics(settings.harmonics or 0), np.isfinite(fields).mean(2)
    waves = waves / np.maximum((waves**2).sum(0), 1)
    scale = np.where(coverage >= _LEAST_RING_COVERAGE, coverage, np.nan) ** -0.5
    return np.tensordot(np.nan_to_num(fields), waves, 1) * scale[..., None, None]


def _pooled(values: list[Floats], weights: list[int]) -> Floats:
    return np.ma.filled(np.ma.average(np.ma.masked_invalid(values), axis=0, weights=weights), 0.0)


def _assemble(
    records: list[PolarRain],
    stacked: _Stacked,
    forests: list[random_forest.Grown],
    parts: list[_Residuals],
    settings: Settings,
) -> tuple[PaperModel, dict[str, xr.Dataset]]:
    """Return the model, and the groups that describe it in a stored fit."""
    sizes = [part.n_fields for part in parts]
    covariance = sum(part.products for part in parts) / np.maximum(sum(part.n_products for part in parts), 1)
    common = float(_pooled([np.array([part.wave_persistence]) for part in parts], sizes)[0])
    shape, scale = fit_gamma(*np.sum([record.wet_sums for record in finest(records)], axis=0))
    model = PaperModel(
        settings=settings,
        patterns=stacked.eofs.patterns.reshape(-1, *settings.grid),
        sd=np.sqrt(_pooled([part.variance for part in parts], sizes)),
        persistence=_pooled([part.persistence for part in parts], sizes),
        forests=random_forest.joined([grown.forest for grown in forests]),
        central_lon=stacked.central_lon,
        waves=_waves(covariance, common),
        gamma_shape=shape,
        gamma_scale=scale / finest(records)[0].hours,
    )
    importance = ("eof", "predictor"), np.array([grown.importance for grown in forests])
    by_storm = ("storm", "eof"), np.array([part.persistence for part in parts])
    return model, {
        "eofs": xr.Dataset({"share": ("eof", stacked.eofs.share)}),
        "importance": xr.Dataset({"importance": importance}, {"predictor": np.array(PREDICTORS, object)}),
        "storms": xr.Dataset({"persistence": by_storm}),
    }


def _waves(covariance: Floats, persistence: float) -> Waves:
    """Return the modes: the eigenvectors of each harmonic's cosine and sine covariances, which are independent."""
    loadings, orders = [], []
    for order, phase in np.ndindex(covariance.shape[:2]):
        variance, vectors = np.linalg.eigh(covariance[order, phase])
        variance, vectors = np.maximum(variance[::-1], 0), vectors[:, ::-1]
        count = np.searchsorted(np.cumsum(variance), _KEPT_VARIANCE * variance.sum()) + 1
        if order or not phase:
            loadings.append((vectors * np.sqrt(variance)).T[:count, None] * np.eye(2)[phase, :, None])
            orders += [order] * len(loadings[-1])
    return Waves.sorted(np.vstack(loadings), np.array(orders), np.full(len(orders), persistence))


def fit_gamma(count: float, total: float, log_total: float) -> tuple[float, float]:
    """Return the gamma distribution's maximum-likelihood shape and scale, from its sufficient statistics."""
    spread = np.log(total / count) - log_total / count if count > 1 else 0.0
    if spread < 1e-6:
        raise InputError("The rain inside the taper is absent or all of one depth. Check --var, or raise --taper.")
    shape = brentq(lambda k: np.log(k) - digamma(k) - spread, 0.4 / spread, 1.1 / spread)
    return shape, total / count / shape
