"""Atmospheric fields from reanalyses and climate runs: one variable at one level, as daily maps in common units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from dtc.io.cf.calendars import day_numbers
from dtc.io.cf.rain_units import without_fills
from dtc.io.cf.units import Unit, unit_named
from dtc.io.grids.reader import select_bbox
from dtc.messages import InputError, listed
from dtc.numerics.typing import Floats, Ints

_VALUES_A_BLOCK = 4_000_000


@dataclass(frozen=True)
class Field:
    name: str  # such as psl, or z@500 for a level in hPa
    steps: xr.DataArray  # (run, time, *space), lazy and in the file's own unit
    fitted_unit: str = ""  # a stored fit may hold a field in a unit that is not the common one, such as kts

    @property
    def unit(self) -> Unit:
        own, fitted = unit_named(str(self.steps.attrs.get("units", ""))), unit_named(self.fitted_unit)
        if self.fitted_unit and fitted.common == own.common:
            return Unit(self.fitted_unit, own.factor / fitted.factor, (own.shift - fitted.shift) / fitted.factor)
        return own

    @property
    def time(self) -> xr.DataArray:
        """The field's days, each stamped at midnight."""
        days = self.steps.indexes["time"].floor("D").unique()
        return xr.DataArray(days, {"time": days}, "time")

    def places(self) -> tuple[Floats, Floats]:
        """Return the longitude and latitude of each cell."""
        space = {dim: self.steps.sizes[dim] for dim in self.steps.dims[2:]}
        lon, lat = (self.steps[axis].variable.to_base_variable().set_dims(space).values for axis in ("lon", "lat"))
        return lon.astype(float).ravel(), lat.astype(float).ravel()

    def within(self, region: str | Sequence[float]) -> "Field":
        try:
            return replace(self, steps=select_bbox(self.steps.to_dataset(name="field"), region)["field"])
        except InputError as error:
            raise InputError(f"{self.name}: {error}".replace("--bbox", "--bbox (or --region)")) from None

    def daily(self, days: Ints) -> da.Array:
        """Return daily means over (run, day, cell) in the common unit, for these ascending day numbers.

        The blocks depend only on the size of the map, so that no sum depends on how the input was chunked.
        """
        numbers = day_numbers(self.steps.time)
        wanted = np.flatnonzero(np.isin(numbers, days))
        values, cells = self.steps.data, int(np.prod(self.steps.shape[2:]))
        values = values[:, wanted[0] : wanted[-1] + 1]
        kept = np.isin(numbers[wanted[0] : wanted[-1] + 1], days)
        numbers = numbers[wanted[0] : wanted[-1] + 1]
        length = int(np.clip(_VALUES_A_BLOCK * len(days) // (cells * len(numbers)), 8, 4096))
        cuts = np.append(np.searchsorted(numbers, days[::length]), len(numbers))
        values = values.rechunk((1, tuple(np.diff(cuts).tolist()), *[-1] * (values.ndim - 2)))
        marks = da.from_array(np.where(kept, numbers, np.iinfo(np.int64).min), values.chunks[1:2])
        space = "yx"[: values.ndim - 2]
        return da.blockwise(
            _daily_means,
            "rtc",
            *(values, f"rt{space}", marks, "t", self.unit[1:], None),
            new_axes={"c": cells},
            adjust_chunks={"t": da.core.normalize_chunks(length, (len(days),))[0]},
            concatenate=True,
            align_arrays=False,
            meta=np.empty((0, 0, 0)),
        )


def _daily_means(steps: Floats, days: Ints, conversion: tuple[float, float]) -> Floats:
    """Average steps to days by adding each day's first step, then each day's second, and so on, to copy little."""
    kept, maps = np.flatnonzero(days > np.iinfo(np.int64).min), steps.reshape(*steps.shape[:2], -1)
    _, starts, counts = np.unique(days[kept], return_index=True, return_counts=True)
    means = np.zeros((len(maps), len(starts), maps.shape[2]))
    for turn in range(counts.max()):
        values = without_fills(maps[:, kept[starts + np.minimum(turn, counts - 1)]])
        np.add(means, values, out=means, where=turn < counts.min() or (turn < counts)[:, None])
    means /= counts[:, None]
    means *= conversion[0]
    means += conversion[1]
    return means


def _calendar(time: xr.DataArray) -> str:
    return str(time.dt.calendar).replace("proleptic_gregorian", "standard")


def common_days(fields: Sequence[Field], option: str) -> xr.DataArray:
    """Return the days that all the fields have."""
    time = fields[0].time
    for field in fields[1:]:
        same_calendar = _calendar(field.time) == _calendar(time)
        if not same_calendar or field.steps.run.values.tolist() != fields[0].steps.run.values.tolist():
            raise InputError(f"{option}: {field.name} and {fields[0].name} differ in calendar or runs. Use one model.")
        time = time[np.isin(day_numbers(time), day_numbers(field.time))]
    if not len(time):
        raise InputError(f"{option}: {listed(field.name for field in fields)} have no day in common. Check the files.")
    return time
