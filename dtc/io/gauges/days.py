"""The gauge's day: the hour at which it ends, its time zone, and the sum of shorter steps to such days."""

import datetime
import functools
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dtc.cluster.tasks import compute, task
from dtc.io.cf.accumulation import DAY, STAMPS, stamps_of, step_days, step_of
from dtc.io.cf.calendars import as_slice, date_numbers, minute_numbers, period_positions
from dtc.io.cf.intervals import Lost
from dtc.messages import InputError, counted, note, warn
from dtc.numerics.sphere import longitude_near
from dtc.numerics.typing import Bools, Floats, Ints

DAY_ENDS, UTC_OFFSET = "day_ends_h", "utc_offset_h"  # coordinates along `station`, NaN where they are not known
DAY_ATTRS = {
    DAY_ENDS: {"long_name": "end of the gauge's day, in hours after the midnight that starts its date"},
    UTC_OFFSET: {"long_name": "hours by which the gauge's clock is ahead of UTC"},
}
TOTALS = "totals"  # in the encoding of sub-daily gauges: a table of station, start, end and amount
_WORRYING_SHARE = 0.05
Gauges = TypeVar("Gauges", xr.Dataset, xr.DataArray)


def with_hours(gauges: Gauges, name: str, hours: Any) -> Gauges:
    """Set `DAY_ENDS` or `UTC_OFFSET` wherever `hours`, one number or one for each gauge, is not None or NaN."""
    given = np.broadcast_to(np.array(hours, float), gauges.station.shape)
    if np.isnan(given).all():
        return gauges
    values = np.where(np.isnan(given), hours_of(gauges, name), given)
    return gauges.assign_coords({name: ("station", values, DAY_ATTRS[name])})


def hours_of(gauges: xr.Dataset | xr.DataArray, name: str) -> Floats:
    if name not in gauges.coords:
        return np.full(gauges.sizes["station"], np.nan)
    least, most = (0, 48) if name == DAY_ENDS else (-14, 14)
    values = gauges[name].values
    if values.dtype.kind not in "fiu" and any(values):
        raise InputError(f"The stations' column {name} holds text. Give hours as numbers, from {least} to {most}.")
    hours = values.astype(float) if values.dtype.kind in "fiu" else np.full(len(values), np.nan)
    if (wrong := (hours < least) | (hours > most)).any():
        station = gauges.station.values[wrong][0]
        raise InputError(f"The {name} of {station} is {hours[wrong][0]:g}. Give hours from {least} to {most}.")
    return hours


def utc_day_ends(gauges: xr.Dataset | xr.DataArray, zone: float | None = None) -> Floats:
    """Return the end of each gauge's day in hours after 00:00 UTC on its date, or NaN if that is not known.

    A gauge whose day has an end but no zone is in `zone` or, if that is None, in the zone of its longitude.
    """
    ends, offsets = hours_of(gauges, DAY_ENDS), hours_of(gauges, UTC_OFFSET)
    if step_of(gauges.time) < DAY:
        ends = np.where(np.isnan(ends) & np.isnan(offsets), np.nan, 24.0)  # steps count for their calendar date
    unzoned = np.isfinite(ends) & np.isnan(offsets)
    if unzoned.any() and zone is None:
        note(f"The time zone of {counted(int(unzoned.sum()), 'gauge')} is taken from the longitude. --zone sets it.")
    assumed = np.round(longitude_near(gauges.lon.values.astype(float)) / 15) if zone is None else zone
    return ends - np.where(unzoned, assumed, offsets)


def clock_time(hours: float) -> str:
    """Write the end of a day, in hours after the start of its date, as a time and the day on which that lies."""
    days, minutes = divmod(round(60 * hours) - 1, DAY)
    day = {-1: "the day before", 0: "its date", 1: "the next day"}.get(days, f"{days:+d} days")
    return f"{(minutes + 1) // 60:02d}:{(minutes + 1) % 60:02d} on {day}"


def redated(rain: xr.DataArray, ends: Floats, wanted: float) -> xr.DataArray:
    """Move each gauge's daily amounts by whole days, to the days ending at `wanted` that hold most of their hours.

    `ends` and `wanted` are as `utc_day_ends` returns them.
    """
    late = np.nan_to_num(ends - wanted) / 24
    shifts = (np.sign(late) * np.ceil(np.abs(late) - 0.5)).astype(int)
    if not shifts.any():
        return rain
    note(
        f"Moved the readings of {counted(int((shifts != 0).sum()), 'gauge')} to the date on which most of their "
        f"hours lie, in days that end at {clock_time(wanted)}, in UTC."
    )
    index, moves = rain.indexes["time"], np.unique(shifts).tolist()
    moved = [index + datetime.timedelta(days=shift) for shift in moves]
    time = functools.reduce(pd.Index.union, moved)
    layers = [rain.assign_coords(time=own).reindex(time=time) for own in moved]
    result = layers[0]
    for shift, layer in zip(moves[1:], layers[1:], strict=True):
        result = result.where(xr.DataArray(shifts != shift, dims="station"), layer)
    return with_hours(result.assign_attrs(rain.attrs), DAY_ENDS, hours_of(rain, DAY_ENDS) - 24 * shifts)


def _on_their_dates(time: xr.DataArray, ends: float) -> xr.DataArray:
    """Return a moment for each step that lies on the date of the gauge's day that holds it."""
    ahead = (STAMPS[stamps_of(time)] - 0.5) * step_of(time) - 60 * (ends - 24)
    return xr.DataArray(time.to_index() + datetime.timedelta(minutes=ahead), dims="time")


def steps_of_days(gauges: xr.Dataset, ends: float, start: object, end: object) -> xr.Dataset:
    """Select the sub-daily steps of the days from `start` to `end`."""
    if start is None and end is None:
        return gauges
    inside = period_positions(date_numbers(_on_their_dates(gauges.time, ends)), start, end)
    return gauges.isel(time=as_slice(np.flatnonzero(inside)))


def summed_to_days(precip: xr.DataArray, ends: float, totals: pd.DataFrame | None = None) -> xr.DataArray:
    """Sum `precip(station, time)`, which has one chunk in time, to days, and say how much rain that leaves out.

    A day that lacks a step is missing, unless one of the `totals` over several steps fills the gap.
    """
    step, days = step_of(precip.time), step_days(precip.time, ends - 24)
    _, starts, counts = np.unique(days, return_index=True, return_counts=True)
    if not (complete := counts == DAY // step).any():
        raise InputError(f"No day has all of its {counted(DAY // step, 'step')}. Check --day-starts and --stamps.")
    inner = slice(complete.argmax(), len(complete) - complete[::-1].argmax())
    note(
        f"Summed steps of {step} minutes, each stamped at its {stamps_of(precip.time)}, to days that each end at "
        f"{clock_time(ends)}. A day that lacks a step is missing."
    )
    fills, rows = _within_days(precip, days, totals), np.cumsum([0, *precip.data.chunks[0]])
    blocks = []
    for block, top, bottom in zip(precip.data.to_delayed().ravel(), rows, rows[1:], strict=False):
        own = fills[(fills[:, 0] >= top) & (fills[:, 0] < bottom)] - [top, 0, 0, 0]
        blocks.append(task(_day_sums, block, starts, complete, own))
    _report(compute([task(_losses, block) for block in blocks], "Summing to days"), len(fills))
    time = _on_their_dates(precip.time[starts[inner]], ends).to_index().floor("D")
    parts = [
        da.from_delayed(task(_complete_days, block, inner), (height, len(time)), float)
        for block, height in zip(blocks, precip.data.chunks[0], strict=True)
    ]
    daily = xr.DataArray(da.concatenate(parts), precip.drop_vars("time").coords, precip.dims, attrs=precip.attrs)
    return daily.assign_coords(time=np.asarray(time))


def _within_days(precip: xr.DataArray, days: Ints, totals: pd.DataFrame | None) -> Floats:
    """Return the row, the first and the last step, and the amount of each total that one day holds whole."""
    if totals is None or totals.empty:
        return np.empty((0, 4))
    step = 60 * step_of(precip.time)
    ends = pd.Index(60 * minute_numbers(precip.time) + round(STAMPS[stamps_of(precip.time)] * step))
    first, last = ends.get_indexer(totals["start"] + step), ends.get_indexer(totals["end"])
    row = precip.indexes["station"].get_indexer(totals["station"])
    is_held = (row >= 0) & (first >= 0) & (last >= 0) & (days[first] == days[last])
    return np.column_stack([row, first, last, totals["amount"]])[is_held]


def _day_sums(block: Floats, starts: Ints, complete: Bools, fills: Floats) -> tuple[Floats, Floats]:
    """Return the sums of the complete days, and the rain that was observed on each of the other days, if any."""
    block = block.copy() if len(fills) else block
    for row, first, last, amount in fills:
        steps = block[int(row), int(first) : int(last) + 1]
        if np.isnan(steps).all():
            steps[:], steps[-1] = 0.0, amount
    sums = np.where(complete, np.add.reduceat(block, starts, axis=1).round(4), np.nan)
    is_partial = np.isnan(sums) & np.logical_or.reduceat(np.isfinite(block), starts, axis=1)
    return sums, np.where(is_partial, np.add.reduceat(np.fmax(block, 0.0), starts, axis=1), np.nan)


def _complete_days(summed: tuple[Floats, Floats], inner: slice) -> Floats:
    return summed[0][:, inner]


def _losses(summed: tuple[Floats, Floats]) -> tuple[int, Lost, float, bool]:
    """Return the partly observed days, their rain, the rain kept, and whether a gauge lost its wettest day."""
    kept, partial = (np.fmax(one, 0.0) for one in summed)
    lost_record = bool((partial.max(1) > kept.max(1)).any())
    return int(np.isfinite(summed[1]).sum()), Lost.of(partial), float(kept.sum()), lost_record


def _report(blocks: list[tuple[int, Lost, float, bool]], totals: int) -> None:
    days, losses, kept, lost_records = zip(*blocks, strict=True)
    lost = functools.reduce(Lost.plus, losses)
    if totals:
        note(f"Counted {counted(totals, 'total')} over several steps in the days that hold them whole.")
    if sum(days):
        say = warn if any(lost_records) or lost.mm > _WORRYING_SHARE * sum(kept) else note
        say(
            f"Left out {counted(sum(days), 'partly observed day')}, with {lost.mm:,.1f} mm of rain in all and up to "
            f"{lost.largest:,.1f} mm in a day. The complete days have {sum(kept):,.1f} mm."
        )
