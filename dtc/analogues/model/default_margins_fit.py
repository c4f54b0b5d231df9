"""Fit the marginal distributions: learn the priors, regress, find analogues, and regress again with them."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.special import expit

from dtc.analogues.data.circulation import Library
from dtc.analogues.model.default_margins import SEASON_TERMS, Covariates, Design, FirstStage, Margins
from dtc.analogues.model.default_regressions import EFFECTS, GaugeFit, Gauges, final_regressions, first_regressions
from dtc.analogues.preparation import Training, build_library
from dtc.analogues.settings import Settings
from dtc.cluster.seeds import stream
from dtc.cluster.tasks import compute, task, unnamed
from dtc.numerics.analogues.censored_logistic import standardised
from dtc.numerics.typing import Floats, Ints

_GAUGES_A_TASK, _MOST_GAUGES_FOR_PRIORS, _PRIOR_ROUNDS = 4, 24, 4
_FIRST_SD, _FIRST_SEASON_SD = 0.05, 0.15
_POOLING = 0.5  # the weight of a term's group in its prior variance, counted in gauges
_AMPLE_DAYS = 1000  # a shorter record leans more on the groups
_MOST_AXES = 12
_DAYS_A_BLOCK, _MOST_BLOCKS = 10, 200


class Fitted(NamedTuple):
    design: Design
    outlook: FirstStage
    library: Library
    margins: Margins
    covariates: Covariates  # of the fitted days
    final: GaugeFit
    posterior: xr.Dataset


def fit_margins(training: Training) -> Fitted:
    settings, days, gauges = training.settings, training.days, Gauges.of(training.rain.values)
    design = Design.of(days, len(settings.season))
    terms = design.terms(days)
    variances = _learn_variances(gauges, terms, _groups(training, design))
    first, _ = _first(gauges, terms, variances, None, "Fitting gauges")
    outlook = _first_stage(training, gauges, terms, first)
    library, analogues = build_library(outlook.points(terms, days), days.dates, settings, fixed=True)
    covariates = outlook.covariates(terms, analogues)

    final = _final(gauges, covariates, variances, first, settings)
    kept, split = np.ascontiguousarray(final.kept.swapaxes(1, 2)), terms.shape[1] + 1
    sizes = gauges.unit * final.balance, gauges.cutoff * final.balance
    margins = Margins(*sizes, kept[..., :split], kept[..., split:-1], np.exp(kept[..., -1]))
    return Fitted(design, outlook, library, margins, covariates, final, _posterior(final, training))


def _cuts(gauges: Gauges) -> list[slice]:
    return [slice(first, first + _GAUGES_A_TASK) for first in range(0, len(gauges.unit), _GAUGES_A_TASK)]


def _groups(training: Training, design: Design) -> Ints:
    """Label the terms after the constant by prior group: one for the season, and one for each field at each lag."""
    fields = np.repeat(np.arange(len(training.bases)), [len(basis.eof) for basis in training.bases])
    copies = np.arange(len(training.settings.steps) + 2 * design.is_seasonal)[:, None]
    return np.append(np.zeros(SEASON_TERMS, int), 1 + copies * len(training.bases) + fields)


def _first(gauges: Gauges, terms: Floats, variances: Floats, starts: Floats | None, label: str) -> Floats:
    given = unnamed(terms)
    tasks = [
        task(first_regressions, unnamed(gauges.take(own)), given, variances, None if starts is None else starts[own])
        for own in _cuts(gauges)
    ]
    return np.concatenate(compute(tasks, label), 1)


def _learn_variances(gauges: Gauges, terms: Floats, groups: Ints) -> Floats:
    """Estimate each term's prior variance by empirical Bayes, with MacKay's updates.

    The estimate is pooled over a sample of gauges, and shrunk slightly towards that of the term's group.
    """
    count = min(len(gauges.unit), _MOST_GAUGES_FOR_PRIORS)
    sample = gauges.take(np.linspace(0, len(gauges.unit) - 1, count).astype(int))
    variances, modes = np.where(groups == 0, _FIRST_SEASON_SD, _FIRST_SD) ** 2, None
    pooling = _POOLING * max(_AMPLE_DAYS / len(terms), 1.0) ** 3
    for _ in range(_PRIOR_ROUNDS):
        modes, posterior_variances = _first(sample, terms, variances, modes, "Learning priors")
        squares = (modes[:, 1:-2] ** 2).sum(0)
        learnt = np.maximum(count - posterior_variances[:, 1:-2].sum(0) / variances, 1e-6)
        pooled, weight = np.bincount(groups, squares) / np.bincount(groups, learnt), pooling * learnt.mean() / count
        variances = np.clip((squares + weight * pooled[groups]) / (learnt + weight), 1e-7, 1.0)
    return variances


def _first_stage(training: Training, gauges: Gauges, terms: Floats, first: Floats) -> FirstStage:
    """Build the first stage's predictor from its parameters (station, parameter)."""
    weights, surprise = first[:, :-2].T.copy(), np.zeros(gauges.rain.shape, np.float32)
    weights[0] -= (gauges.cutoff / gauges.unit) ** np.exp(first[:, -1])
    weights /= np.exp(first[:, -2])
    if training.settings.prior == "analogue":
        for station, parameters in enumerate(first):
            record, seen = gauges.record(station, terms, terms[:, :1])
            surprise[seen, station] = (1 + record.wet) * expit(standardised(record, parameters)[0]) - 1
    sizes, axes = leading_axes(terms @ weights, _MOST_AXES)
    metric = weights @ axes / max(float(np.linalg.norm(sizes)), 1e-9)
    return FirstStage(len(training.bases) ** -0.5, weights, metric, surprise)


def leading_axes(values: Floats, most: int) -> tuple[Floats, Floats]:
    """Return the standard deviations and directions (station, axis) of the principal components of `values`."""
    variances, axes = linalg.eigh(np.atleast_2d(np.cov(values.T)))
    return np.sqrt(np.maximum(variances[::-1][:most], 0)), axes[:, ::-1][:, :most]


def _final(gauges: Gauges, covariates: Covariates, variances: Floats, first: Floats, settings: Settings) -> GaugeFit:
    days, terms = covariates.terms.shape
    count = min(days // _DAYS_A_BLOCK, _MOST_BLOCKS)
    blocks, shape = np.arange(days) * count // days, (settings.count("draws"), count + terms + EFFECTS)
    streams = [stream(settings.seed, "analogues", "chain", chain) for chain in range(settings.chains)]
    normals = unnamed(np.stack([rng.standard_normal(shape) for rng in streams], 1).reshape(-1, shape[1]))
    given, tasks = unnamed(covariates.terms), []
    for own in _cuts(gauges):
        theirs = task(Covariates, given, covariates.wetness[:, own], covariates.borrowed[:, own])
        tasks.append(task(final_regressions, unnamed(gauges.take(own)), theirs, variances, first[own], blocks, normals))
    each = [gauge for block in compute(tasks, "Fitting gauges with their analogues") for gauge in block]
    return GaugeFit._make(np.stack(values, -1) for values in zip(*each, strict=True))


def _posterior(final: GaugeFit, training: Training) -> xr.Dataset:
    shown = final.shown.reshape(-1, training.settings.chains, *final.shown.shape[1:])
    constant, borrowing, log_spread, widening, log_power = shown.transpose(2, 1, 0, 3)
    named = {
        "constant": constant,
        "analogue_effect": borrowing,
        "spread": np.exp(log_spread),
        "spread_effect": widening,
        "power": np.exp(log_power),
    }
    stations = training.rain.station.values
    coords = {"chain": np.arange(shown.shape[1]), "draw": np.arange(len(shown)), "station": stations}
    posterior = xr.Dataset({name: (tuple(coords), values) for name, values in named.items()}, coords)
    return posterior.assign_coords(converged=("station", final.converged.astype(np.int8)))
