"""Score the model at stations that it was not fitted to, beside the baselines."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.checks import above, numbers, whole
from dtc.cluster.tasks import compute, shared, task
from dtc.extremes.data.records import COMPLETE_SHARE
from dtc.extremes.fitting import build_problem
from dtc.extremes.model.kriging import Interpolator
from dtc.extremes.model.posterior import Problem, posterior_task
from dtc.extremes.model.return_levels import GpdDraws
from dtc.extremes.prediction.predictor import DRAWS
from dtc.extremes.preparation import prepare
from dtc.extremes.settings import Settings, settings_from
from dtc.extremes.validation.baselines import BASELINES, baseline_quantiles
from dtc.io.gauges.reader import GaugeInput, open_gauges
from dtc.io.provenance import inputs_of, public_call, stamp
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import InputError, listed, warn
from dtc.numerics.typing import Floats, Ints
from dtc.verify.folds import assign_folds
from dtc.verify.scores import clustered_mean, quantile_score

KIND = "extremes_validation"
PERIODS = (2.0, 10.0, 25.0)
_LEAST_STATIONS = 3


def station_folds(stations: pd.DataFrame, folds: int, seed: int) -> list[tuple[Ints, Ints]]:
    """The rows to fit and the rows to hold out, for each fold."""
    if len(stations) < _LEAST_STATIONS:
        raise InputError(f"Leaving stations out needs at least {_LEAST_STATIONS}, and there are {len(stations)}.")
    fold = assign_folds(len(stations), folds, seed)
    return [(np.flatnonzero(fold != index), np.flatnonzero(fold == index)) for index in np.unique(fold)]


def held_out_tails(problem: Problem, posterior: xr.Dataset, places: pd.DataFrame) -> GpdDraws:
    return Interpolator.of(posterior, problem.peaks, problem.structure, DRAWS, problem.structure.settings.seed).at(
        places
    )


@public_call(keywords_of(Settings), periods=above(1), folds=whole(2))
def validate(
    gauges: GaugeInput,
    settings: Settings | None = None,
    *,
    stations: xr.Dataset | PathLike | None = None,
    periods: str | float | Iterable[float] = PERIODS,
    folds: int = 10,
    **changes: Any,
) -> xr.Dataset:
    """Quantile scores, in mm, of the annual maxima at held-out stations, over `model` and `period`.

    Each fold is fitted anew, threshold included. `difference` is a method's score less the model's, so it is
    positive where the model is better; `exceeded` is the share of maxima above the quantile, ideally 1/period.
    """
    settings, gauges = settings_from(settings, changes).resolved(), open_gauges(gauges, stations=stations, daily=True)
    chosen = np.array(numbers(periods))
    records, settings = prepare(gauges, settings, settings.threshold)
    splits, maxima = station_folds(records.stations, folds, settings.seed), records.annual_maximum.to_numpy()
    if not np.isfinite(maxima).any():
        raise InputError(f"No year has {COMPLETE_SHARE:.0%} of its days, so there is no annual maximum to score.")
    if records.stations.lon.isna().any():
        raise InputError("The baselines need every station's coordinates. Give them with --stations.")

    tasks, chains, probabilities = [], [], 1 - 1 / chosen
    for index, (fitted, held_out) in enumerate(splits):
        problem = build_problem(records.take(fitted), settings)
        posterior, fold_chains = posterior_task(problem, "fold", index)
        tasks.append(task(_fold, shared(problem), posterior, shared(records.stations.iloc[held_out]), probabilities))
        chains += fold_chains
    methods = np.array([settings.variant, *BASELINES], object)
    quantiles = np.empty((len(methods), len(chosen), len(maxima), 1))
    for (_, held_out), found in zip(splits, compute(tasks, "Validating", watch=chains), strict=True):
        quantiles[:, :, held_out, 0] = found
    if len(failed := methods[~np.isfinite(quantiles).all((1, 2, 3))]):
        warn(f"The records are too short for a score from the baseline {listed(failed)}.")
        quantiles[np.isin(methods, failed)] = np.nan

    scores = quantile_score(maxima, quantiles, probabilities[:, None, None])
    summaries = {
        ("quantile_score", "quantile_score_se"): scores,
        ("difference", "difference_se"): scores - scores[0],
        ("exceeded", "exceeded_se"): np.where(np.isfinite(scores), maxima > quantiles, np.nan),
    }
    result = xr.Dataset(coords={"model": methods, "period": ("period", chosen, {"units": "years"})})
    for pair, values in summaries.items():
        result.update(
            {name: (("model", "period"), part) for name, part in zip(pair, clustered_mean(values), strict=True)}
        )
    result.attrs = {"n_stations": len(maxima), "n_maxima": int(np.isfinite(maxima).sum()), "folds": len(splits)}
    used = settings.as_dict() | {"folds": folds}
    return stamp(result, KIND, settings=used, seed=settings.seed, inputs=inputs_of(gauges))


def _fold(problem: Problem, posterior: xr.Dataset, places: pd.DataFrame, probabilities: Floats) -> Floats:
    """Quantiles (method, probability, place)."""
    tails = held_out_tails(problem, posterior, places)
    model = [tails.annual_maximum_quantile(probability) for probability in probabilities]
    others = baseline_quantiles(problem.peaks, problem.structure, places, probabilities)
    return np.array([model, *others])
