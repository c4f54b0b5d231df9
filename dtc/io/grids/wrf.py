"""wrfout files as ordinary grids. A moving nest's `lon` and `lat` keep their time dimension."""

import numpy as np
import xarray as xr

from dtc.io.storage.datasets import as_text
from dtc.messages import InputError, listed
from dtc.numerics.typing import Floats

RAIN_PARTS = ("RAINNC", "RAINC", "RAINSH")
RUN = "wrf_run"  # attribute: what the files of one domain of one run have in common
_GRAVITY, _GAS_CONSTANT, _LAPSE_RATE = 9.80665, 287.05, 0.0065


def is_wrfout(data: xr.Dataset) -> bool:
    return {"Times", "XLAT", "XLONG"} <= set(data.variables)


def as_cf(data: xr.Dataset, name: str) -> xr.Dataset:
    """Give wrfout data `time`, `lon` and `lat`. Only the times and the corner of each frame are read."""
    data = data if "Time" in data.dims else data.expand_dims("Time")
    try:
        times = np.array([text.replace("_", "T") for text in as_text(data.Times.values)], "datetime64[s]")
    except ValueError as error:
        raise InputError(f"{name}: Times does not hold dates as WRF writes them ({error}).") from error
    lon, lat = data.XLONG.variable, data.XLAT.variable
    if "Time" in lon.dims and not any(np.ptp(axis[:, 0, 0].values) for axis in (lon, lat)):
        lon, lat = lon[0], lat[0]
    data = data.drop_vars(["Times", *data.coords, "XLONG", "XLAT"], errors="ignore")
    run = " ".join(str(data.attrs.get(key)) for key in ("SIMULATION_START_DATE", "GRID_ID", "DX", "STAND_LON"))
    return (
        data.assign_coords(lon=lon, lat=lat).rename_dims(Time="time").assign_coords(time=times).assign_attrs({RUN: run})
    )


def rain_terms(data: xr.Dataset, name: str) -> dict[str, float]:
    """Return the variables and weights whose sum is the rain since the start, in mm, including emptied buckets."""
    if "RAINNC" not in data:
        raise InputError(f"{name} has no RAINNC among {listed(data.data_vars)}. Write it to the wrfout files.")
    bucket = float(data.attrs.get("BUCKET_MM", -1))
    if bucket > 0 and "I_RAINNC" not in data:
        raise InputError(f"{name} empties its rain into buckets of {bucket:g} mm, but lacks their count, I_RAINNC.")
    counts = {f"I_{part}": bucket for part in RAIN_PARTS if bucket > 0}
    return {term: weight for term, weight in (dict.fromkeys(RAIN_PARTS, 1.0) | counts).items() if term in data}


def wind_at(frame: xr.Dataset, level_hpa: float) -> tuple[Floats, Floats]:
    """Interpolate the wind to a pressure level at cell centres, along the grid's axes.

    Where that level is below ground, the lowest model level is used.
    """
    pressure, u, v = np.log(frame.P.values + frame.PB.values), frame.U.values, frame.V.values
    target = np.log(100 * level_hpa)
    above = np.clip((pressure > target).sum(0), 1, len(pressure) - 1)[None]

    def pair(values: Floats) -> tuple[Floats, Floats]:
        return np.take_along_axis(values, above - 1, 0)[0], np.take_along_axis(values, above, 0)[0]

    def interpolated(values: Floats) -> Floats:
        (low, high), (lower, upper) = pair(pressure), pair(values)
        return lower + np.clip((target - low) / (high - low), 0, 1) * (upper - lower)

    return interpolated((u[..., 1:] + u[..., :-1]) / 2), interpolated((v[:, 1:] + v[:, :-1]) / 2)


def sea_level_pressure_hpa(frame: xr.Dataset) -> Floats:
    """Reduce the surface pressure to sea level, at the standard lapse rate."""
    height = frame.HGT.values if "HGT" in frame else 0.0
    column_k = (frame.T2.values if "T2" in frame else 298.0) + _LAPSE_RATE * height / 2
    return frame.PSFC.values / 100 * np.exp(_GRAVITY * height / (_GAS_CONSTANT * column_k))
