"""The default variant's mean rain: log-linear in the storm's state, with effects that vary with radius.

In each hour, a predictor is three weights on 1, cos(angle) and sin(angle). Its effect is piecewise linear in radius.
Every predictor is bounded or logarithmic, and longitude is not one, so that a fit can be used in another basin.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d

from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.data.imputation import LEAST_DEFICIT_HPA
from dtc.numerics.typing import Floats, Ints

KNOTS_KM = np.array([0.0, 40.0, 80.0, 140.0, 220.0, 320.0, 460.0, 700.0])
_CORE = np.exp(-KNOTS_KM / 250)
_SMOOTHING_HOURS = 3.0
_MEMORY_HOURS = 24.0
# 15 km/h. Totals of a few days cut a slower storm's rain short, and would teach that stalling makes a storm dry.
_SLOWEST = 0.77


class _Predictor(NamedTuple):
    meaning: str
    prior_mean: Floats = 0 * _CORE
    prior_sd: float = 0.3


# The prior means resemble R-CLIPER: rain in the core grows with the wind, and decays over about 150 km.
PREDICTORS = {
    "profile": _Predictor("a storm of 25 m/s at 25 degrees", np.log(5 * np.exp(-KNOTS_KM / 150) + 0.2), 1.0),
    "wind": _Predictor("log maximum wind", 0.5 * _CORE),
    "deficit": _Predictor("log pressure deficit", 0.3 * _CORE),
    "rmax": _Predictor("log radius of maximum wind", 0.4 * (1 - _CORE), 0.15),
    "past_wind": _Predictor("log of the last day's wind over the present"),
    "speed": _Predictor("speed of motion"),
    "latitude": _Predictor("distance from the equator"),
    "land": _Predictor("the centre being over land"),
    "ahead": _Predictor("lying ahead of the motion"),
    "equatorward_flank": _Predictor("lying right of the motion, or left in the south"),
    "ahead_by_latitude": _Predictor("lying ahead, by latitude"),
    "flank_by_latitude": _Predictor("lying on that flank, by latitude"),
    "east": _Predictor("lying east"),
    "poleward": _Predictor("lying poleward"),
    "east_by_latitude": _Predictor("lying east, by latitude"),
    "poleward_by_latitude": _Predictor("lying poleward, by latitude"),
}
_FIRST_DIRECTED = list(PREDICTORS).index("ahead")


def hourly_weights(track: HourlyTrack) -> Floats:
    """Return the predictors as (hour, predictor, 3), in the order of `PREDICTORS`."""
    wind = np.log(np.maximum(track.wind, 8.0) / 25)
    fading = np.exp(-np.arange(len(wind)) / _MEMORY_HOURS) * -np.expm1(-1 / _MEMORY_HOURS)
    past = wind[0] + np.convolve(wind - wind[0], fading)[: len(wind)]
    motion = gaussian_filter1d(track.motion, _SMOOTHING_HOURS, axis=0, mode="nearest")
    ahead = 1.5 * motion / np.sqrt(25.0**2 + (motion**2).sum(1, keepdims=True))
    flank, latitude = ahead[:, ::-1] * [1, -1], np.tanh((np.abs(track.lat) - 25) / 12)
    east, poleward = (np.broadcast_to(axis, ahead.shape) for axis in np.eye(2))
    symmetric = [
        np.ones(len(wind)),
        wind,
        np.log((np.maximum(track.deficit, LEAST_DEFICIT_HPA) + 5) / 21),
        np.log(np.clip(track.rmax, 10, 300) / 70),
        2 * (past - wind),
        2 * (np.maximum(np.linalg.norm(ahead, axis=1), _SLOWEST) - 0.9),
        latitude,
        np.tanh(-track.coast / 150) / 2,
    ]
    by_latitude = latitude[:, None]
    directed = [ahead, flank, ahead * by_latitude, flank * by_latitude]
    directed += [east, poleward, east * by_latitude, poleward * by_latitude]
    weights = np.zeros((len(wind), len(PREDICTORS), 3))
    weights[:, :_FIRST_DIRECTED, 0], weights[:, _FIRST_DIRECTED:, 1:] = np.stack(symmetric, 1), np.stack(directed, 1)
    return weights


def _radial_basis(radius: Floats) -> Floats:
    """Return the basis as (..., predictor, knot). Directional predictors have no effect at the centre."""
    hats = np.stack([np.interp(radius, KNOTS_KM, unit) for unit in np.eye(len(KNOTS_KM))], -1)
    active = (np.arange(len(PREDICTORS))[:, None] < _FIRST_DIRECTED) | (KNOTS_KM > 0)
    return hats[..., None, :] * active


def design(weights: Floats, hour: Ints, radius: Floats, angle: Floats) -> Floats:
    """Return the design matrix, with a row for each place and hour and a column for each predictor and knot."""
    waves = np.stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)], -1)
    values = np.einsum("npw,nw->np", weights[hour], waves)
    return (values[:, :, None] * _radial_basis(radius)).reshape(len(hour), -1).astype(np.float32)


def profiles(effects: Floats, weights: Floats, radii: Floats) -> Floats:
    """Return the coefficients (hour, radius, 3) of 1, cos(angle) and sin(angle) in the log mean, in mm an hour."""
    return (_radial_basis(radii) * effects).sum(-1) @ weights


def prior() -> tuple[Floats, Floats, Floats]:
    """Return the prior mean, the precision of the profile, and that of the rest, which cross-validation scales."""
    apart = np.abs(np.subtract.outer(*[np.arange(len(KNOTS_KM))] * 2))
    smooth = np.linalg.inv(np.exp(-apart / 4))
    precision = block_diag(*(smooth / predictor.prior_sd**2 for predictor in PREDICTORS.values()))
    of_profile = np.arange(len(precision)) < len(KNOTS_KM)
    mean = np.concatenate([predictor.prior_mean for predictor in PREDICTORS.values()])
    return mean, precision * of_profile, precision * ~of_profile
