"""Fit the gauges' regressions, a block of gauges to a task, and draw their errors together."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.special import expit

from dtc.analogues.circulation import Library
from dtc.analogues.margins import SEASON_TERMS, Design, Drivers, Margins, Outlook
from dtc.analogues.preparation import Training, build_library
from dtc.analogues.settings import KEPT_DRAWS, TRACE_MM
from dtc.cluster.seeds import stream
from dtc.cluster.tasks import compute, task, unnamed
from dtc.numerics.arrays import Bools, Floats, Ints
from dtc.numerics.rain_regression import Mode, Record, derivatives, find_mode, standardised

_GAUGES_A_TASK, _MOST_GAUGES_FOR_PRIORS, _PRIOR_ROUNDS = 8, 24, 4
_POOLING = 0.5  # the gauges' worth of weight that a term's group has in its prior variance
_AMPLE_DAYS = 1000  # a shorter record leans more on the groups
_MOST_AXES = 12
_SHARES_OF_DAYS, _WET_DAYS_OF_DOUBT = 20, 10.0
_DAYS_A_BLOCK, _MOST_BLOCKS = 10, 200
_POWER, _LOG_POWER_SD, _LOG_SPREAD, _LOG_SPREAD_SD = 0.58, 0.08, -1.1, 0.25
_MOST_IMBALANCE = 1.5
_CONSTANT_SD, _FIRST_SD, _SEASON_SD, _EFFECT_SD = 3.0, 0.05, 0.15, 0.3


class Gauges(NamedTuple):
    rain: Floats  # (day, station)
    unit: Floats
    cutoff: Floats

    @classmethod
    def of(cls, rain: Floats) -> "Gauges":
        """A gauge that rounds its amounts is dry below half a step under the least that it reports."""
        wet = [np.unique(own[own > 0])[:2].astype(float) for own in rain.T]
        cutoffs = [min(own[0] - min(own[1] - own[0], own[0]) / 2, 1.0) if len(own) > 1 else 0.0 for own in wet]
        unit = (np.nansum(rain, 0, float) + rain[rain > 0].mean(dtype=float)) / ((rain > 0).sum(0) + 1)
        return cls(rain, unit, np.maximum(cutoffs, TRACE_MM))

    def take(self, stations: Ints | slice) -> "Gauges":
        return Gauges(self.rain[:, stations], self.unit[stations], self.cutoff[stations])

    def record(self, station: int, location: Floats, spread: Floats) -> tuple[Record, Bools]:
        seen = np.isfinite(self.rain[:, station])
        amounts = self.rain[seen, station].astype(float)
        log_amounts = np.log(np.maximum(amounts, self.cutoff[station]) / self.unit[station])
        return Record(location[seen].astype(float), spread[seen].astype(float), log_amounts, amounts > 0), seen


class Fitted(NamedTuple):
    design: Design
    outlook: Outlook
    library: Library
    margins: Margins
    drivers: Drivers  # of the fitted days
    posterior: xr.Dataset
    noise: Floats  # (day, station), at the mode: a bound on a dry day, and NaN on a missing one
    location: Floats  # at the mode, as is `spread`
    spread: Floats


def _priors(variances: Floats, effects: int, spread_effects: int) -> tuple[Floats, Floats]:
    """Means and precisions of: the constant, the terms, other effects, the spread's constant and effects, the power."""
    spread = [_LOG_SPREAD_SD, *[_EFFECT_SD] * spread_effects]
    sds = np.array([_CONSTANT_SD, *np.sqrt(variances), *[_EFFECT_SD] * effects, *spread, _LOG_POWER_SD])
    means = np.zeros(len(sds))
    means[-2 - spread_effects], means[-1] = _LOG_SPREAD, np.log(_POWER)
    return means, sds**-2.0


def _unbiased_mode(record: Record, mean: Floats, precision: Floats, start: Floats) -> Mode:
    """As REML does, allow the spread for the location's effective number of terms.

    Without that, a short record is fitted too closely, its spread collapses, and the draws run wild.
    """
    split, tilted = record.location.shape[1], mean.copy()
    for _ in range(2):
        _, curvature, _ = derivatives(record, start)
        variances = np.diag(linalg.inv(curvature[:split, :split] + np.diag(precision[:split]), check_finite=False))
        terms = min((1 - precision[:split] * variances).sum(), 0.8 * record.wet.sum())
        tilted[split] = mean[split] + terms / precision[split]
        start = (mode := find_mode(record, tilted, precision, start)).parameters
    return mode


def _first_modes(gauges: Gauges, terms: Floats, variances: Floats, starts: Floats | None) -> list[Mode]:
    mean, precision = _priors(variances, 0, 0)
    modes = []
    for station in range(len(gauges.unit)):
        record, _ = gauges.record(station, terms, terms[:, :1])
        mode = _unbiased_mode(record, mean, precision, mean if starts is None else starts[station])
        modes.append(mode._replace(covariance=np.diag(mode.covariance).copy()))
    return modes


def _learn_variances(gauges: Gauges, terms: Floats, groups: Ints) -> Floats:
    """MacKay's updates of each term's prior variance, pooled over a sample of gauges and, lightly, over its group."""
    count = min(len(gauges.unit), _MOST_GAUGES_FOR_PRIORS)
    sample, given = gauges.take(np.linspace(0, len(gauges.unit) - 1, count).astype(int)), unnamed(terms)
    variances, starts = np.where(groups == 0, _SEASON_SD, _FIRST_SD) ** 2, None
    pooling = _POOLING * max(_AMPLE_DAYS / len(terms), 1.0) ** 3
    blocks = [slice(first, first + 3) for first in range(0, count, 3)]
    for _ in range(_PRIOR_ROUNDS):
        tasks = [
            task(_first_modes, unnamed(sample.take(own)), given, variances, None if starts is None else starts[own])
            for own in blocks
        ]
        modes = [mode for block in compute(tasks, "Learning priors") for mode in block]
        starts = np.array([mode.parameters for mode in modes])
        squares = (starts[:, 1:-2] ** 2).sum(0)
        learnt = np.maximum(count - sum(mode.covariance[1:-2] for mode in modes) / variances, 1e-6)
        pooled, weight = (
            (np.bincount(groups, squares) / np.bincount(groups, learnt))[groups],
            pooling * learnt.mean() / count,
        )
        variances = np.clip((squares + weight * pooled) / (learnt + weight), 1e-7, 1.0)
    return variances


def _outlook(training: Training, gauges: Gauges, terms: Floats, first: Floats) -> Outlook:
    """From the first regression's parameters (station, parameter)."""
    weights, surprise = first[:, :-2].T.copy(), np.zeros(gauges.rain.shape, np.float32)
    weights[0] -= (gauges.cutoff / gauges.unit) ** np.exp(first[:, -1])
    weights /= np.exp(first[:, -2])
    for station in range(len(first) * (training.settings.prior == "analogue")):
        record, seen = gauges.record(station, terms, terms[:, :1])
        surprise[seen, station] = (1 + record.wet) * expit(standardised(record, first[station])[0]) - 1
    sizes, axes = leading_axes(terms @ weights, _MOST_AXES)
    metric = weights @ axes / max(float(np.linalg.norm(sizes)), 1e-9)
    return Outlook(len(training.patterns) ** -0.5, weights, metric, surprise)


def leading_axes(values: Floats, most: int) -> tuple[Floats, Floats]:
    """The sds and the directions (station, axis) of the principal components of (day, station)."""
    variances, axes = linalg.eigh(np.atleast_2d(np.cov(values.T)))
    return np.sqrt(np.maximum(variances[::-1][:most], 0)), axes[:, ::-1][:, :most]


def _final(
    gauges: Gauges, drivers: Drivers, variances: Floats, first: Floats, blocks: Ints, normals: Floats, kept: int
) -> list[dict[str, Floats]]:
    """Draws are a Newton step from the mode, with each block of days and the prior reweighted at random.

    All gauges take the same `normals`, so their errors keep the dependence that their days have.
    """
    (mean, precision), split, out = _priors(variances, 1, 3), drivers.terms.shape[1] + 1, []
    for station, own in enumerate(first):
        record, seen = gauges.record(station, drivers.location(station), drivers.spread(station))
        mode = _unbiased_mode(record, mean, precision, np.concatenate([own[:-2], [0, own[-2], 0, 0, 0, own[-1]]]))
        scores = derivatives(record, mode.parameters, by_day=True)[0]
        by_block = (blocks[seen] == np.arange(blocks[-1] + 1)[:, None]) @ (scores - scores.mean(0))
        influence = np.vstack([by_block, np.diag(np.sqrt(precision))]) @ mode.covariance
        shown, noise = [0, split - 1, split, -2, -1], np.full(len(seen), np.nan)
        noise[seen] = standardised(record, mode.parameters)[0]
        found = {
            "kept": mode.parameters + normals[:kept] @ influence,
            "shown": mode.parameters[shown] + normals @ influence[:, shown],
            "noise": noise,
            "location": drivers.location(station) @ mode.parameters[:split],
            "spread": np.exp(drivers.spread(station) @ mode.parameters[split:-1]),
            "converged": np.array(mode.converged),
        }
        found["balance"] = _balance(record, found["kept"][: len(found["kept"]) // _SHARES_OF_DAYS * _SHARES_OF_DAYS])
        out.append({name: values.astype(np.float32) for name, values in found.items()})
    return out


def _balance(record: Record, draws: Floats) -> Floats:
    """The factor that gives the model the gauge's own total, which a fit to a power of the rain misses by a little."""
    split, noise = record.location.shape[1], np.linspace(-8, 14, 23, dtype=np.float32)
    weights, total = expit(noise) * expit(-noise), 0.0
    for first, draw in enumerate(draws):  # each takes its share of the days
        days = slice(first % _SHARES_OF_DAYS, None, _SHARES_OF_DAYS)
        latent = (record.location[days] @ draw[:split])[:, None] + np.exp(record.spread[days] @ draw[split:-1])[
            :, None
        ] * noise
        total += ((latent > 0) * np.abs(latent.astype(np.float32)) ** np.exp(-draw[-1]) @ weights).sum(dtype=float)
    observed = np.exp(record.log_amount[record.wet]).sum()
    return np.array((observed + _WET_DAYS_OF_DOUBT) / (total * _SHARES_OF_DAYS / len(draws) + _WET_DAYS_OF_DOUBT))


def fit_margins(training: Training) -> Fitted:
    settings, days, gauges = training.settings, training.days, Gauges.of(training.rain.values)
    design = Design.of(days, len(settings.season))
    terms = design.terms(days)
    fields = np.repeat(np.arange(len(training.patterns)), [len(pattern.eof) for pattern in training.patterns])
    copies = np.arange(len(settings.steps) + 2 * design.is_seasonal)[:, None]
    groups = np.append(np.zeros(SEASON_TERMS, int), 1 + copies * len(training.patterns) + fields)
    variances = _learn_variances(gauges, terms, groups)

    cuts, given = [slice(at, at + _GAUGES_A_TASK) for at in range(0, len(gauges.unit), _GAUGES_A_TASK)], unnamed(terms)
    found = compute(
        [task(_first_modes, unnamed(gauges.take(own)), given, variances, None) for own in cuts], "Fitting gauges"
    )
    first = np.array([mode.parameters for block in found for mode in block])
    outlook = _outlook(training, gauges, terms, first)
    library, analogues = build_library(outlook.points(terms, days), days.dates, settings, fixed=True)
    drivers = outlook.drivers(terms, analogues)

    count = min(len(terms) // _DAYS_A_BLOCK, _MOST_BLOCKS)
    blocks, shape = np.arange(len(terms)) * count // len(terms), (settings.count("draws"), count + terms.shape[1] + 6)
    chains = [
        stream(settings.seed, "analogues", "chain", chain).standard_normal(shape) for chain in range(settings.chains)
    ]
    normals, given = unnamed(np.stack(chains, 1).reshape(-1, shape[1])), unnamed(drivers.terms)
    tasks = [
        task(
            _final,
            unnamed(gauges.take(own)),
            task(Drivers, given, drivers.wetness[:, own], drivers.borrowed[:, own]),
            variances,
            first[own],
            blocks,
            normals,
            KEPT_DRAWS,
        )
        for own in cuts
    ]
    each = [gauge for block in compute(tasks, "Fitting gauges with their analogues") for gauge in block]
    kept, shown, noise, location, spread = (
        np.stack([gauge[name] for gauge in each], 1) for name in ("kept", "shown", "noise", "location", "spread")
    )
    split = terms.shape[1] + 1
    balance = np.array([gauge["balance"] for gauge in each])
    converged = np.array([gauge["converged"] for gauge in each], bool) & (
        np.abs(np.log(balance)) < np.log(_MOST_IMBALANCE)
    )
    balance = np.clip(np.nan_to_num(balance), 1 / _MOST_IMBALANCE, _MOST_IMBALANCE)
    margins = Margins(
        gauges.unit * balance, gauges.cutoff * balance, kept[..., :split], kept[..., split:-1], np.exp(kept[..., -1])
    )
    posterior = _posterior(shown.reshape(shape[0], settings.chains, *shown.shape[1:]), training)
    posterior.coords["converged"] = "station", converged.astype(np.int8)
    return Fitted(design, outlook, library, margins, drivers, posterior, noise, location, spread)


def _posterior(shown: Floats, training: Training) -> xr.Dataset:
    constant, borrowing, log_spread, widening, log_power = shown.transpose(3, 1, 0, 2)
    named = {
        "constant": constant,
        "analogue_effect": borrowing,
        "spread": np.exp(log_spread),
        "spread_effect": widening,
        "power": np.exp(log_power),
    }
    coords = {
        "chain": np.arange(shown.shape[1]),
        "draw": np.arange(len(shown)),
        "station": training.rain.station.values,
    }
    return xr.Dataset({name: (tuple(coords), values) for name, values in named.items()}, coords)
