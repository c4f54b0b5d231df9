"""Censored logistic regressions for one task's block of gauges: priors, posterior modes and bootstrap draws."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit

from dtc.analogues.model.default_margins import Covariates
from dtc.analogues.settings import KEPT_DRAWS, TRACE_MM
from dtc.numerics.analogues.censored_logistic import Mode, RegressionData, derivatives, find_mode, standardised
from dtc.numerics.typing import Bools, Floats, Ints

EFFECTS = 6  # the final regression's parameters beyond the terms: the analogues', the spread's four, and the power
_POWER, _LOG_POWER_SD, _LOG_SPREAD, _LOG_SPREAD_SD = 0.58, 0.08, -1.1, 0.25
_CONSTANT_SD, _EFFECT_SD = 3.0, 0.3
_SHARES_OF_DAYS, _PRIOR_WET_DAYS, _MOST_IMBALANCE = 20, 10.0, 1.5


class Gauges(NamedTuple):
    rain: Floats  # (day, station)
    unit: Floats
    cutoff: Floats

    @classmethod
    def of(cls, rain: Floats) -> "Gauges":
        """Find each gauge's scale and dry cutoff. The cutoff is half a rounding step under its smallest amount."""
        least, second = np.transpose([np.unique(own[own > 0])[:2].astype(float) for own in rain.T])
        unit = (np.nansum(rain, 0, float) + rain[rain > 0].mean(dtype=float)) / ((rain > 0).sum(0) + 1)
        return cls(rain, unit, np.clip(least - np.minimum(second - least, least) / 2, TRACE_MM, 1.0))

    def take(self, stations: Ints | slice) -> "Gauges":
        return Gauges(self.rain[:, stations], self.unit[stations], self.cutoff[stations])

    def record(self, station: int, location: Floats, spread: Floats) -> tuple[RegressionData, Bools]:
        """Return one gauge's regression data, and a mask of the days on which it reported."""
        seen = np.isfinite(self.rain[:, station])
        amounts = self.rain[seen, station].astype(float)
        log_amounts = np.log(np.maximum(amounts, self.cutoff[station]) / self.unit[station])
        return RegressionData(location[seen].astype(float), spread[seen].astype(float), log_amounts, amounts > 0), seen


class GaugeFit(NamedTuple):
    """The final regression of one gauge, or of many with the station as the last axis."""

    kept: Floats  # (draw, parameter)
    shown: Floats  # every draw of the constant, the analogues' effect, the spread, its wetness effect, and the power
    noise: Floats  # (day,) at the mode, like the next two; an upper bound on a dry day, and NaN on a missing one
    location: Floats
    spread: Floats
    balance: Floats
    converged: Bools


def _priors(variances: Floats, effects: int, spread_effects: int) -> tuple[Floats, Floats]:
    """Return the prior means and precisions.

    Their order is: the location's constant, terms and other effects; the spread's constant and effects; the power.
    """
    spread = [_LOG_SPREAD_SD, *[_EFFECT_SD] * spread_effects]
    sds = np.array([_CONSTANT_SD, *np.sqrt(variances), *[_EFFECT_SD] * effects, *spread, _LOG_POWER_SD])
    means = np.zeros(len(sds))
    means[-2 - spread_effects], means[-1] = _LOG_SPREAD, np.log(_POWER)
    return means, sds**-2.0


def _unbiased_mode(record: RegressionData, mean: Floats, precision: Floats, start: Floats) -> Mode:
    """Find the posterior mode, correcting the spread for the effective number of terms, as REML does.

    Without the correction a short record is overfitted: its spread collapses and the draws become extreme.
    """
    split, tilted = record.location.shape[1], mean.copy()
    for _ in range(2):
        _, curvature, _ = derivatives(record, start)
        variances = np.diag(linalg.inv(curvature[:split, :split] + np.diag(precision[:split]), check_finite=False))
        terms = min((1 - precision[:split] * variances).sum(), 0.8 * record.wet.sum())
        tilted[split] = mean[split] + terms / precision[split]
        start = (mode := find_mode(record, tilted, precision, start)).parameters
    return mode


def first_regressions(gauges: Gauges, terms: Floats, variances: Floats, starts: Floats | None = None) -> Floats:
    """Regress on the terms alone, with a constant spread. Return modes and variances (2, station, parameter)."""
    mean, precision = _priors(variances, 0, 0)
    found = []
    for station in range(len(gauges.unit)):
        record, _ = gauges.record(station, terms, terms[:, :1])
        mode = _unbiased_mode(record, mean, precision, mean if starts is None else starts[station])
        found.append((mode.parameters, np.diag(mode.covariance)))
    return np.swapaxes(found, 0, 1)


def final_regressions(
    gauges: Gauges, covariates: Covariates, variances: Floats, first: Floats, blocks: Ints, normals: Floats
) -> list[GaugeFit]:
    """Regress with the analogues' effect, and draw parameters by a one-step multiplier block bootstrap.

    Each draw is one Newton step from the mode, after the prior and each block of days are reweighted at random. All
    gauges share `normals` (draw, block or parameter), so their errors keep the dependence between the gauges.
    """
    (mean, precision), split, out = _priors(variances, 1, 3), covariates.terms.shape[1] + 1, []
    for station, own in enumerate(first):
        location, spread = covariates.location(station), covariates.spread(station)
        record, seen = gauges.record(station, location, spread)
        start = np.concatenate([own[:-2], [0, own[-2], 0, 0, 0, own[-1]]])
        mode, covariance, converged = _unbiased_mode(record, mean, precision, start)
        scores = derivatives(record, mode, by_day=True)[0]
        by_block = (blocks[seen] == np.arange(blocks[-1] + 1)[:, None]) @ (scores - scores.mean(0))
        influence = np.vstack([by_block, np.diag(np.sqrt(precision))]) @ covariance
        kept, shown = mode + normals[:KEPT_DRAWS] @ influence, [0, split - 1, split, -2, -1]

        noise, needed = np.full(len(seen), np.nan), _balance(record, kept)
        noise[seen] = standardised(record, mode)[0]
        balance = np.clip(np.nan_to_num(needed), 1 / _MOST_IMBALANCE, _MOST_IMBALANCE)
        draws = kept, mode[shown] + normals @ influence[:, shown]
        days = noise, location @ mode[:split], np.exp(spread @ mode[split:-1])
        arrays = [np.asarray(values, np.float32) for values in (*draws, *days, balance)]
        out.append(GaugeFit._make([*arrays, np.array(converged and balance == needed)]))
    return out


def _balance(record: RegressionData, draws: Floats) -> float:
    """Return the factor that matches the model's total rain to the gauge's.

    A fit to a power of the rain misses the total slightly.
    """
    split, noise = record.location.shape[1], np.linspace(-8, 14, 23, dtype=np.float32)
    weights, total, rounds = expit(noise) * expit(-noise), 0.0, len(draws) // _SHARES_OF_DAYS
    for index, draw in enumerate(draws[: rounds * _SHARES_OF_DAYS]):
        days = slice(index % _SHARES_OF_DAYS, None, _SHARES_OF_DAYS)
        location, spread = record.location[days] @ draw[:split], np.exp(record.spread[days] @ draw[split:-1])
        latent = location[:, None] + spread[:, None] * noise
        total += (np.maximum(latent, 0) ** np.exp(-draw[-1]) @ weights).sum()
    observed = np.exp(record.log_amount[record.wet]).sum()
    return float((observed + _PRIOR_WET_DAYS) / (total / rounds + _PRIOR_WET_DAYS))
