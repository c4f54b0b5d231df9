"""Each gauge's nearest neighbours, and their rain on its wettest days."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from dtc.cluster.tasks import compute, shared, task, unnamed
from dtc.io.cf.rain_units import screen
from dtc.io.gauges.reader import station_blocks
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats, Ints
from dtc.screening.findings import DROP, Finding, quantile_along
from dtc.screening.survey import Survey
from dtc.screening.timeline import Timeline

USED = 8  # of the nearest that have a value
REACH_KM = 300.0
_SOUGHT = 16
_GAUGES_AT_ONCE = 256


def points_of(gauges: xr.Dataset, survey: Survey) -> Floats:
    """Return the gauges' Cartesian coordinates in km, which are NaN where they are unknown."""
    if "lon" not in gauges.coords or "lat" not in gauges.coords:
        return np.full((len(survey.names), 3), np.nan)
    return cartesian_km(gauges.lon.values, gauges.lat.values)[survey.rows]


@dataclass(frozen=True)
class Neighbours:
    """Arrays (gauge, rank), nearest first. Where there is no neighbour, `km` is infinite."""

    gauge: Ints
    km: Floats

    @classmethod
    def of(cls, points: Floats, survey: Survey, twins: Collection[tuple[int, int]]) -> Self:
        """A gauge's duplicate is no neighbour: it would vouch for every error that they share."""
        gauge, km = np.zeros((len(points), _SOUGHT + 1), int), np.full((len(points), _SOUGHT + 1), np.inf)
        if len(placed := np.flatnonzero(np.isfinite(points[:, 0]) & (survey.years > 0))):
            km[placed], found = KDTree(points[placed]).query(points[placed], _SOUGHT + 1, distance_upper_bound=REACH_KM)
            gauge[placed] = placed[np.minimum(found, len(placed) - 1)]
        km[gauge == np.arange(len(points))[:, None]] = np.inf
        for one, other in twins:
            km[one, gauge[one] == other], km[other, gauge[other] == one] = np.inf, np.inf
        order = np.argsort(km, axis=1, kind="stable")[:, :_SOUGHT]
        return cls(np.take_along_axis(gauge, order, 1), np.take_along_axis(km, order, 1))

    def of_each(self, values: Floats, gauges: slice = slice(None)) -> Floats:
        """Return the values (gauge, ...) of the nearest neighbours, as (gauge, rank, ...)."""
        found = values[self.gauge[gauges, :USED]]
        found[np.isinf(self.km[gauges, :USED])] = np.nan
        return found

    def median(self, values: Floats, least: int = 1) -> Floats:
        """Return the neighbours' median of values (gauge, ...), where `least` of them have one."""
        parts = []
        for first in range(0, len(values), _GAUGES_AT_ONCE):
            found = self.of_each(values, slice(first, first + _GAUGES_AT_ONCE))
            parts.append(np.where(np.isfinite(found).sum(1) >= least, quantile_along(found, 0.5, 1), np.nan))
        return np.concatenate(parts)


class NearbyRain(NamedTuple):
    """Arrays (event, rank) of the nearest neighbours that have a value; NaN where there are fewer than `USED`."""

    gauge: Ints
    km: Floats
    most: Floats  # the largest step from the day before to the day after, since gauges are read at different hours
    gap_share: Floats  # of their rain from the start of the event's gap to the day after it, the part within the gap


class _Request(NamedTuple):
    rows: Ints  # of a block
    days: Ints
    gap_days: Ints


def nearby_rain(
    gauges: xr.Dataset, survey: Survey, neighbours: Neighbours, events: pd.DataFrame, findings: Sequence[Finding]
) -> NearbyRain:
    """Look up the neighbours' rain at these peaks, in one pass. What `findings` drop counts as missing."""
    timeline, edges = survey.timeline, np.cumsum([0, *gauges.precip.chunksizes["station"]])
    starts = np.searchsorted(events.gauge.to_numpy(), np.arange(len(survey.names) + 1))
    days = timeline.day_of(events.step.to_numpy()).astype(np.int32)
    gap_days = (events.gap.to_numpy() // timeline.steps_a_day).astype(np.int8)
    rows = survey.rows[neighbours.gauge]
    block_of = np.where(np.isfinite(neighbours.km), np.searchsorted(edges, rows, side="right") - 1, -1)
    dropped = np.array([(survey.rows[one.gauge], one.first, one.last) for one in findings if one.action == DROP], int)
    dropped, in_graph = dropped.reshape(-1, 3), shared(timeline)

    tasks, places = [], []
    for index, block in enumerate(station_blocks(gauges)):
        askers = np.flatnonzero((block_of == index).any(1) & (np.diff(starts) > 0))
        wanted = [(slice(*starts[one : one + 2]), np.flatnonzero(block_of[one] == index)) for one in askers]
        requests = [
            _Request(rows[one, ranks] - edges[index], days[own], gap_days[own])
            for one, (own, ranks) in zip(askers, wanted, strict=True)
        ]
        spans = dropped[(dropped[:, 0] >= edges[index]) & (dropped[:, 0] < edges[index + 1])] - [edges[index], 0, 0]
        if requests:
            tasks.append(task(_look_up, block, in_graph, unnamed(requests), spans))
            places.append(wanted)
    found = np.full((2, len(events), _SOUGHT), np.nan, np.float32)
    for wanted, answers in zip(places, compute(tasks, "Comparing neighbours"), strict=True):
        for (own, ranks), answer in zip(wanted, answers, strict=True):
            found[:, own, ranks] = answer

    asker = events.gauge.to_numpy()[:, None]
    # A neighbour with too short a record to show its climate cannot say what is heavy there.
    has_value = np.isfinite(found[0]) & np.isfinite(survey.typical)[neighbours.gauge][asker[:, 0]]
    order = np.argsort(~has_value, axis=1, kind="stable")[:, :USED]
    has_value = np.take_along_axis(has_value, order, 1)
    most, gap_share = (np.where(has_value, np.take_along_axis(one, order, 1), np.nan) for one in found)
    km = np.where(has_value, neighbours.km.astype(np.float32)[asker, order], np.nan)
    return NearbyRain(neighbours.gauge.astype(np.int32)[asker, order], km, most, gap_share)


def _look_up(block: Floats, timeline: Timeline, requests: list[_Request], dropped: Ints) -> list[Floats]:
    amounts = screen(block, timeline.step)[0].astype(np.float32)
    for row, first, last in dropped:
        amounts[row, first : last + 1] = np.nan
    days, starts = np.unique(timeline.day_of(slice(None)), return_index=True)
    daily = np.full((len(amounts), days[-1] + 3), np.nan, np.float32)  # with a day to spare at each end
    daily[:, days + 1] = amounts if timeline.steps_a_day == 1 else np.fmax.reduceat(amounts, starts, axis=1)
    so_far = np.pad(np.cumsum(np.nan_to_num(daily), axis=1), [(0, 0), (1, 0)])

    def answer(request: _Request) -> Floats:
        rows, today = request.rows[None, :], request.days[:, None] + 1
        most = np.fmax(np.fmax(daily[rows, today - 1], daily[rows, today]), daily[rows, today + 1])
        # The missing day may have been the wet one, so a neighbour without it cannot speak against an amount.
        most[np.isnan(daily[rows, today]) & ~(most > 0)] = np.nan
        before = so_far[rows, today - request.gap_days[:, None]]
        return np.array([most, (so_far[rows, today] - before) / np.maximum(so_far[rows, today + 2] - before, 1.0)])

    return [answer(request) for request in requests]
