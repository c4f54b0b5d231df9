"""Fit the regional model, and lay it out as a stored fit."""

from dataclasses import replace
from typing import Any

import xarray as xr

from dtc.cluster.chains import convergence_problem, convergence_table
from dtc.cluster.tasks import compute, shared, task
from dtc.extremes.inference import Problem, posterior_task
from dtc.extremes.peaks import Peaks, find_peaks
from dtc.extremes.preparation import prepare
from dtc.extremes.records import Records
from dtc.extremes.settings import Settings, settings_from
from dtc.extremes.spatial_checks import residual_dependence, variogram
from dtc.extremes.station_fits import as_dataset, fit_each_station
from dtc.extremes.structure import Structure
from dtc.extremes.threshold_choice import explain_threshold, settle_threshold
from dtc.io.gauges import GaugeInput, open_gauges
from dtc.io.locations import PathLike
from dtc.io.provenance import inputs_of, keeps_warnings, settings_of, stamp
from dtc.messages import InputError, counted, note, warn

KIND = "extremes_fit"
_MOST_STATIONS = 3000
_SLOW_STATIONS = 400
_SHORT_RECORD_YEARS = 20


def pose(records: Records, settings: Settings) -> Problem:
    """The model of these records, with its threshold settled."""
    if len(records.stations) > _MOST_STATIONS:
        raise InputError(
            f"{len(records.stations):,} stations are more than the {_MOST_STATIONS:,} that one fit can take, as its "
            "cost grows with their cube. Fit regions apart."
        )
    settings = replace(settings, threshold=(threshold := settle_threshold(records, settings)))
    return Problem.of(find_peaks(records, threshold, settings), Structure.of(records.stations, settings))


def unpack(fit: xr.DataTree) -> tuple[xr.Dataset, Peaks, Structure]:
    """A fit's posterior, and the data and structure that it belongs to."""
    peaks = Peaks.from_fit(fit)
    return fit["posterior"].to_dataset(), peaks, Structure.of(peaks.stations, Settings(**settings_of(fit)))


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
    peaks, n_stations = problem.peaks, len(records.stations)
    explain_threshold(peaks.threshold, records.coarse_step, settings)
    note(
        f"Fitting {counted(len(peaks.events), 'peak')} above {peaks.threshold:g} mm at {counted(n_stations, 'station')}"
        + (". So many stations take minutes to hours." if n_stations > _SLOW_STATIONS else ".")
    )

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

    for message in filter(None, [_short_record(records), convergence_problem(groups["convergence"])]):
        warn(message)
    tree = xr.DataTree.from_dict({name: group for name, group in groups.items() if group is not None})
    tree.attrs = {"threshold": peaks.threshold, "days_per_year": peaks.days_per_year}
    used = problem.structure.settings.as_dict()
    return stamp(tree, KIND, settings=used, seed=settings.seed, inputs=inputs_of(gauges))


def _short_record(records: Records) -> str | None:
    years = records.n_days.max().sum() / records.days_per_year
    if years >= _SHORT_RECORD_YEARS * 0.9:
        return None
    return f"The records cover only {years:.1f} years. Levels for long periods rest more on the model than on data."
