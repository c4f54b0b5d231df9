"""Simpler ways to annual-maximum quantiles at ungauged places, that the model has to beat.

Both that interpolate use universal kriging with the model's covariates as drift, and a covariance in
geography and in the model's climate space, fitted by restricted maximum likelihood.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.special import logit

from dtc.extremes.data.covariates import SpatialDesign, numeric_columns, on_earth
from dtc.extremes.data.peaks import Peaks
from dtc.extremes.model.posterior import regional_logit_rate
from dtc.extremes.model.return_levels import GpdDraws
from dtc.extremes.model.station_fits import fit_each_station
from dtc.extremes.settings import MOST_DENSE_STATIONS, Settings
from dtc.numerics.extremes.gpd_mle import fit_sites
from dtc.numerics.extremes.lmoments import gev_quantiles, sample_l_moments
from dtc.numerics.gp.kriging_mle import Kriging, Sites
from dtc.numerics.typing import Bools, Floats, Ints

_LEAST_YEARS = 5
_REGION_STATIONS = 100
_STARTS = (-0.7, 1.3)  # a short and a long range: the likelihood often has a maximum near each

Baseline = Callable[[Peaks, SpatialDesign, pd.DataFrame, Floats], Floats]  # gives (probability, place)


def _kriged(values: Floats, known: Bools, peaks: Peaks, model: SpatialDesign, places: pd.DataFrame) -> Floats:
    if not known.any():
        return np.full(len(places), np.nan)
    settings = Settings(space=model.settings.climate, rate_covariates=numeric_columns(model.settings))
    structure, values = replace(model, settings=settings), values[known]
    sites, new = (
        Sites(structure.coordinates(one), structure.design("rate", one)) for one in (peaks.stations[known], places)
    )
    n_sites, n_terms = sites.drift.shape
    if n_sites < n_terms + 3 or np.linalg.matrix_rank(sites.drift) < n_terms or np.ptp(values) == 0:
        return np.full(len(places), values.mean())
    extents = (pdist(space).max() or 1.0 for space in sites.spaces)
    return Kriging.of(sites, values, values.std(), *extents, starts=_STARTS).predict(new)[0]


def _quantiles(peaks: Peaks, thresholds: Floats, parameters: list[Floats], probabilities: Floats) -> Floats:
    tails = GpdDraws(thresholds, peaks.days_per_year, *(values[None] for values in parameters))
    quantiles = np.array([tails.annual_maximum_quantile(probability) for probability in probabilities])
    return np.where(np.isfinite(parameters).all(0), quantiles, np.nan)


def pooled(peaks: Peaks, structure: SpatialDesign, places: pd.DataFrame, probabilities: Floats) -> Floats:
    """One GPD and one rate for the whole region."""
    fit = fit_sites(peaks.excesses(pooled=True))
    values = (np.log(fit.scale[0]), fit.shape[0], regional_logit_rate(peaks))
    return _quantiles(
        peaks, structure.thresholds(places), [np.full(len(places), value) for value in values], probabilities
    )


def interpolated(peaks: Peaks, structure: SpatialDesign, places: pd.DataFrame, probabilities: Floats) -> Floats:
    """Each station's own GPD and rate, with the three parameters kriged."""
    fits = fit_each_station(peaks)
    parameters = (np.log(fits.scale), fits["shape"], logit(peaks.n_exceed / peaks.exposure))
    known = (fits.status == "ok").to_numpy()
    return _quantiles(
        peaks,
        structure.thresholds(places),
        [_kriged(np.asarray(values), known, peaks, structure, places) for values in parameters],
        probabilities,
    )


def index_flood(peaks: Peaks, structure: SpatialDesign, places: pd.DataFrame, probabilities: Floats) -> Floats:
    """Regional frequency analysis (Hosking and Wallis, 1997): the kriged mean annual maximum, times one GEV
    growth curve from the stations' L-moment ratios, weighted by their years."""
    maxima = peaks.annual_maximum
    years, known = (
        maxima.count(axis=1).to_numpy(),
        (maxima.count(axis=1) >= _LEAST_YEARS) & (maxima.nunique(axis=1) > 1),
    )
    if not known.any():
        return np.full((len(probabilities), len(places)), np.nan)
    mean, l_scale, l_skewness = np.transpose(
        [sample_l_moments(row[np.isfinite(row)]) for row in maxima[known].to_numpy()]
    )
    variation, skewness = np.average([l_scale / mean, l_skewness], axis=1, weights=years[known])
    log_index = np.log(maxima.mean(axis=1).where(known).to_numpy())
    index = np.exp(_kriged(log_index, known.to_numpy(), peaks, structure, places))
    return np.outer(gev_quantiles(1.0, variation, skewness, probabilities), index)


BASELINES: dict[str, Baseline] = {"pooled": pooled, "interpolated": interpolated, "index_flood": index_flood}


def baseline_quantiles(peaks: Peaks, structure: SpatialDesign, places: pd.DataFrame, probabilities: Floats) -> Floats:
    """(baseline, probability, place). No one would pool a continent, so there each few places get their own region."""
    if len(peaks.stations) <= MOST_DENSE_STATIONS:
        return np.array([baseline(peaks, structure, places, probabilities) for baseline in BASELINES.values()])
    quantiles = np.empty((len(BASELINES), len(probabilities), len(places)))
    points, gauges = on_earth(places), KDTree(on_earth(peaks.stations))
    for group in _compact_groups(points, np.arange(len(points)), _REGION_STATIONS * len(points) / gauges.n / 2):
        region = peaks.take(np.sort(gauges.query(points[group].mean(0), _REGION_STATIONS)[1]))
        quantiles[..., group] = baseline_quantiles(region, structure, places.iloc[group], probabilities)
    return quantiles


def _compact_groups(points: Floats, rows: Ints, most: float) -> list[Ints]:
    if len(rows) <= max(most, 1):
        return [rows]
    ordered = rows[np.argsort(points[rows, np.ptp(points[rows], axis=0).argmax()], kind="stable")]
    return [group for half in np.array_split(ordered, 2) for group in _compact_groups(points, half, most)]
