"""Dates and seasons in any CF calendar."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from dtc.messages import InputError
from dtc.numerics.typing import Floats, Ints

_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], float)
MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
UNDATED = "undated"  # attribute of a time axis that only counts days, from an arbitrary date


def parse_months(months: str | int | Iterable[int]) -> tuple[int, ...]:
    """Return month numbers from "4-10", "11-3", "6,7,9" or the numbers themselves."""
    text = str(months) if isinstance(months, str | int) else ",".join(map(str, months))
    chosen: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d\d?)\s*(?:-\s*(\d\d?)\s*)?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not (1 <= first <= 12 and 1 <= last <= 12):
            raise InputError(f"--months={text}: give months from 1 to 12, such as 4-10, 11-3 or 6,7,8.")
        chosen.update((first - 1 + offset) % 12 + 1 for offset in range((last - first) % 12 + 1))
    return tuple(sorted(chosen))


def first_month(months: Iterable[int]) -> int:
    """Return the month that opens the season: the one after the longest gap, so that a winter is not split."""
    ordered = np.sort(list(months))
    return int(ordered[np.argmax((ordered - np.roll(ordered, 1) - 1) % 12)])


def describe_months(months: Iterable[int]) -> str:
    start = first_month(months := list(months))
    offsets = sorted((month - start) % 12 for month in months)
    names = [MONTH_NAMES[(start - 1 + offset) % 12] for offset in offsets]
    if len(names) == 12:
        return "the whole year"
    return f"{names[0]} to {names[-1]}" if 0 < offsets[-1] == len(offsets) - 1 else ", ".join(names)


def month_lengths(time: xr.DataArray) -> Floats:
    """Return the mean number of days in each of the twelve months."""
    if time.dt.calendar == "360_day":
        return np.full(12, 30.0)
    leap_share = {"noleap": 0.0, "all_leap": 1.0}.get(time.dt.calendar, 0.25)
    return _MONTH_DAYS + leap_share * (np.arange(12) == 1)


def day_numbers(time: xr.DataArray) -> Ints:
    """Count whole days since an arbitrary midnight. Consecutive days differ by one, whatever their hour."""
    if time.dtype.kind == "M":
        return time.values.astype("datetime64[D]").astype(np.int64)
    return np.array([moment.toordinal() for moment in time.values], np.int64)


def minute_numbers(time: xr.DataArray) -> Ints:
    """Count minutes, to the nearest, since the midnight from which `day_numbers` counts."""
    if time.dtype.kind == "M":
        return (time.values.astype("datetime64[s]").astype(np.int64) + 30) // 60
    seconds = [(moment.hour * 60 + moment.minute) * 60 + moment.second for moment in time.values]
    return day_numbers(time) * 1440 + (np.array(seconds, np.int64) + 30) // 60


def date_numbers(time: xr.DataArray) -> Ints:
    """Return dates as YYYYMMDD numbers, which sort alike in every calendar."""
    return (time.dt.year * 10_000 + time.dt.month * 100 + time.dt.day).values


def format_date(number: int) -> str:
    return f"{number // 10_000:04d}-{number // 100 % 100:02d}-{number % 100:02d}"


def has_dates(time: xr.DataArray) -> bool:
    return time.dtype.kind == "M" or isinstance(time.to_index(), xr.CFTimeIndex)


def as_datetimes(times: np.ndarray, name: str) -> np.ndarray:
    """Convert times to the standard calendar, to the nearest minute, keeping their year, month and day."""
    times = np.asarray(times)
    if times.dtype.kind != "M":
        try:
            times = np.reshape([np.datetime64(moment.isoformat()) for moment in times.ravel()], times.shape)
        except (ValueError, AttributeError) as error:
            raise InputError(f"{name}: the times are not dates of the standard calendar, which tracks use.") from error
    return (times.astype("datetime64[s]") + np.timedelta64(30, "s")).astype("datetime64[m]").astype("datetime64[s]")


def period_bounds(start: object, end: object) -> tuple[np.datetime64, np.datetime64]:
    """Return the first moment of `start` and the last of `end`. Each may be None, a date, or a date and time."""

    def bound(option: str, value: object, upper: bool) -> np.datetime64:
        text = str(value).strip().removesuffix("Z")
        try:
            if not re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T][\d:.]+)?)?)?", text):
                raise ValueError
            moment = np.datetime64(text)
        except ValueError:
            raise InputError(f"{option}={value}: give a date as YYYY-MM-DD, or a time as YYYY-MM-DDTHH:MM.") from None
        return (moment + int(upper and len(text) <= 10)).astype("datetime64[s]")

    first, last = bound("--start", start or "0001", upper=False), bound("--end", end or "9999", upper=True)
    if first >= last:
        raise InputError(f"--start={start} is not before --end={end}. Change one.")
    return first, last


def date_bound(option: str, value: object, upper: bool) -> int:
    """Parse one end of a period as YYYYMMDD. A year or a month gives its first day, or its last if `upper`."""
    match = re.fullmatch(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[ T]00:00:00)?)?)?", str(value).strip())
    if match:
        month, day = int(match[2] or (12 if upper else 1)), int(match[3] or (31 if upper else 1))
        if 1 <= month <= 12 and 1 <= day <= 31:
            return int(match[1]) * 10_000 + month * 100 + day
    raise InputError(f"{option}={value}: give a date as YYYY-MM-DD, YYYY-MM or YYYY.")


def select_period(data: xr.Dataset, start: object = None, end: object = None) -> xr.Dataset:
    """Select the times from `start` to `end`, including the whole of both days."""
    if start is None and end is None:
        return data
    if "time" not in data.dims or UNDATED in data.time.attrs or not has_dates(data.time):
        raise InputError("--start and --end need dates, and this input has none; leave them out.")
    return data.isel(time=as_slice(np.flatnonzero(period_positions(date_numbers(data.time), start, end))))


def as_slice(index: Ints) -> slice | Ints:
    """Return consecutive positions as a slice, which is much cheaper to read, and any others as they are."""
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def period_positions(dates: Ints, start: object, end: object) -> np.ndarray:
    """Return whether each YYYYMMDD lies in the period. A period with no data is refused."""
    first = dates.min() if start is None else date_bound("--start", start, upper=False)
    last = dates.max() if end is None else date_bound("--end", end, upper=True)
    if not (inside := (dates >= first) & (dates <= last)).any():
        raise InputError(
            f"No data lie from {start or 'the start'} to {end or 'the end'}: they run from "
            f"{format_date(dates.min())} to {format_date(dates.max())}. Change --start or --end."
        )
    return inside


def require_daily(time: xr.DataArray, name: str) -> None:
    """Refuse a time axis that repeats a day, or whose steps are longer, such as monthly totals."""
    gaps = np.diff(day_numbers(time))
    if (gaps == 0).any():
        day = format_date(date_numbers(time)[np.argmax(gaps == 0)])
        raise InputError(f"{name}: {day} comes more than once. Give each day once.")
    if len(gaps) > 2 and gaps.min() > 1:
        step = pd.Series(gaps).median()
        raise InputError(f"{name}: the time steps are about {step:.0f} days apart. Daily totals are needed.")


def everyday_numbers(time: xr.DataArray) -> Ints:
    """Return the `day_numbers` of the same dates in the standard calendar, so that calendars can be compared."""
    months = (time.dt.year.values - 1970) * 12 + time.dt.month.values - 1
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + time.dt.day.values - 1


def year_fractions(time: xr.DataArray) -> Floats:
    return (time.dt.dayofyear.values - 0.5) / month_lengths(time).sum()


def season_years(time: xr.DataArray, months: Iterable[int]) -> Ints:
    """Return the year in which each day's season ends, so that a winter takes the year of its January."""
    first = first_month(months := list(months))
    return time.dt.year.values + ((time.dt.month.values >= first) & (min(months) < first))
