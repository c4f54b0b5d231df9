"""Fit the regional model, and lay it out as a stored fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import parsed_by
from dtc.cluster.chains import SPARSE_LIMITS, STRICT_LIMITS, Limits, convergence_problem, convergence_table
from dtc.cluster.tasks import compute, shared, task
from dtc.extremes.data.covariates import SpatialDesign
from dtc.extremes.data.moving_totals import Windows, annual_maxima, peak_series
from dtc.extremes.data.peaks import Peaks
from dtc.extremes.data.records import Records
from dtc.extremes.data.threshold_choice import explain_threshold, settled_peaks
from dtc.extremes.model import trends
from dtc.extremes.model.durations import group_tasks
from dtc.extremes.model.posterior import Problem, posterior_task
from dtc.extremes.model.spatial_checks import residual_dependence, variogram
from dtc.extremes.model.station_fits import as_dataset, fit_each_station
from dtc.extremes.preparation import prepare
from dtc.extremes.settings import MOST_DENSE_STATIONS, Settings, settings_from
from dtc.io.cf.durations import Durations, duration_name, parse_durations
from dtc.io.gauges.reader import GaugeInput, open_gauges
from dtc.io.provenance import inputs_of, public_call, settings_of, stamp
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import InputError, counted, note, warn

KIND = "extremes_fit"
_MOST_DENSE = 3000
_SLOW_STATIONS = 400
_SHORT_RECORD_YEARS = 20


def build_problem(records: Records, settings: Settings) -> Problem:
    """The model of these records, with its threshold and its kind of field settled."""
    if settings.sparse is None:
        settings = replace(settings, sparse=settings.spatial and len(records.stations) > MOST_DENSE_STATIONS)
    if settings.spatial and not settings.sparse and len(records.stations) > _MOST_DENSE:
        raise InputError(
            f"{len(records.stations):,} stations are more than the {_MOST_DENSE:,} that a dense fit can take, as its "
            "cost grows with their cube. Leave out --no-sparse."
        )
    peaks, settings = settled_peaks(records, settings)
    return Problem.of(peaks, SpatialDesign.of(records.stations, settings, peaks.surface))


def convergence_limits(sparse: bool | None) -> Limits:
    return SPARSE_LIMITS if sparse else STRICT_LIMITS


def unpack(fit: xr.DataTree) -> tuple[xr.Dataset, Peaks, SpatialDesign]:
    """A fit's posterior, and the data and structure that it belongs to."""
    peaks = Peaks.from_fit(fit)
    return (
        fit["posterior"].to_dataset(),
        peaks,
        SpatialDesign.of(peaks.stations, Settings(**settings_of(fit)), peaks.surface),
    )


def hours_of(fit: xr.DataTree) -> tuple[float, ...]:
    return tuple(np.atleast_1d(fit.attrs.get("durations", 24.0)).astype(float).tolist())


@public_call(keywords_of(Settings), durations=parsed_by(parse_durations))
def fit(
    gauges: GaugeInput,
    settings: Settings | None = None,
    *,
    stations: xr.Dataset | PathLike | None = None,
    durations: Durations | None = None,
    trend: trends.TrendInput | None = None,
    **changes: Any,
) -> xr.DataTree:
    """Sample the posterior of the hierarchical models for the size and the rate of peaks over a threshold.

    `gauges` is what `dtc.open_gauges` takes or returns. Keywords change `settings`. The draws are in the
    group `posterior`; `convergence` says whether to trust them, and a `DtcWarning` says if not.

    `durations`, such as "1d,2d,5d" or "1h,6h,1d", are fitted together; by default, the fixed day. `trend` is "year",
    or a table or series of a yearly quantity such as global temperature, on which the scale and rate then depend.
    """
    settings, hours = (
        settings_from(settings, changes).resolved(),
        None if durations is None else parse_durations(durations),
    )
    covariate, sources = (None, []) if trend is None else trends.open_trend(trend)
    gauges = daily = open_gauges(gauges, stations=stations, daily=hours is None)
    if hours:
        windows = Windows.of(gauges, hours, settings)
        daily, settings = peak_series(gauges, windows), replace(settings, months=windows.season.months)
    records, settings = prepare(daily, settings, settings.threshold)
    problem, groups = build_problem(records, settings), {}
    if trend is not None:
        steady, groups[trends.GROUP] = trends.with_trend(problem.peaks, records, covariate)
        problem = problem._replace(peaks=steady)
    peaks, settled, n_stations = problem.peaks, problem.structure.settings, len(records.stations)
    explain_threshold(settled, records.coarse_step, settings)
    short_record = _short_record(records)
    del records  # of a continent, as large as all that follows
    is_slow = settled.spatial and n_stations > _SLOW_STATIONS
    remark = (
        ", with sparse fields." if settled.sparse else ". So many stations take minutes to hours." if is_slow else "."
    )
    where = f"above {peaks.threshold_in_words} at {counted(n_stations, 'station')}"
    several = hours if hours and len(hours) > 1 else None
    longer, more_chains = (
        group_tasks(problem, annual_maxima(gauges, windows, peaks.stations.index), several) if several else ({}, [])
    )
    what = f" of {duration_name(hours[0])}" if hours else ""
    note(f"Fitting {counted(len(peaks.events), 'peak')}{what} {where}{remark}")

    posterior, chains = posterior_task(problem)
    shares = {name: group for name, group in longer.items() if name.endswith("share")}
    station_fits = fit_each_station(peaks)
    tasks = {
        "posterior": posterior,
        "convergence": task(_convergence, posterior, shares),
        "variogram": task(variogram, shared(problem), shared(station_fits), posterior),
        "dependence": task(residual_dependence, shared(peaks), settings.seed),
    } | longer
    groups |= zip(tasks, compute(list(tasks.values()), "Sampling", watch=chains + more_chains), strict=True)
    groups |= peaks.to_groups() | {"station_fits": as_dataset(station_fits)}

    for message in filter(
        None, [short_record, convergence_problem(groups["convergence"], convergence_limits(settled.sparse))]
    ):
        warn(message)
    tree = xr.DataTree.from_dict({name: group for name, group in groups.items() if group is not None})
    tree.attrs = {"threshold": peaks.threshold, "days_per_year": peaks.days_per_year}
    if hours:
        tree.attrs |= {"durations": list(hours), "step_hours": windows.step_minutes / 60}
    return stamp(tree, KIND, settings=settled.as_dict(), seed=settings.seed, inputs=inputs_of(gauges) + sources)


def _convergence(posterior: xr.Dataset, shares: dict[str, xr.Dataset]) -> xr.Dataset:
    for name, group in shares.items():
        own = group.rename({key: str(key).replace("share", name) for key in group.variables})
        posterior = posterior.merge(own, compat="override", join="exact")
    return convergence_table(posterior)


def _short_record(records: Records) -> str | None:
    years = records.n_days.max().sum() / records.days_per_year
    if years >= _SHORT_RECORD_YEARS * 0.9:
        return None
    return f"The records cover only {years:.1f} years. Levels for long periods rest more on the model than on data."
