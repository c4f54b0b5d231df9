"""Fit the regional model, and lay it out as a stored fit."""

from dataclasses import replace
from typing import Any

import xarray as xr

from dtc.cluster.chains import LEAST_ESS, R_HAT_LIMIT, convergence_problem, convergence_table
from dtc.cluster.tasks import compute, shared, task
from dtc.extremes.inference import Problem, posterior_task
from dtc.extremes.peaks import Peaks
from dtc.extremes.preparation import prepare
from dtc.extremes.records import Records
from dtc.extremes.settings import MOST_DENSE_STATIONS, Settings, settings_from
from dtc.extremes.spatial_checks import residual_dependence, variogram
from dtc.extremes.station_fits import as_dataset, fit_each_station
from dtc.extremes.structure import Structure
from dtc.extremes.threshold_choice import explain_threshold, settled_peaks
from dtc.io.gauges import GaugeInput, open_gauges
from dtc.io.locations import PathLike
from dtc.io.provenance import inputs_of, keeps_warnings, settings_of, stamp
from dtc.messages import InputError, counted, note, warn

KIND = "extremes_fit"
_MOST_DENSE = 3000
_SLOW_STATIONS = 400
_SHORT_RECORD_YEARS = 20


def pose(records: Records, settings: Settings) -> Problem:
    """The model of these records, with its threshold and its kind of field settled."""
    if settings.sparse is None:
        settings = replace(settings, sparse=settings.spatial and len(records.stations) > MOST_DENSE_STATIONS)
    if settings.spatial and not settings.sparse and len(records.stations) > _MOST_DENSE:
        raise InputError(
            f"{len(records.stations):,} stations are more than the {_MOST_DENSE:,} that a dense fit can take, as its "
            "cost grows with their cube. Leave out --no-sparse."
        )
    peaks, settings = settled_peaks(records, settings)
    return Problem.of(peaks, Structure.of(records.stations, settings, peaks.surface))


def convergence_limits(sparse: bool | None) -> tuple[float, int]:
    """Of R-hat and effective draws. Of a sparse fit's many quantities, some would fail the usual by chance."""
    return (1.05, 100) if sparse else (R_HAT_LIMIT, LEAST_ESS)


def unpack(fit: xr.DataTree) -> tuple[xr.Dataset, Peaks, Structure]:
    """A fit's posterior, and the data and structure that it belongs to."""
    peaks = Peaks.from_fit(fit)
    return (
        fit["posterior"].to_dataset(),
        peaks,
        Structure.of(peaks.stations, Settings(**settings_of(fit)), peaks.surface),
    )


@keeps_warnings
def fit(
    gauges: GaugeInput,
    settings: Settings | None = None,
    *,
    stations: xr.Dataset | PathLike | None = None,
    **changes: Any,
) -> xr.DataTree:
    """Sample the posterior of the hierarchical models for the size and the rate of peaks over a threshold.

    `gauges` is what `dtc.open_gauges` takes or returns. Keywords change `settings`. The draws are in the
    group `posterior`; `convergence` says whether to trust them, and a `DtcWarning` says if not.
    """
    settings, gauges = settings_from(settings, changes).resolved(), open_gauges(gauges, stations=stations, daily=True)
    records, settings = prepare(gauges, settings, settings.threshold)
    problem = pose(records, settings)
    peaks, settled, n_stations = problem.peaks, problem.structure.settings, len(records.stations)
    explain_threshold(settled, records.coarse_step, settings)
    short_record = _short_record(records)
    del records  # of a continent, as large as all that follows
    is_slow = settled.spatial and n_stations > _SLOW_STATIONS
    remark = (
        ", with sparse fields." if settled.sparse else ". So many stations take minutes to hours." if is_slow else "."
    )
    where = f"above {peaks.threshold_in_words} at {counted(n_stations, 'station')}"
    note(f"Fitting {counted(len(peaks.events), 'peak')} {where}{remark}")

    posterior, chains = posterior_task(problem)
    station_fits = fit_each_station(peaks)
    tasks = {
        "posterior": posterior,
        "convergence": task(convergence_table, posterior),
        "variogram": task(variogram, shared(problem), shared(station_fits), posterior),
        "dependence": task(residual_dependence, shared(peaks), settings.seed),
    }
    groups = dict(zip(tasks, compute(list(tasks.values()), "Sampling", watch=chains), strict=True))
    groups |= peaks.to_groups() | {"station_fits": as_dataset(station_fits)}

    for message in filter(
        None, [short_record, convergence_problem(groups["convergence"], *convergence_limits(settled.sparse))]
    ):
        warn(message)
    tree = xr.DataTree.from_dict({name: group for name, group in groups.items() if group is not None})
    tree.attrs = {"threshold": peaks.threshold, "days_per_year": peaks.days_per_year}
    return stamp(tree, KIND, settings=settled.as_dict(), seed=settings.seed, inputs=inputs_of(gauges))


def _short_record(records: Records) -> str | None:
    years = records.n_days.max().sum() / records.days_per_year
    if years >= _SHORT_RECORD_YEARS * 0.9:
        return None
    return f"The records cover only {years:.1f} years. Levels for long periods rest more on the model than on data."
