"""Rain along a time axis, in a grid or at gauges: running totals as the amounts of steps, and steps as days."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import whole_number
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
    """In minutes, and at most a day. Daily values may be stamped at any hour, and not always the same."""
    if _STEP in time.attrs:
        return int(time.attrs[_STEP])
    gaps = np.diff(np.unique(minute_numbers(time)))
    return int(gaps.min()) if len(gaps) and np.median(gaps) < 20 * 60 else DAY


def stamps_of(time: xr.DataArray) -> str:
    return str(time.attrs[_STAMPS])


def assumed_stamps(times: np.ndarray, step: int) -> str:
    """Where the source does not say: a step counts for the date that it bears, unless the record runs to midnight."""
    first, last = minute_numbers(xr.DataArray(times[[0, -1]], dims="time")) % DAY
    return "middle" if 2 * (first % step) == step else "end" if (first, last) == (step, 0) else "start"


def says_running(attrs: Mapping[Any, Any]) -> bool:
    words = " ".join(str(attrs.get(key, "")) for key in ("long_name", "description"))
    return bool(
        re.search(
            r"(?i)since (the )?(start|begin|midnight|00|init|simul|forecast)|^\s*ACCUMULATED TOTAL (GRID|CUM)", words
        )
    )


def warn_if_thinned(name: str, attrs: Mapping[Any, Any], step: int, where: str) -> None:
    """ERA5's rain is always that of one hour, however few hours were fetched, and nothing in the file says so."""
    if step > 60 and name in ("tp", "total_precipitation") and attrs.get("units") == "m":
        late = " ERA5-Land's value at 00:00 is the whole of the day before." * (step == DAY)
        warn(
            f"{where} has steps of {step / 60:g} hours, each taken as a total. Unless you summed it, ERA5's is "
            f"the rain of one hour alone: fetch all 24.{late}"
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
    """Each step's own rain, lazily and in the same unit. `unit` is its factor to mm, and whether it is a rate."""
    step, (to_mm, is_rate), rain = step_of(rain.time), unit, _unpacked_zeros(rain)
    minutes, edges = minute_numbers(rain.time), None
    if bounds is not None and bounds.sizes["time"] == len(minutes):
        edges = np.array([minute_numbers(xr.DataArray(bounds.values[:, side], dims="time")) for side in (0, 1)])
    if running and is_rate:
        raise InputError(f"{where} is a rate, and so no running total. Check its unit, and --running.")
    if running is None and not is_rate and len(minutes) > 1:
        if says_running(rain.attrs) or (edges is not None and len(set(edges[0])) < len(set(edges[1]))):
            running = True
            note(f"{where} is a running total, so each step is its rise.")
        elif edges is None and (running := restart_times(rain, minutes, step, ROUNDING_MM / to_mm) is not None):
            warn(f"{where} hardly ever falls, so it is read as a running total. If it is not, give --no-running.")
    if running:
        rain = _rises(rain, minutes, step, ROUNDING_MM / to_mm, edges)
    elif edges is None and len(minutes) > 1:
        warn_if_thinned(str(rain.name), rain.attrs, step, where)
    if step == DAY:
        return rain
    if DAY % step or np.ptp(minutes % step):
        raise InputError(f"{where}: its times are not even steps of a day. Sum them to hours or days first.")
    if edges is not None and not stamps:
        stamps = min(STAMPS, key=lambda name: abs(edges[1, 0] - minutes[0] - STAMPS[name] * step))
    stamps = (
        stamps
        or rain.time.attrs.get(_STAMPS)
        or ("end" if running or _STAMPED_AT_END.fullmatch(str(rain.name)) else None)
    )
    attrs = step_attrs(step, stamps or assumed_stamps(rain.time.values, step))
    return rain.assign_coords(time=rain.time.assign_attrs(attrs).variable)


def _unpacked_zeros(rain: xr.DataArray) -> xr.DataArray:
    """Packing into integers leaves a dry cell up to half a step from zero."""
    step = abs(float(np.ravel(rain.encoding.get("scale_factor", 0))[0]))
    if not (step and rain.encoding.get("add_offset", 0)):
        return rain
    return rain.where(~(abs(rain) <= 0.51 * step), 0.0).assign_attrs(rain.attrs)


def restart_times(rain: xr.DataArray, minutes: Ints, step: int, rounding: float) -> Ints | None:
    """The times of day at which it restarts, if at all others it hardly ever falls, as no rain of single steps does."""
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
    return rain.where(restarted, (rain - before).clip(min=0)).assign_attrs(
        rain.attrs | {"long_name": "rain in each step"}
    )


def step_days(time: xr.DataArray, day_starts: int = 0) -> Ints:
    """The number of the day to which each step belongs: the one that holds its middle."""
    middle = minute_numbers(time) + (STAMPS[stamps_of(time)] - 0.5) * step_of(time)
    return ((middle - 60 * day_starts) // DAY).astype(np.int64)


def summed_to_days(precip: xr.DataArray, day_starts: int) -> xr.DataArray:
    """Of (station, time), whole in time. A day that lacks a step is missing."""
    step, days = step_of(precip.time), step_days(precip.time, whole_number("day_starts", day_starts, 0, 23))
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
    values = precip.data.map_blocks(
        _day_sums,
        starts,
        complete,
        inner,
        chunks=(precip.chunks[0], (len(time),)) if precip.chunks else None,
        dtype=float,
    )
    return xr.DataArray(values, precip.drop_vars("time").coords, precip.dims, attrs=precip.attrs).assign_coords(
        time=time
    )


def _day_sums(block: Floats, starts: Ints, complete: np.ndarray, inner: slice) -> Floats:
    return np.where(complete, np.add.reduceat(block, starts, axis=1).round(4), np.nan)[:, inner]
