"""Each kind of input in a few lines, for the command line and `dtc.summary`.

Inputs are lazy and may be huge, so only their coordinates are read.
"""

from collections.abc import Callable
from typing import Any

import xarray as xr

from dtc.io.cf.accumulation import DAY, stamps_of, step_of
from dtc.io.cf.calendars import UNDATED, date_numbers, format_date, has_dates
from dtc.messages import counted, listed, sizes_in_words


def first_and_last(data: xr.Dataset) -> list[str]:
    """Return the first and the last date, or nothing if the data have no axis of dates."""
    if not data.sizes.get("time") or UNDATED in data.time.attrs or not has_dates(data.time):
        return []
    return [format_date(date) for date in date_numbers(data.time[[0, -1]])]


def track_span(tracks: xr.Dataset) -> tuple[int, str, str]:
    """Return the number of fixes, and the times of the first and the last."""
    times = tracks.time.values[tracks.time.notnull().values]
    return len(times), str(times.min())[:16], str(times.max())[:16]


def count_placed(data: xr.Dataset) -> int:
    """Count the stations that have coordinates."""
    return int((data.lon + data.lat).count()) if {"lon", "lat"} <= set(data.coords) else 0


def _period(data: xr.Dataset) -> str:
    dates = first_and_last(data)
    return f" from {' to '.join(dates)}" if dates else ""


def _stations(data: xr.Dataset, what: str, remark: str = "") -> list[str]:
    lines = [f"{what} at {counted(data.station.size, 'station')}{_period(data)}{remark}."]
    if unplaced := data.station.size - count_placed(data):
        lines.append(f"Stations without coordinates: {unplaced:,}.")
    return lines


def _gauges(gauges: xr.Dataset) -> list[str]:
    step = step_of(gauges.time) if "time" in gauges.dims else DAY
    steps = "daily totals" if step == DAY else f"{step}-minute totals, each stamped at its {stamps_of(gauges.time)}"
    return _stations(gauges, "Rain", f", as {steps}")


def _grid(grid: xr.Dataset) -> list[str]:
    return [f"{listed(grid.data_vars) or 'A grid'} on {sizes_in_words(grid.sizes)}{_period(grid)}."]


def _tracks(tracks: xr.Dataset) -> list[str]:
    fixes, first, last = track_span(tracks)
    return [f"{counted(tracks.storm.size, 'storm')}, {counted(fixes, 'position')} from {first} to {last}."]


SUMMARIES: dict[str, Callable[[Any], list[str]]] = {
    "gauges": _gauges,
    "grid": _grid,
    "tracks": _tracks,
    "points": lambda points: [f"{counted(points.station.size, 'point')}, with {listed(points.variables, 20)}."],
    "readings": lambda readings: _stations(readings, "Readings"),
}
