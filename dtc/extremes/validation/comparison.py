"""Compare fits of the same gauges, by DIC and by scores at stations left out."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import gammaln, logsumexp

from dtc.cluster.tasks import compute, shared, task
from dtc.extremes import fitting
from dtc.extremes.data.covariates import SpatialDesign
from dtc.extremes.data.peaks import Peaks
from dtc.extremes.model.posterior import Problem, posterior_task
from dtc.extremes.model.return_levels import GpdDraws
from dtc.extremes.validation.cross_validation import PERIODS, held_out_tails, station_folds
from dtc.io.provenance import inputs_of, public_call, stamp, warnings_of
from dtc.io.results.outputs import open_fit
from dtc.io.storage.locations import PathLike, redacted
from dtc.messages import InputError, warn
from dtc.numerics.extremes.likelihood import log_likelihoods
from dtc.numerics.typing import Floats
from dtc.verify.folds import folds_or_none
from dtc.verify.scores import clustered_mean, quantile_score

KIND = "extremes_comparison"
_PARTS = ("intensity", "rate")


@public_call(folds=folds_or_none)
def compare(
    fits: Sequence[xr.DataTree | PathLike] | Mapping[str, xr.DataTree | PathLike], *, folds: int = 10, seed: int = 0
) -> xr.Dataset:
    """One row for each fit, along `model`. Lower is better throughout.

    For the intensity (amounts in mm) and the rate: the mean deviance, the effective number of parameters, DIC,
    and `held_out`, the deviance of each station's record as predicted from the other folds. `quantile_score_T`
    is that of `validate`. Standard errors are of the difference from the first fit. `folds=0` gives DIC alone.
    """
    named = (
        fits
        if isinstance(fits, Mapping)
        else {
            f"fit {index}" if isinstance(fit, xr.DataTree) else redacted(fit): fit for index, fit in enumerate(fits, 1)
        }
    )
    trees = {name: open_fit(fit, fitting.KIND) for name, fit in named.items()}
    if not trees:
        raise InputError("Give at least one fit to compare.")
    models = {name: fitting.unpack(tree) for name, tree in trees.items()}
    warnings = [f"{name}: {message}" for name, tree in trees.items() for message in warnings_of(tree)]
    warnings += _differences({name: peaks for name, (_, peaks, _) in models.items()})
    for message in warnings:
        warn(message)

    rows = [_information_criteria(posterior, peaks) for posterior, peaks, _ in models.values()]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if folds:
        columns |= _held_out_scores([(peaks, structure) for _, peaks, structure in models.values()], folds, seed)
    result = xr.Dataset({name: ("model", values) for name, values in columns.items()})
    result.coords["model"] = np.array(list(models), object)
    inputs = inputs_of(*trees.values())
    return stamp(result, KIND, settings={"folds": folds}, seed=seed, inputs=inputs)


def _differences(data: dict[str, Peaks]) -> list[str]:
    (first_name, first), found = next(iter(data.items())), []
    for name, peaks in data.items():
        if not peaks.annual_maximum.equals(first.annual_maximum):
            raise InputError(f"{name} and {first_name} have other stations, seasons or years. Fit both to the same.")
        if (peaks.thresholds != first.thresholds).any() or not peaks.events.amount.equals(first.events.amount):
            found.append(f"{name} and {first_name} have other peaks, so only their quantile scores can be compared.")
        elif not np.array_equal(peaks.stretch, first.stretch):
            found.append(f"{name} and {first_name} have other trends, which these scores cannot compare.")
        elif peaks.events.step.any() != first.events.step.any():
            found.append(f"{name} and {first_name} treat rounding differently, which shifts their deviances.")
    return found


def _station_log_likelihoods(tails: GpdDraws, peaks: Peaks) -> Floats:
    """(part, draw, station)."""
    intensity = log_likelihoods(peaks.excesses(), np.stack([tails.log_scale, tails.shape], axis=1))
    trials, events = peaks.exposure, peaks.n_exceed
    ways = gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1)
    return np.array(
        [intensity, ways + log_likelihoods(peaks.counts(), np.ascontiguousarray(tails.logit_rate[:, None]))]
    )


def _information_criteria(posterior: xr.Dataset, peaks: Peaks) -> dict[str, float]:
    mean, at_mean = (
        -2
        * _station_log_likelihoods(GpdDraws.at_stations(draws, peaks.thresholds, peaks.days_per_year), peaks)
        .sum(2)
        .mean(1)
        for draws in (posterior, posterior.mean(("chain", "draw")))
    )
    criteria = {"deviance": mean, "p_d": mean - at_mean, "dic": 2 * mean - at_mean}
    return {f"{part}_{name}": values[index] for index, part in enumerate(_PARTS) for name, values in criteria.items()}


def _held_out_scores(models: list[tuple[Peaks, SpatialDesign]], folds: int, seed: int) -> dict[str, Floats]:
    splits, tasks, chains = station_folds(models[0][0].stations, folds, seed), [], []
    for peaks, structure in models:
        for index, (fitted, held_out) in enumerate(splits):
            training = peaks.take(fitted)
            problem = Problem.of(training, SpatialDesign.of(training.stations, structure.settings, peaks.surface))
            posterior, fold_chains = posterior_task(problem, "fold", index)
            tasks.append(task(_fold, shared(problem), posterior, shared(peaks.take(held_out))))
            chains += fold_chains
    results = iter(compute(tasks, "Leaving stations out", watch=chains))
    by_model = [[next(results) for _ in splits] for _ in models]
    deviance, quantile = (
        np.array([np.concatenate([fold[part] for fold in model], 1) for model in by_model]) for part in (0, 1)
    )

    columns, n_stations = {}, deviance.shape[2]
    named = {f"{part}_held_out": n_stations * deviance[:, index, :, None] for index, part in enumerate(_PARTS)}
    named |= {f"quantile_score_{period:g}": quantile[:, index] for index, period in enumerate(PERIODS)}
    for name, scores in named.items():
        # A record that a fit holds impossible has an infinite deviance, which must not pass for missing.
        columns[name] = np.where(np.isinf(scores).any((1, 2)), np.inf, clustered_mean(scores)[0])
        columns[f"{name}_se"] = clustered_mean(scores - scores[0])[1]
    return columns


def _fold(problem: Problem, posterior: xr.Dataset, held_out: Peaks) -> tuple[Floats, Floats]:
    """Deviances (part, station) and quantile scores (period, station, year)."""
    tails = held_out_tails(problem, posterior, held_out.stations)
    deviance = -2 * (logsumexp(_station_log_likelihoods(tails, held_out), axis=1) - np.log(len(tails.shape)))
    probabilities = 1 - 1 / np.array(PERIODS)
    quantiles = np.array([tails.annual_maximum_quantile(probability) for probability in probabilities])
    return deviance, quantile_score(
        held_out.annual_maximum.to_numpy(), quantiles[..., None], probabilities[:, None, None]
    )
