"""The default variant's distribution of one hour's rain at one place.

Its mean comes from `mean_rain`. The chance of rain and the extended GPD of a wet amount follow from that mean, and
are fitted to what the regression predicts for each storm when that storm is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_ndtr, ndtr, ndtri

from dtc.cluster.seeds import stream
from dtc.cyclones import mean_rain
from dtc.cyclones.records import Record, finest
from dtc.cyclones.settings import WET_MM, Settings
from dtc.cyclones.totals import Totals
from dtc.numerics import egpd
from dtc.numerics.arrays import Floats
from dtc.numerics.polar import points_at, polar_coordinates, taper
from dtc.numerics.summed_regression import Amounts, fit_summed

PROBIT_LIMIT = 3.5
_NODES_A_RECORD = 3000
_STRENGTHS = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01)
_PROFILE_STRENGTH = 0.03
_DRIZZLE_MM = 0.125  # an excess under it is mostly rounding, so only its being small is used
_HEAVIEST_SHAPE = 0.5  # beyond it the variance is infinite
_LEAST_WET_MEAN_MM = 0.05


class Distribution(NamedTuple):
    """`occurrence` is a line in the log mean that gives the probit of rain; the others are lines in that probit."""

    occurrence: Floats
    log_power: Floats
    logit_shape: Floats

    def probit(self, log_mean: Floats) -> Floats:
        return np.clip(self.occurrence[0] + self.occurrence[1] * log_mean, -PROBIT_LIMIT, PROBIT_LIMIT)

    def egpd_at(self, probit: Floats) -> tuple[Floats, Floats]:
        """The power and the shape, which stay level where there are few data."""
        probit = np.clip(probit, -1.5, 2.0)
        power = np.exp(self.log_power[0] + self.log_power[1] * probit)
        return power, _HEAVIEST_SHAPE * expit(self.logit_shape[0] + self.logit_shape[1] * probit)

    def wet_mean(self, log_mean: Floats, level: float = 1.0) -> Floats:
        """The mean excess over `WET_MM` that gives all hours together the mean `level * exp(log_mean)`."""
        return np.maximum(level * np.exp(log_mean) / ndtr(self.probit(log_mean)) - WET_MM, _LEAST_WET_MEAN_MM)

    def normal_scores(self, rain: Floats, log_mean: Floats) -> Floats:
        """The standard normal value of each amount; for a dry one, the threshold that it lies under."""
        probit = self.probit(log_mean)
        excess = np.maximum(rain - WET_MM, _DRIZZLE_MM / 5) / self.wet_mean(log_mean)
        above = ndtr(probit) * -np.expm1(egpd.log_cdf(excess, *self.egpd_at(probit)))
        return np.where(rain < WET_MM, -probit, -ndtri(np.maximum(above, 1e-7)))


@dataclass(frozen=True)
class Margins:
    effects: Floats  # (predictor, knot)
    level: float  # observed totals over the gridded rain
    distribution: Distribution
    held_out: dict[str, Floats]  # the effects without each storm
    importance: Floats  # for each predictor, the variance of its part of the log mean
    strength: float


def _grid_amounts(record: Record, settings: Settings) -> Amounts:
    """A sample of the record's nodes, as rain an hour. The nodes of a long period move under the storm."""
    valid = np.flatnonzero(np.isfinite(record.polar))
    chosen = stream(settings.seed, "nodes", record.label).choice(valid, min(_NODES_A_RECORD, len(valid)), False)
    period, ring, sector = np.unravel_index(np.sort(chosen), record.polar.shape)
    axes = record.course.axes_of(record.ends, record.hours)[period]
    points, hour = points_at(settings.grid.radii[ring], settings.grid.angles[sector], axes), record.hour_positions[period]
    radius, angle = polar_coordinates(points[:, None], record.course.axes[hour])
    rows = mean_rain.design(mean_rain.hourly_weights(record.course), hour.ravel(), radius.ravel(), angle.ravel())
    observed = record.polar[period, ring, sector].astype(float) / record.hours
    amount = np.repeat(np.arange(len(observed)), record.hours)
    return Amounts(_with_level(rows, 0), amount, np.full(len(rows), 1 / record.hours), observed, record.weight, record.storm)


def _total_amounts(totals: Totals, settings: Settings) -> Amounts:
    radius, angle = totals.seen_from_centre()
    place, hour = np.nonzero(radius < settings.grid.reach_km)
    rows = mean_rain.design(mean_rain.hourly_weights(totals.course), hour, radius[place, hour], angle[place, hour])
    tapered = taper(radius[place, hour], np.array(settings.grid.reach_km))
    weight = len(totals.observed) / (len(totals.observed) + 5)
    return Amounts(_with_level(rows, 1), place, tapered, totals.observed, weight, totals.storm)


def _with_level(rows: Floats, value: float) -> Floats:
    return np.column_stack([rows, np.full(len(rows), value, rows.dtype)])


def _alike_in_weight(parts: list[Amounts]) -> list[Amounts]:
    """The loss grows as the root of the amounts, which must not make a storm's totals outweigh another's hours."""
    typical = np.mean([part.observed.mean() for part in parts]) if parts else 1.0
    return [part._replace(weight=part.weight / np.sqrt(typical)) for part in parts]


def fit_margins(records: list[Record], totals: Sequence[Totals], settings: Settings) -> Margins:
    grids = [_grid_amounts(record, settings) for record in records]
    sums = [_total_amounts(one.thinned(settings.seed), settings) for one in totals]
    mean, of_profile, of_rest = mean_rain.prior()
    fixed = _PROFILE_STRENGTH * np.pad(of_profile, (0, 1), constant_values=0)
    fixed[-1, -1] = _PROFILE_STRENGTH
    parts = _alike_in_weight(grids) + _alike_in_weight(sums)
    regression = fit_summed(parts, np.append(mean, 0), fixed, np.pad(of_rest, (0, 1)), _STRENGTHS)

    hourly = [part for part, record in zip(grids, records, strict=True) if record.hours == finest(records)[0].hours]
    distribution = _fit_distribution(
        np.concatenate([part.observed for part in hourly]),
        np.log(np.concatenate([part.mean(regression.without[part.group]) for part in hourly])),
        np.concatenate([np.full(len(part.observed), part.weight / len(part.observed)) for part in hourly]),
    )
    shape = len(mean_rain.PREDICTORS), len(mean_rain.KNOTS_KM)
    effects = regression.coefficients[:-1].reshape(shape)
    shares = np.vstack([(part.design[:, :-1].reshape(-1, *shape) * effects).sum(-1) for part in hourly])
    held_out = {storm: coefficients[:-1].reshape(shape) for storm, coefficients in regression.without.items()}
    level = float(np.exp(regression.coefficients[-1]))
    return Margins(effects, level, distribution, held_out, shares.var(0), regression.strength)


def _fit_distribution(rain: Floats, log_mean: Floats, weight: Floats) -> Distribution:
    wet, weight = rain >= WET_MM, weight / weight.sum()

    def occurrence_loss(line: Floats) -> float:
        return -float(weight @ log_ndtr(np.where(wet, 1, -1) * (line[0] + line[1] * log_mean)))

    # A slope under 1 keeps the mean of a wet amount from soaring where rain is rare.
    occurrence = minimize(occurrence_loss, [0.0, 0.5], method="L-BFGS-B", bounds=[(-3, 3), (0.05, 1.0)]).x
    start = Distribution(occurrence, np.zeros(2), np.zeros(2))
    probit, excess = start.probit(log_mean[wet]), rain[wet] - WET_MM
    scaled, small = np.maximum(excess, _DRIZZLE_MM) / start.wet_mean(log_mean[wet]), excess < _DRIZZLE_MM

    def amount_loss(lines: Floats) -> float:
        parameters = Distribution(occurrence, lines[:2], lines[2:]).egpd_at(probit)
        terms = np.where(small, egpd.log_cdf(scaled, *parameters), egpd.log_density(scaled, *parameters))
        return -float(weight[wet] @ terms / weight[wet].sum())

    bounds = [(-2, 2), (-1, 1), (-4, 4), (-3, 3)]
    lines = minimize(amount_loss, np.zeros(4), method="L-BFGS-B", bounds=bounds).x
    return Distribution(occurrence, lines[:2], lines[2:])
