"""The default variant's marginal distribution: that of one hour's rain at one place.

Its mean comes from `default_mean`. The chance of rain, and the extended generalised Pareto distribution (GPD) of wet
amounts, are fitted around each storm's cross-validated mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import expit, log_ndtr, ndtr, ndtri

from dtc.cluster.seeds import stream
from dtc.cyclones.data.observed_totals import Totals
from dtc.cyclones.data.polar_rain import PolarRain, finest
from dtc.cyclones.model import default_mean
from dtc.cyclones.settings import WET_MM, Settings
from dtc.numerics.cyclones import egpd
from dtc.numerics.cyclones.aggregated_glm import Amounts, Regression, fit_summed
from dtc.numerics.cyclones.polar_grid import points_at, polar_coordinates, taper
from dtc.numerics.cyclones.rain_fields import LEAST_EXCESS_MM, RAREST_CHANCE
from dtc.numerics.typing import Bools, Floats

_LEVEL, _OTHER_RAIN = -2, -1  # the last two coefficients, which only totals inform
_SLOW_CHANGE_KM = 220.0
_NODES_A_RECORD = 3000
_STRENGTHS = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01)
_PROFILE_STRENGTH = 0.03
_DRIZZLE_MM = 0.125  # a smaller excess is mostly rounding, so it is treated as censored
_HEAVIEST_SHAPE = 0.5  # beyond it the variance is infinite
_SHAPE = len(default_mean.PREDICTORS), len(default_mean.KNOTS_KM)


class Effects(NamedTuple):
    """The regression coefficients of the log mean and of the probit of rain, each as (predictor, knot)."""

    log_mean: Floats
    probit: Floats


class Tail(NamedTuple):
    """The extended GPD's parameters, linear in the probit of rain, as a storm's fringe is more skewed than its core."""

    log_power: Floats
    logit_shape: Floats

    def at(self, probit: Floats) -> tuple[Floats, Floats]:
        """Return the power and the shape. They are held constant at extreme probits, where data are few."""
        probit = np.clip(probit, -1.5, 2.0)
        power = np.exp(self.log_power[0] + self.log_power[1] * probit)
        return power, _HEAVIEST_SHAPE * expit(self.logit_shape[0] + self.logit_shape[1] * probit)

    def normal_scores(self, rain: Floats, log_mean: Floats, probit: Floats) -> Floats:
        """Return the normal score of each amount or, for a dry one, the threshold at which it is censored."""
        excess = np.maximum(rain - WET_MM, _DRIZZLE_MM / 5) / mean_excess(log_mean, probit)
        above = ndtr(probit) * -np.expm1(egpd.log_cdf(excess, *self.at(probit)))
        return np.where(rain < WET_MM, -probit, -ndtri(np.maximum(above, 1e-7)))


def mean_excess(log_mean: Floats, probit: Floats) -> Floats:
    """Return the mean excess of wet amounts over `WET_MM` that gives all hours together the modelled mean."""
    return np.maximum(np.exp(log_mean) / np.maximum(ndtr(probit), RAREST_CHANCE) - WET_MM, LEAST_EXCESS_MM)


@dataclass(frozen=True)
class Margins:
    effects: Effects
    level: float  # observed totals over the gridded rain
    tail: Tail
    held_out: dict[str, Effects]  # without each storm
    importance: Floats  # for each predictor, the variance of its part of the log mean
    strength: float


def _grid_amounts(record: PolarRain, settings: Settings) -> Amounts:
    """Return a sample of the record's nodes, in mm an hour. The storm moves over a node during a long period."""
    valid = np.flatnonzero(np.isfinite(record.polar))
    chosen = stream(settings.seed, "nodes", record.label).choice(valid, min(_NODES_A_RECORD, len(valid)), False)
    period, ring, sector = np.unravel_index(np.sort(chosen), record.polar.shape)
    axes = record.track.axes_of(record.ends, record.hours)[period]
    points = points_at(settings.grid.radii[ring], settings.grid.angles[sector], axes)
    hour = record.hour_positions[period]
    radius, angle = polar_coordinates(points[:, None], record.track.axes[hour])
    rows = default_mean.design(default_mean.hourly_weights(record.track), hour.ravel(), radius.ravel(), angle.ravel())
    observed = record.polar[period, ring, sector].astype(float) / record.hours
    amount = np.repeat(np.arange(len(observed)), record.hours)
    shares = np.full(len(rows), 1 / record.hours)
    return Amounts(_widened(rows, 0), amount, shares, observed, record.weight, record.storm)


def _total_amounts(totals: Totals, settings: Settings) -> Amounts:
    radius, angle = totals.seen_from_centre()
    stride = np.where(radius > _SLOW_CHANGE_KM, 3, 1)  # far from the centre, one hour stands for three
    place, hour = np.nonzero((radius < settings.grid.reach_km) & (np.arange(radius.shape[1]) % stride == 0))
    weights = default_mean.hourly_weights(totals.track)
    rows = default_mean.design(weights, hour, radius[place, hour], angle[place, hour])
    tapered = stride[place, hour] * taper(radius[place, hour], np.array(settings.grid.reach_km))
    weight = len(totals.observed) / (len(totals.observed) + 5)
    return Amounts(_widened(rows, 1), place, tapered, totals.observed, weight, totals.storm)


def _widened(rows: Floats, level: float) -> Floats:
    return np.column_stack([rows, np.tile(np.array([level, 0], rows.dtype), (len(rows), 1))])


def _with_other_rain(part: Amounts) -> Amounts:
    """Add a row for each place, for rain that fell in the same days but was not the storm's."""
    places = np.arange(len(part.observed))
    other = np.zeros((len(places), part.design.shape[1]), part.design.dtype)
    other[:, _OTHER_RAIN] = 1
    return part._replace(
        design=np.vstack([part.design, other]),
        amount=np.append(part.amount, places),
        row_weight=np.append(part.row_weight, np.ones(len(places))),
    )


def _alike_in_weight(parts: list[Amounts]) -> list[Amounts]:
    """Rescale the weights so that totals do not outweigh hours, as the loss grows with the root of the amount."""
    typical = np.mean([part.observed.mean() for part in parts]) if parts else 1.0
    return [part._replace(weight=part.weight / np.sqrt(typical)) for part in parts]


def _regress(grids: list[Amounts], sums: list[Amounts]) -> Regression:
    mean, of_profile, of_rest = default_mean.prior()
    fixed = _PROFILE_STRENGTH * block_diag(of_profile, np.eye(2))
    parts = _alike_in_weight(grids) + _alike_in_weight(sums)
    return fit_summed(parts, np.append(mean, [0, 1]), fixed, np.pad(of_rest, (0, 2)), _STRENGTHS)


def fit_margins(records: list[PolarRain], totals: Sequence[Totals], settings: Settings) -> Margins:
    grids = [_grid_amounts(record, settings) for record in records]
    sums = [_total_amounts(one.thinned(settings.seed), settings) for one in totals]
    amount = _regress(grids, sums)
    # Totals hold other rain too. The mean must match them as they are, but that rain must not widen the wet area.
    own = _regress(grids, [_with_other_rain(part) for part in sums]) if sums else amount

    hourly = [part for part, record in zip(grids, records, strict=True) if record.hours == finest(records)[0].hours]
    rain = np.concatenate([part.observed for part in hourly])
    weight = np.concatenate([np.full(len(part.observed), part.weight / len(part.observed)) for part in hourly])
    log_mean, own_log_mean = (
        np.log(np.concatenate([part.mean(fitted.without[part.group]) for part in hourly])) for fitted in (amount, own)
    )
    intercept, slope = _fit_chance(rain >= WET_MM, own_log_mean, weight)

    def effects_of(of_amount: Floats, of_own: Floats) -> Effects:
        probit = slope * of_own[:_LEVEL].reshape(_SHAPE)
        probit[0] += intercept
        return Effects(of_amount[:_LEVEL].reshape(_SHAPE), probit)

    effects = effects_of(amount.coefficients, own.coefficients)
    shares = np.vstack([(part.design[:, :_LEVEL].reshape(-1, *_SHAPE) * effects.log_mean).sum(-1) for part in hourly])
    return Margins(
        effects=effects,
        level=float(np.exp(amount.coefficients[_LEVEL])),
        tail=_fit_tail(rain, log_mean, intercept + slope * own_log_mean, weight),
        held_out={storm: effects_of(amount.without[storm], own.without[storm]) for storm in amount.without},
        importance=shares.var(0),
        strength=amount.strength,
    )


def _fit_chance(wet: Bools, log_mean: Floats, weight: Floats) -> Floats:
    """Fit the probit of rain as a line in the log mean. A slope of at most 1 keeps rare wet amounts bounded."""

    def loss(line: Floats) -> float:
        return -float(weight @ log_ndtr(np.where(wet, 1, -1) * (line[0] + line[1] * log_mean)) / weight.sum())

    return minimize(loss, [0.0, 0.5], method="L-BFGS-B", bounds=[(-3, 3), (0.05, 1.0)]).x


def _fit_tail(rain: Floats, log_mean: Floats, probit: Floats, weight: Floats) -> Tail:
    excess, log_mean, probit, weight = (values[rain >= WET_MM] for values in (rain - WET_MM, log_mean, probit, weight))
    scaled, small = np.maximum(excess, _DRIZZLE_MM) / mean_excess(log_mean, probit), excess < _DRIZZLE_MM

    def loss(lines: Floats) -> float:
        parameters = Tail(lines[:2], lines[2:]).at(probit)
        terms = np.where(small, egpd.log_cdf(scaled, *parameters), egpd.log_density(scaled, *parameters))
        return -float(weight @ terms / max(weight.sum(), 1e-30))

    lines = minimize(loss, np.zeros(4), method="L-BFGS-B", bounds=[(-2, 2), (-1, 1), (-4, 4), (-3, 3)]).x
    return Tail(lines[:2], lines[2:])
