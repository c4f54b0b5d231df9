"""Bring the field and the readings to the same times, or to their means over a period."""

import datetime

import numpy as np
import xarray as xr

from dtc.fusion.settings import Settings
from dtc.io.cf.accumulation import STAMPS, stamps_of, step_of
from dtc.io.cf.calendars import date_numbers, describe_months, format_date, parse_months, select_period
from dtc.io.gauges.days import clock_time, redated, utc_day_ends
from dtc.io.gauges.readings import CLOCK
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.typing import Ints

LEAST_SHARE = 0.8  # of the times must have a value for a mean to represent the period
_NEAR_HOURS = 3
_VALUES_A_BLOCK = 4_000_000


def aligned(
    field: xr.DataArray,
    readings: xr.DataArray,
    settings: Settings,
    period: tuple[object, object],
    rates: tuple[bool, bool] | None,
    day_starts: int,
    field_day_ends: float | None = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the field and the readings along the same `time`, or both without one.

    `rates` is given for rain, and says whether each of the two is a rate rather than a depth. `field_day_ends` is
    the hour, in UTC, at which a daily field's time bounds end its days.
    """
    timed = ["time" in one.dims for one in (field, readings)]
    if not any(timed) and (settings.average or settings.months or any(period)):
        raise InputError("--average, --months, --start and --end need dates, and neither input has any.")
    steps = _step_hours(field), _step_hours(readings)
    if rates and all(timed) and not (steps[1] < 24 or CLOCK in readings.time.attrs):
        field, readings = _on_the_same_days(field, readings, day_starts, field_day_ends)
    field, readings = (
        _within(one, name, settings, period) for one, name in ((field, "The field"), (readings, "The stations"))
    )
    if all(timed):
        field, readings = _matched(field, readings, steps, rates)
    if settings.average:
        return _averaged(field, readings)
    if all(timed):
        return field, readings
    for one, name, other in ((field, "The field has", "readings"), (readings, "The readings have", "field")):
        if one.sizes.get("time", 1) > 1:
            raise InputError(
                f"{name} {one.sizes['time']:,} times, and the {other} none. Give both their times, choose one with "
                "--start and --end, or use --average."
            )
    return field.isel(time=0, drop=True, missing_dims="ignore"), readings.isel(time=0, drop=True, missing_dims="ignore")


def _within(values: xr.DataArray, name: str, settings: Settings, period: tuple[object, object]) -> xr.DataArray:
    if "time" not in values.dims:
        return values
    if not values.indexes["time"].is_monotonic_increasing:
        values = values.sortby("time")
    if values.indexes["time"].has_duplicates:
        twice = values.time.values[values.indexes["time"].duplicated()][0]
        raise InputError(f"{name}: {twice} occurs more than once. Give each time once.")
    try:
        values = select_period(values.to_dataset(name="values"), *period)["values"].rename(values.name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if settings.months is None:
        return values
    months = parse_months(settings.months)
    inside = np.isin(values.time.dt.month.values, months)
    if not inside.any():
        raise InputError(f"{name}: no time falls in {describe_months(months)}. Change --months.")
    return values.isel(time=inside)


def _span(time: xr.DataArray) -> str:
    return " to ".join(map(format_date, date_numbers(time)[[0, -1]]))


def _instants(time: xr.DataArray) -> Ints:
    return date_numbers(time) * 10_000 + (time.dt.hour * 100 + time.dt.minute).values


def is_subdaily(values: xr.DataArray) -> bool:
    return "time" in values.dims and bool((np.diff(date_numbers(values.time)) == 0).any())


def _on_the_same_days(
    field: xr.DataArray, readings: xr.DataArray, day_starts: int, field_day_ends: float | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Date the field's rain and the gauges' daily readings so that each reading meets the hours in which it fell."""
    ends = utc_day_ends(readings, zone=0 if day_starts else None)
    known, is_finer = ends[np.isfinite(ends)], _step_hours(field) < 24
    if not len(known):
        if is_finer:
            note(
                f"The gauges' day is taken to end at {clock_time(24 + day_starts)}, by the field's clock. If they are "
                "read at another time, give --day-ends and --zone."
            )
        return _stamped_by_day(field, day_starts) if is_finer else field, readings
    hours, counts = np.unique(known, return_counts=True)
    usual = float(hours[counts.argmax()])
    wanted = usual if is_finer else field_day_ends
    if wanted is None:
        if abs(usual - 24) > _NEAR_HOURS and not day_starts:
            warn(
                f"Most gauges' days end at {clock_time(usual)}, in UTC. The field is daily and has no time bounds, so "
                "they are paired by date. If its days cover other hours, give it time bounds or shorter steps."
            )
        return field, readings
    if is_finer:
        note(f"The field's steps are gathered into the gauges' usual day, which ends at {clock_time(usual)}, in UTC.")
        field = _stamped_by_day(field, usual - 24)
    if len(apart := readings.station.values[np.abs((ends - wanted + 12) % 24 - 12) > _NEAR_HOURS]):
        warn(
            f"The days of {counted(len(apart), 'gauge')} end over {_NEAR_HOURS} hours from the field's, which will "
            f"look like error in the field: {listed(apart)}. Use --average, or fit gauges that share one day."
        )
    return field, redated(readings, ends, wanted)


def _stamped_by_day(field: xr.DataArray, day_starts: float) -> xr.DataArray:
    """Shift the timestamps so that each step of rain falls on the date of the gauge day to which it belongs."""
    ahead = (STAMPS[stamps_of(field.time)] - 0.5) * step_of(field.time) - 60 * day_starts
    return field.assign_coords(time=field.indexes["time"] + datetime.timedelta(minutes=ahead))


def _step_hours(values: xr.DataArray) -> float:
    """Return the shortest time step in hours, or NaN if there are fewer than two times."""
    moments = np.unique(values.time.values) if "time" in values.dims else np.empty(0)
    return float(np.diff(moments).astype("timedelta64[m]").astype(int).min() / 60) if len(moments) > 1 else np.nan


def _check_steps(steps: tuple[float, float], rates: tuple[bool, bool] | None) -> None:
    """Check that a field and readings that are matched instant by instant have comparable time steps."""
    words = f"The field's steps are {steps[0]:g} h apart, and the readings' {steps[1]:g} h"
    if rates and not all(rates) and abs(np.log(steps[0] / steps[1])) > 0.3:
        raise InputError(f"{words}, so their depths cover different spans. Sum the finer one to the coarser's steps.")
    if steps[0] >= 24 > steps[1]:
        warn(f"{words}. Only readings at the field's own hour are used; if it is a daily mean, average them first.")


def _matched(
    field: xr.DataArray, readings: xr.DataArray, steps: tuple[float, float], rates: tuple[bool, bool] | None
) -> tuple[xr.DataArray, xr.DataArray]:
    clocked = CLOCK in readings.time.attrs
    by_instant = is_subdaily(readings) or (steps[0] < 24 and (clocked or steps[1] < 24))
    if by_instant:
        _check_steps(steps, rates)
    elif steps[0] < 24:
        field = _daily(field, round(24 / steps[0]), rates is not None and not rates[0])
    keys = [(_instants if by_instant else date_numbers)(one.time) for one in (field, readings)]
    common, of_field, of_readings = np.intersect1d(keys[0], keys[1], return_indices=True)
    kind = "instant" if by_instant else "date"
    if not len(common):
        spans = _span(field.time), _span(readings.time)
        raise InputError(f"The field ({spans[0]}) and the stations ({spans[1]}) have no {kind} in common. Check both.")
    if steps[0] > 27 * 24 and steps[1] < 48:
        raise InputError(
            "The field is monthly or coarser, but the readings are daily or finer. Give readings for the same spans, "
            "or give one map without a time and use --average."
        )
    if max(map(len, keys)) > 1:
        reported = int(readings.notnull().any("station").sum())
        note(f"Matched {counted(len(common), kind)}, of the field's {len(keys[0]):,} and the stations' {reported:,}.")
    hours = field.time.dt.hour.values[of_field], readings.time.dt.hour.values[of_readings]
    apart = hours[0] != hours[1]
    if clocked and rates is None and apart.any():
        warn(
            f"The field is stamped {hours[0][apart][0]:02d}:00 UTC and the readings {hours[1][apart][0]:02d}:00. They "
            "are compared by date, which is right only if both stand for the whole day."
        )
    field = field.isel(time=of_field)
    return field, readings.isel(time=of_readings).assign_coords(time=field.time.variable)


def _in_blocks(field: xr.DataArray, multiple: int = 1) -> xr.DataArray:
    """Rechunk by the size of the map alone, so that no sum depends on how the input was chunked."""
    length = max(1, _VALUES_A_BLOCK * field.sizes["time"] // (field.size * multiple)) * multiple
    return field.chunk(dict.fromkeys(field.dims, -1) | {"time": length})


def _daily(field: xr.DataArray, steps: int, are_totals: bool) -> xr.DataArray:
    """Sum or average a sub-daily field to days, leaving out the incomplete days."""
    _, day, counts = np.unique(date_numbers(field.time), return_inverse=True, return_counts=True)
    if not (counts == steps).any():
        raise InputError(
            f"The readings are daily, and no day of the field has all of its {steps} steps. Give whole days, or give "
            "the readings their time of day."
        )
    whole = _in_blocks(field.isel(time=counts[day] == steps), steps)
    data = whole.data.reshape(-1, steps, *whole.shape[1:]).sum(1)
    first = whole.isel(time=slice(None, None, steps))
    note(
        f"The readings are daily, so the field's {steps} steps a day are {'summed' if are_totals else 'averaged'}; "
        f"{counted(int((counts < steps).sum()), 'day')} with fewer steps left out."
    )
    return first.copy(data=data if are_totals else data / steps).assign_coords(time=first.time.dt.floor("D").variable)


def _mean(values: xr.DataArray) -> xr.DataArray:
    count = values.count("time")
    return (values.sum("time") / count.where(count >= LEAST_SHARE * values.sizes["time"])).assign_attrs(values.attrs)


def _averaged(field: xr.DataArray, readings: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    if "time" in readings.dims:
        readings = readings.compute()
        reported = readings.notnull().any("station").values
        if not reported.any():
            raise InputError("No station has a reading in the period. Check the files, --start and --end.")
        readings = readings.isel(time=reported)
        field = field.isel(time=reported, missing_dims="ignore")
    time = (readings if "time" in readings.dims else field).time
    span = f"mean of {counted(len(time), 'time')}, {_span(time)}"
    note(f"Took the {span}.")
    if "time" in readings.dims:
        had_some, readings = readings.notnull().any("time"), _mean(readings)
        if len(short := readings.station.values[(had_some & readings.isnull()).values]):
            which = counted(len(short), "station")
            message = f"{which} with readings at under {LEAST_SHARE:.0%} of the times: {listed(short)}."
            if readings.isnull().all():
                raise InputError(f"There are only {message} Choose a period that they cover, with --start and --end.")
            warn(f"Left out {message}")
    field = _mean(_in_blocks(field)) if "time" in field.dims else field
    return field.assign_attrs(comment=span), readings
