"""Accumulation periods: de-accumulate running totals of rain into time steps, and sum steps to days."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dtc.io.cf.calendars import day_numbers, minute_numbers
from dtc.messages import InputError, counted, note, warn
from dtc.numerics.typing import Floats, Ints

DAY = 1440  # minutes
STAMPS = {"end": 0.0, "middle": 0.5, "start": 1.0}  # the share of a step that is still to come at its time
ROUNDING_MM = 0.06  # by which a packed running total may seem to fall
_STEP, _STAMPS = "step_minutes", "stamps"  # attributes of a time axis that is finer than days
_STAMPED_AT_END = re.compile(r"(?i)tp|total_precipitation\w*|apcp\w*|rain(nc|c|sh)")
_SAMPLE_STEPS, _SAMPLE_SIDE, _SAMPLES, _ENOUGH_PAIRS = 72, 30, 4, 40


def step_attrs(minutes: int, stamps: str) -> dict[str, object]:
    return {_STEP: minutes, _STAMPS: stamps}


def step_of(time: xr.DataArray) -> int:
    """Return the time step in minutes, at most a day. Daily values may be stamped at hours that vary."""
    if _STEP in time.attrs:
        return int(time.attrs[_STEP])
    gaps = np.diff(np.unique(minute_numbers(time)))
    return int(gaps.min()) if len(gaps) and np.median(gaps) < 20 * 60 else DAY


def stamps_of(time: xr.DataArray) -> str:
    """Return which part of its step a sub-daily timestamp marks: "start", "middle" or "end"."""
    return str(time.attrs[_STAMPS])


def assumed_stamps(times: np.ndarray, step: int) -> str:
    """Guess what the timestamps mark, where the source does not say.

    A step counts for the date that it bears, unless the record runs from just after midnight to midnight.
    """
    first, last = minute_numbers(xr.DataArray(times[[0, -1]], dims="time")) % DAY
    return "middle" if 2 * (first % step) == step else "end" if (first, last) == (step, 0) else "start"


def says_running(attrs: Mapping[Any, Any]) -> bool:
    """Return whether a variable's description calls it a running total."""
    words = " ".join(str(attrs.get(key, "")) for key in ("long_name", "description"))
    return bool(
        re.search(
            r"(?i)since (the )?(start|begin|midnight|00|init|simul|forecast)|^\s*ACCUMULATED TOTAL (GRID|CUM)", words
        )
    )


def warn_if_thinned(name: str, attrs: Mapping[Any, Any], step: int, where: str) -> None:
    """Warn of ERA5 rain in steps of over an hour: each value is one hour's rain, though the file does not say so."""
    if step > 60 and name in ("tp", "total_precipitation") and attrs.get("units") == "m":
        late = " ERA5-Land's value at 00:00 is the total of the day before." if step == DAY else ""
        warn(
            f"{where} has steps of {step / 60:g} hours, and each value is taken as the total of its step. Unless you "
            f"summed them, ERA5's values are each the rain of only one hour: fetch all 24 hours.{late}"
        )


def bounds_of(data: xr.Dataset) -> xr.DataArray | None:
    name = data.time.attrs.get("bounds") or data.time.encoding.get("bounds") or "time_bnds"
    known = name in data.variables and data[name].dtype.kind in "MO" and data[name].ndim == 2
    return data[name].transpose("time", ...) if known else None


def as_steps(
    rain: xr.DataArray,
    bounds: xr.DataArray | None,
    unit: tuple[float, bool],
    running: bool | None,
    stamps: str | None,
    where: str,
) -> xr.DataArray:
    """Return the rain of each time step, lazily and in the same unit.

    `unit` holds the factor to mm, and whether the unit is a rate.
    """
    step, (to_mm, is_rate), rain = step_of(rain.time), unit, _unpacked_zeros(rain)
    minutes, edges = minute_numbers(rain.time), None
    if bounds is not None and bounds.sizes["time"] == len(minutes):
        edges = np.array([minute_numbers(xr.DataArray(bounds.values[:, side], dims="time")) for side in (0, 1)])
    if running and is_rate:
        raise InputError(f"{where} is a rate, so it cannot be a running total. Check its unit, or leave out --running.")
    if running is None and not is_rate and len(minutes) > 1:
        if says_running(rain.attrs) or (edges is not None and len(set(edges[0])) < len(set(edges[1]))):
            running = True
            note(f"{where} is a running total, so each step's rain is taken as its increase.")
        elif edges is None and restart_times(rain, minutes, step, ROUNDING_MM / to_mm) is not None:
            running = True
            warn(f"{where} hardly ever falls, so it is read as a running total. If it is not, give --no-running.")
    if running:
        rain = _rises(rain, minutes, step, ROUNDING_MM / to_mm, edges)
    elif edges is None and len(minutes) > 1:
        warn_if_thinned(str(rain.name), rain.attrs, step, where)
    if step == DAY:
        return rain
    if DAY % step or np.ptp(minutes % step):
        raise InputError(f"{where}: its time steps do not divide a day evenly. Sum them to hours or days first.")
    if edges is not None and not stamps:
        stamps = min(STAMPS, key=lambda name: abs(edges[1, 0] - minutes[0] - STAMPS[name] * step))
    usual = "end" if running or _STAMPED_AT_END.fullmatch(str(rain.name)) else None
    stamps = stamps or rain.time.attrs.get(_STAMPS) or usual
    attrs = step_attrs(step, stamps or assumed_stamps(rain.time.values, step))
    return rain.assign_coords(time=rain.time.assign_attrs(attrs).variable)


def _unpacked_zeros(rain: xr.DataArray) -> xr.DataArray:
    """Restore exact zeros: packing into integers leaves a dry cell up to half a packing step from zero."""
    step = abs(float(np.ravel(rain.encoding.get("scale_factor", 0))[0]))
    if not (step and rain.encoding.get("add_offset", 0)):
        return rain
    return rain.where(~(abs(rain) <= 0.51 * step), 0.0).assign_attrs(rain.attrs)


def restart_times(rain: xr.DataArray, minutes: Ints, step: int, rounding: float) -> Ints | None:
    """Return the minutes of the day at which a running total restarts, or None if this is not a running total.

    A running total hardly ever falls between restarts, whereas the rain of single steps often does.
    """
    others = [dim for dim in rain.dims if dim != "time"]
    thinned = {dim: slice(None, None, -(-rain.sizes[dim] // _SAMPLE_SIDE)) for dim in others[-2:]}
    sample = rain.isel(
        thinned | dict.fromkeys(others[:-2], 0) if len(others) > 1 else dict.fromkeys(others, slice(200))
    )
    length, counts = max(_SAMPLE_STEPS, min(3 * DAY // step, 300)), np.zeros((3, DAY))
    rising = set[int]()
    for first in np.unique(np.linspace(0, max(len(minutes) - length, 0), _SAMPLES).astype(int)):
        span = slice(first, first + length)
        values = sample.isel(time=span).transpose("time", ...).values.astype(float).reshape(len(minutes[span]), -1)
        change, follows = np.diff(values, axis=0), np.abs(np.diff(minutes[span]) - step) < step / 2
        wet = (values[:-1] > 3 * rounding) & follows[:, None] & np.isfinite(change)
        for total, found in zip(counts, (wet, wet & (change < -rounding), wet & (change > rounding)), strict=True):
            np.add.at(total, minutes[span][1:] % DAY * (step < DAY), found.sum(1))
        pairs, falls, rises = counts
        rising.update(first + np.flatnonzero((wet & (change > rounding)).any(1)))
        restarts = falls > (0.02 if step < DAY else 0.03) * pairs
        if pairs.sum() >= _ENOUGH_PAIRS and restarts.sum() > (pairs > 0).sum() / 2:
            return None
    times = np.flatnonzero(restarts)
    cycle = np.gcd.reduce([*np.diff(times), DAY])
    evident = pairs[~restarts].sum() >= _ENOUGH_PAIRS and rises[~restarts].sum() >= 10 and len(rising) >= 5
    if not evident or not len(times):
        return times if evident else None
    times = (times[0] + np.arange(0, DAY, cycle)) % DAY
    return times if cycle > step and falls[times].sum() > 0.4 * pairs[times].sum() else None


def _rises(rain: xr.DataArray, minutes: Ints, step: int, rounding: float, edges: Ints | None) -> xr.DataArray:
    """De-accumulate a running total. Where it restarts, the value itself is the step's rain."""
    if edges is not None:
        fresh = edges[1] - edges[0] <= step
    else:
        found = restart_times(rain, minutes, step, rounding)
        daily = re.search(r"(?i)since (midnight|00)", str(rain.attrs.get("long_name", "")))
        fresh = np.isin(minutes % DAY, ([step % DAY] if daily else []) if found is None else found)
    follows = np.append(False, np.abs(np.diff(minutes) - step) < step / 2)
    before = rain.shift(time=1).where(xr.DataArray(follows, dims="time"))
    fell, space = rain < before - rounding, {*rain.lon.dims, *rain.lat.dims} if "lon" in rain.coords else set()
    if len(space) == 2:  # a model restarts everywhere at once, and a gauge by itself
        fell = fell.sum(space) > 0.02 * (before > rounding).sum(space)
    restarted = fell | xr.DataArray(fresh, dims="time")
    amounts = rain.where(restarted, (rain - before).clip(min=0))
    return amounts.assign_attrs(rain.attrs | {"long_name": "rain in each step"})


def step_days(time: xr.DataArray, day_starts: int = 0) -> Ints:
    """Return the day number of each step, which is that of the day that holds its middle."""
    middle = minute_numbers(time) + (STAMPS[stamps_of(time)] - 0.5) * step_of(time)
    return ((middle - 60 * day_starts) // DAY).astype(np.int64)


def summed_to_days(precip: xr.DataArray, day_starts: int) -> xr.DataArray:
    """Sum `precip(station, time)`, which has one chunk in time, to days. A day that lacks a step is missing."""
    step, days = step_of(precip.time), step_days(precip.time, day_starts)
    numbers, starts, counts = np.unique(days, return_index=True, return_counts=True)
    if not (complete := counts == DAY // step).any():
        raise InputError(f"No day has all of its {counted(DAY // step, 'step')}. Check --day-starts and --stamps.")
    inner = slice(complete.argmax(), len(complete) - complete[::-1].argmax())
    note(
        f"Summed steps of {step} minutes, each stamped at its {stamps_of(precip.time)}, to days that start at "
        f"{day_starts:02d}:00. A day that lacks a step is missing."
    )
    index = precip.indexes["time"][starts[inner]].floor("D")
    behind = (day_numbers(xr.DataArray(index, dims="time")) - numbers[inner]).astype("timedelta64[D]")
    time = np.array([moment - gap.item() for moment, gap in zip(index, behind, strict=True)])
    chunks = (precip.chunks[0], (len(time),)) if precip.chunks else None
    values = precip.data.map_blocks(_day_sums, starts, complete, inner, chunks=chunks, dtype=float)
    daily = xr.DataArray(values, precip.drop_vars("time").coords, precip.dims, attrs=precip.attrs)
    return daily.assign_coords(time=time)


def _day_sums(block: Floats, starts: Ints, complete: np.ndarray, inner: slice) -> Floats:
    return np.where(complete, np.add.reduceat(block, starts, axis=1).round(4), np.nan)[:, inner]
