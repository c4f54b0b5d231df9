"""The Student-t copula of the gauges' noise: its spatial, tail and day-to-day dependence."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from dtc.analogues.model.default_margins import Covariates
from dtc.analogues.preparation import centres
from dtc.analogues.settings import Settings
from dtc.cluster.seeds import stream
from dtc.io.results.groups import along
from dtc.numerics.analogues.t_copula import Copula, Pairs, fit_copula, fit_persistence
from dtc.numerics.gp.matern import Matern
from dtc.numerics.typing import Bools, Floats, Ints

_MOST_PAIRS, _NEAR_PAIRS_EACH, _MOST_TRIES = 4000, 4, 500_000
_MOST_FACTORS = 4
_SEASON_WEIGHT = 2.0  # so that half a year counts as much as the driest day against the wettest
_LEAST_DAYS_A_CLASS = 150
_LONE_GAUGE = Copula([Matern(200.0, 0.5, 0.05)], np.ones(1), np.zeros((1, 1)), 10.0)


@dataclass(frozen=True)
class Dependence:
    """A Student-t field: a few factors on a kernel basis plus a Matern field. Both vary with the day's class."""

    dof: float
    persistence: float
    width_km: float
    wetness_mean: float
    wetness_sd: float
    centre: Floats = along("class", "feature")
    matern: Floats = along("class", "parameter")  # range in km, smoothness, nugget
    strength: Floats = along("class")
    knot_km: Floats = along("knot", "xyz")
    factors: Floats = along("knot", "factor")

    def classes(self, covariates: Covariates) -> Ints:
        return vq(_features(covariates, self.wetness_mean, self.wetness_sd), self.centre)[0]

    def loadings(self, points: Floats) -> Floats:
        return _basis(points, self.knot_km, self.width_km) @ self.factors


def _features(covariates: Covariates, mean: float, sd: float) -> Floats:
    """Return what days are classified by: the region's predicted wetness, and the time of year."""
    wetness = np.clip((covariates.wetness.mean(1, dtype=float) - mean) / sd, -1.5, 1.5)
    return np.column_stack([wetness, _SEASON_WEIGHT * covariates.terms[:, 1:3]])


def _basis(points: Floats, knots: Floats, width_km: float) -> Floats:
    return softmax(-((cdist(points, knots) / width_km) ** 2) / 2, axis=1)


def _pairs(points: Floats, rng: np.random.Generator) -> Ints:
    """Return gauge pairs (2, pair). A large network gets each gauge's nearest ones and a sample of the rest."""
    ends = np.array(np.triu_indices(len(points), 1))
    if ends.shape[1] <= _MOST_PAIRS:
        return ends
    near = KDTree(points).query(points, _NEAR_PAIRS_EACH + 1)[1]
    near = np.array([np.repeat(np.arange(len(points)), near.shape[1]), near.ravel()])
    sample = ends[:, rng.choice(ends.shape[1], _MOST_PAIRS, replace=False)]
    return np.unique(np.sort(np.hstack([sample, near[:, near[0] != near[1]]]), axis=0), axis=1)


def _sample(count: int, rng: np.random.Generator) -> Ints:
    return np.arange(count) if count <= _MOST_TRIES else np.sort(rng.integers(count, size=_MOST_TRIES))


def fit_dependence(
    noise: Floats, wet: Bools, covariates: Covariates, numbers: Ints, points: Floats, settings: Settings
) -> Dependence:
    """Fit the copula by pairwise conditional likelihood to the margins' noise (day, station).

    `numbers` are the days' consecutive numbers, which show where the record has gaps.
    """
    rng, wetness = stream(settings.seed, "analogues", "pairs"), covariates.wetness.mean(1, dtype=float)
    scaling = float(wetness.mean()), max(float(wetness.std()), 1e-6)
    features, lone = _features(covariates, *scaling), len(points) == 1
    classes = 1 if lone else min(settings.count("classes"), max(len(noise) // _LEAST_DAYS_A_CLASS, 1))
    middles = centres(features, classes)
    knots = centres(points, max(settings.count("knots"), 1))
    width_km = float(np.sort(cdist(knots, knots), 1)[:, 1].mean()) * 0.7 if len(knots) > 1 else 100.0

    copula = _LONE_GAUGE
    if not lone:
        ends = _pairs(points, rng)
        day, side, pair = np.unravel_index(_sample(len(noise) * ends.size, rng), (len(noise), *ends.shape))
        first, second = ends[side, pair], ends[1 - side, pair]
        used = wet[day, first] & np.isfinite(noise[day, second])
        day, pair, first, second = day[used], pair[used], first[used], second[used]
        cases = Pairs(noise[day, first], noise[day, second], wet[day, second], pair, vq(features, middles)[0][day])
        start = rng.normal(0, 0.2, (len(knots), int(np.clip(len(knots) // 3, 1, _MOST_FACTORS))))
        pair_km = np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1)
        copula = fit_copula(cases, ends, pair_km, _basis(points, knots, width_km), len(middles), start)

    day, station = np.nonzero(wet[:-1] & np.isfinite(noise[1:]) & (np.diff(numbers) == 1)[:, None])
    day, station = day[:: len(day) // 50_000 + 1], station[:: len(day) // 50_000 + 1]
    persistence = fit_persistence(noise[day, station], noise[day + 1, station], wet[day + 1, station], copula.dof)
    arrays = (middles, np.array(copula.materns), copula.strength, knots, copula.factors)
    return Dependence(copula.dof, persistence, width_km, *scaling, *arrays)
