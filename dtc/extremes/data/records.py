"""Reduce daily series, chunk by chunk, to their wet tail and a few figures for each year."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.tasks import compute, shared, task
from dtc.extremes.data.covariates import on_earth
from dtc.extremes.data.threshold_surface import WET_MM, Surface, own_levels
from dtc.extremes.settings import MOST_DENSE_STATIONS, Settings
from dtc.io.cf import calendars
from dtc.io.cf.accumulation import DAY
from dtc.io.cf.rain_units import Screened, report_screened, screen
from dtc.io.gauges.reader import station_blocks
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.extremes import rounding
from dtc.numerics.typing import Floats, Ints

COMPLETE_SHARE = 0.9  # the fraction of a season's days that an annual maximum needs
MOST_DAYS_CHOSEN = 6.0  # the most days a year that exceed a threshold which dtc chooses
TOTALS = "holds_totals"  # marks gauges whose season is settled, and whose amounts may be of several days
_BIN_EDGES = np.r_[0.0, np.geomspace(WET_MM, 2000.0, 400)]


@dataclass(frozen=True)
class Season:
    """The chosen days of the time axis. A year is named by the one in which its season starts."""

    months: tuple[int, ...]
    days_per_year: float
    years: Ints
    columns: Ints
    day: Ints
    year: Ints  # index into `years`
    holds_totals: bool = False


@dataclass(frozen=True)
class Records:
    """Every day above each station's `floor`, and the days observed, maximum and recording step of each year."""

    floor: Floats  # (station)
    days_per_year: float
    stations: pd.DataFrame  # the station table
    grain: Floats  # (station): the step of its stored numbers
    n_wet: Ints  # (station)
    n_days: pd.DataFrame  # (station, year)
    annual_maximum: pd.DataFrame  # NaN for an incomplete year
    step: pd.DataFrame  # of recording, in mm
    tail: pd.DataFrame  # station (a row number), day, year (a column number), amount, step; by station and day
    own_levels: Floats | None = None  # if the threshold is to vary by place

    def take(self, rows: Ints) -> Self:
        return replace(self, **take_stations(self, rows, "tail"))

    def surface(self, days: float) -> Surface:
        assert self.own_levels is not None
        return Surface.of(on_earth(self.stations), self.own_levels, days)

    @property
    def station_years(self) -> float:
        return float(self.n_days.to_numpy().sum() / self.days_per_year)

    @property
    def coarse_step(self) -> float:
        """The coarsest recording step that, with any coarser ones, covers a tenth of all days."""
        steps, days = self.step.to_numpy(), self.n_days.to_numpy()
        return float(max(step for step in np.unique(steps) if days[steps >= step].sum() >= 0.1 * days.sum()))


def _by_station(data: Any, events: str) -> dict[str, Any]:
    return {name: values for name, values in vars(data).items() if name != events and np.ndim(values)}


def take_stations(data: Any, rows: Ints, events: str) -> dict[str, Any]:
    """Return the array fields of `Records` or `Peaks` for these stations. All but `events` have a row a station."""
    position, table = np.full(len(data.stations), -1), getattr(data, events)
    position[rows] = np.arange(len(rows))
    table = table.assign(station=position[table.station.to_numpy()])
    kept = {name: values.take(rows, axis=0) for name, values in _by_station(data, events).items()}
    return kept | {events: table[table.station >= 0].sort_values("station", kind="stable", ignore_index=True)}


class _Survey(NamedTuple):
    histogram: Ints  # (month, bin of amount)
    screened: Screened
    never_dry: np.ndarray
    never_wet: np.ndarray
    n_observed: int  # of the stations


def record_tasks(
    gauges: xr.Dataset, settings: Settings, lowest: float | None, may_vary: bool = False
) -> tuple[list[Delayed], Season]:
    """Return one task of `Records` for each chunk of stations. The records serve any threshold from `lowest` up.

    A first pass finds the season and, if `lowest` is None, how much of the tail a threshold search needs. With
    `may_vary`, a large network with no threshold set gets records for a threshold that varies by place.
    """
    blocks, surveys = station_blocks(gauges), _surveys(gauges, DAY)
    histogram = np.sum([survey.histogram for survey in surveys], axis=0)
    season = replace(_season(gauges.time, settings, histogram.sum(1)), holds_totals=TOTALS in gauges.attrs)
    table, in_graph = gauges.drop_dims("time").reset_coords().to_dataframe(), shared(season)
    is_large = sum(survey.n_observed for survey in surveys) > MOST_DENSE_STATIONS
    own, is_free = None, may_vary and settings.threshold is None and {"lon", "lat"} <= set(table)
    if settings.threshold_days or (is_large and is_free):
        own = np.vstack(compute([task(_own_levels, block, in_graph) for block in blocks], "Finding local thresholds"))
        floor = np.minimum(_under_surface(table, own, settings), np.inf if lowest is None else lowest)
    else:
        if lowest is None:
            lowest = _lowest_useful(histogram[np.subtract(season.months, 1)].sum(0), season.days_per_year)
        floor = np.full(len(table), max(lowest - max(rounding.STEPS_MM) / 2, 0.0))  # room to move to mid-interval

    chunks = [slice(*edges) for edges in pairwise(np.cumsum([0, *gauges.precip.chunksizes["station"]]))]
    return [
        task(_records, block, shared(table.iloc[rows]), in_graph, floor[rows], None if own is None else own[rows])
        for block, rows in zip(blocks, chunks, strict=True)
    ], season


def season_of(gauges: xr.Dataset, settings: Settings, step_minutes: int) -> Season:
    """Find the season of records with any time step, whose times have been replaced by their dates."""
    histograms = [survey.histogram for survey in _surveys(gauges, step_minutes)]
    return _season(gauges.time, settings, np.sum(histograms, axis=(0, 2)))


def _surveys(gauges: xr.Dataset, step_minutes: int) -> list[_Survey]:
    month, are_totals = shared(gauges.time.dt.month.values), TOTALS in gauges.attrs
    tasks = [task(_survey, block, month, step_minutes, are_totals) for block in station_blocks(gauges)]
    surveys = compute(tasks, "Reading gauges")
    if not are_totals:
        report_screened([survey.screened for survey in surveys])
        _warn_of_odd_gauges(gauges.station.values, surveys)
    return surveys


def _in_season(block: Floats, season: Season) -> Floats:
    return screen(block[:, season.columns], running=season.holds_totals)[0]


def _own_levels(block: Floats, season: Season) -> Floats:
    return own_levels(_in_season(block, season), season.days_per_year)


def _under_surface(table: pd.DataFrame, own: Floats, settings: Settings) -> Floats:
    """Return a floor well under the threshold surface, which may sink when stations are held out."""
    if not {"lon", "lat"} <= set(table):
        raise InputError("--threshold-days needs coordinates. Give --stations a table with station, lon and lat.")
    points, by_name = on_earth(table), table.index.argsort()
    return 0.7 * Surface.of(points[by_name], own[by_name], settings.threshold_days or MOST_DAYS_CHOSEN).at(points)


def gather_records(
    gauges: xr.Dataset, settings: Settings, lowest: float | None, may_vary: bool = False
) -> tuple[Records, Season]:
    """Return all stations' records in the order of their names, so that no result depends on the input's order."""
    tasks, season = record_tasks(gauges, settings, lowest, may_vary)
    records = joined(compute(tasks, "Finding exceedances"))
    return records.take(records.stations.index.argsort()), season


def joined(parts: list[Records]) -> Records:
    offsets = np.cumsum([0, *(len(part.stations) for part in parts)])
    tails = [part.tail.assign(station=part.tail.station + at) for part, at in zip(parts, offsets, strict=False)]
    by_station: dict[str, Any] = {}
    for name, first in _by_station(parts[0], "tail").items():
        concatenate = pd.concat if isinstance(first, pd.DataFrame) else np.concatenate
        by_station[name] = concatenate([getattr(part, name) for part in parts])
    return replace(parts[0], **by_station, tail=pd.concat(tails, ignore_index=True))


def _survey(block: Floats, month: Ints, step_minutes: int, are_totals: bool) -> _Survey:
    block, screened = screen(block, step_minutes, are_totals)
    observed = np.isfinite(block)
    bins = np.searchsorted(_BIN_EDGES, block[observed], side="right") - 1
    cells = (np.broadcast_to(month, block.shape)[observed].astype(int) - 1) * len(_BIN_EDGES) + bins
    histogram = np.bincount(cells, minlength=12 * len(_BIN_EDGES)).reshape(12, -1)
    n_days, n_dry = observed.sum(1), (block < 0.1).sum(1)
    never_dry, never_wet = (n_days >= 100) & (n_dry < 0.02 * n_days), (n_days >= 1000) & (n_dry == n_days)
    return _Survey(histogram, screened, never_dry, never_wet, int(np.count_nonzero(n_days)))


def _warn_of_odd_gauges(names: np.ndarray, surveys: list[_Survey]) -> None:
    never_dry = names[np.concatenate([survey.never_dry for survey in surveys])]
    never_wet = names[np.concatenate([survey.never_wet for survey in surveys])]
    if len(never_dry):
        warn(
            f"Almost no dry days at {counted(len(never_dry), 'gauge')} ({listed(never_dry)}). An absent day is "
            "missing, so if dry days were left out, the levels will be far too high: give --unlisted=dry."
        )
    if len(never_wet):
        warn(f"No rain at all at {counted(len(never_wet), 'gauge')} ({listed(never_wet)}). Remove any that are broken.")


def _season(time: xr.DataArray, settings: Settings, days_by_month: Ints) -> Season:
    if settings.months is not None and calendars.UNDATED in time.attrs:
        raise InputError("--months needs dates, and these gauges only count their days; leave it out.")
    asked = np.array(settings.months or range(1, 13))
    counts = days_by_month[asked - 1]
    if not counts.any():
        present = np.flatnonzero(days_by_month) + 1
        if len(present) == 0:
            raise InputError("The gauges hold no amounts at all. Check the input, --start and --end.")
        raise InputError(
            f"The gauges have no data in {calendars.describe_months(asked)}, only in "
            f"{calendars.describe_months(present)}. Change --months."
        )
    # A month that was not observed must not count among the year's chances of an exceedance.
    months = tuple(asked[counts > (0 if settings.months else 0.1 * counts.max())].tolist())
    if len(months) < len(asked):
        (warn if settings.months else note)(
            f"The gauges cover {calendars.describe_months(months)}, so the levels are for that season alone."
        )
    month = time.dt.month.values
    columns = np.flatnonzero(np.isin(month, months))
    start_year = (time.dt.year.values - (month < calendars.first_month(months)))[columns]
    years, year = np.unique(start_year, return_inverse=True)
    days_per_year = float(calendars.month_lengths(time)[np.subtract(months, 1)].sum())
    return Season(months, days_per_year, years, columns, calendars.day_numbers(time)[columns], year)


def _lowest_useful(histogram: Ints, days_per_year: float) -> float:
    """Return an amount under any candidate threshold: one exceeded on 16 days a year, or on half the wet days."""
    most = min(16 * histogram.sum() / days_per_year, histogram[1:].sum() / 2)
    return float(_BIN_EDGES[max(np.argmax(histogram[::-1].cumsum()[::-1] <= most) - 1, 1)])


def _records(block: Floats, stations: pd.DataFrame, season: Season, floor: Floats, own: Floats | None) -> Records:
    amounts = _in_season(block, season)
    year_starts = np.searchsorted(season.year, np.arange(len(season.years)))
    n_days = np.add.reduceat(np.isfinite(amounts), year_starts, axis=1, dtype=np.int64)
    maximum = np.fmax.reduceat(amounts, year_starts, axis=1)
    maximum[n_days < COMPLETE_SHARE * season.days_per_year] = np.nan

    station, column = np.nonzero(amounts > 0)
    wet, year = amounts[station, column], season.year[column]
    edges = np.searchsorted(station, np.arange(len(amounts) + 1))
    found = [rounding.detect(wet[a:b], year[a:b], len(season.years)) for a, b in pairwise(edges)]
    tail = {
        "station": station,
        "day": season.day[column],
        "year": year.astype(np.int16),
        "amount": wet,
        "step": np.concatenate([gauge.by_amount for gauge in found]),
    }

    def by_year(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, stations.index, season.years)

    return Records(
        floor=floor,
        days_per_year=season.days_per_year,
        stations=stations,
        grain=np.array([gauge.grain for gauge in found]),
        n_wet=(amounts >= WET_MM).sum(1),
        n_days=by_year(n_days),
        annual_maximum=by_year(maximum),
        step=by_year(np.array([gauge.by_year for gauge in found])),
        tail=pd.DataFrame({name: values[wet > floor[station]] for name, values in tail.items()}),
        own_levels=own,
    )
