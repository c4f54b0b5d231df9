"""Atmospheric fields from reanalyses and climate runs: one variable at one level, as daily maps in common units."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from dtc.io import catalog
from dtc.io.calendars import date_numbers, day_numbers, format_date, has_dates
from dtc.io.gauge_arrays import RAIN_STANDARD_NAMES
from dtc.io.gauge_tables import RAIN_NAMES
from dtc.io.grids import as_grid, read_grid, select_bbox
from dtc.io.locations import PathLike, find
from dtc.io.provenance import inputs_of
from dtc.io.units import is_usable
from dtc.messages import InputError, counted, listed, note
from dtc.numerics.arrays import Floats, Ints

FieldInput: TypeAlias = xr.Dataset | PathLike | Sequence[xr.Dataset | PathLike]
_VALUES_A_BLOCK = 4_000_000
_LEVELS = ("level", "lev", "plev", "pressure_level", "isobaricinhpa", "pressure", "levelist", "isobaric")
_RUNS = ("run", "member_id", "member", "realization", "number", "ensemble", "ens", "ensemble_member")
_SYNONYMS = (
    ("psl", "slp", "msl", "mslp", "prmsl", "mean_sea_level_pressure"),
    ("tas", "t2m", "trefht", "2m_temperature"),
    ("zg", "z", "hgt", "h", "geopotential"),
    ("ta", "t", "air", "temperature"),
    ("hus", "q", "shum", "qv", "specific_humidity"),
    ("ua", "u", "uwnd", "u_component_of_wind"),
    ("va", "v", "vwnd", "v_component_of_wind"),
    ("prw", "tcwv", "tmq", "pr_wtr", "total_column_water_vapour"),
)
_UNITS = {  # spellings: the common unit, the factor to it, and the shift
    ("k", "kelvin", "degk", "degreesk"): ("K", 1.0, 0.0),
    ("degc", "c", "celsius", "degreesc", "degreecelsius", "degreescelsius", "\N{DEGREE SIGN}c"): ("K", 1.0, 273.15),
    ("pa", "pascal", "pascals"): ("Pa", 1.0, 0.0),
    ("hpa", "mb", "mbar", "millibar", "millibars"): ("Pa", 100.0, 0.0),
    ("m", "gpm", "metres", "meters"): ("m", 1.0, 0.0),
    ("m2s-2", "m2/s2"): ("m", 1 / 9.80665, 0.0),
    ("kgkg-1", "kg/kg", "1"): ("1", 1.0, 0.0),
    ("gkg-1", "g/kg"): ("1", 0.001, 0.0),
    ("ms-1", "m/s"): ("m s-1", 1.0, 0.0),
    ("kgm-2", "kg/m2"): ("kg m-2", 1.0, 0.0),
}


@dataclass(frozen=True)
class Field:
    name: str  # such as psl, or z@500 for a level in hPa
    steps: xr.DataArray  # (run, time, *space), lazy and in the file's own unit

    @property
    def unit(self) -> tuple[str, float, float]:
        stated = re.sub(r"[\s_*^]", "", str(self.steps.attrs.get("units", "")).lower())
        return next((unit for spellings, unit in _UNITS.items() if stated in spellings), (stated, 1.0, 0.0))

    @property
    def time(self) -> xr.DataArray:
        """Its days, each at midnight."""
        return xr.DataArray(days := self.steps.indexes["time"].floor("D").unique(), {"time": days}, "time")

    def places(self) -> tuple[Floats, Floats]:
        """The longitude and latitude of each cell."""
        space = {dim: self.steps.sizes[dim] for dim in self.steps.dims[2:]}
        lon, lat = (self.steps[axis].variable.to_base_variable().set_dims(space).values for axis in ("lon", "lat"))
        return lon.astype(float).ravel(), lat.astype(float).ravel()

    def within(self, region: str | Sequence[float]) -> "Field":
        try:
            return replace(self, steps=select_bbox(self.steps.to_dataset(name="field"), region)["field"])
        except InputError as error:
            raise InputError(f"{self.name}: {error}".replace("--bbox", "--region")) from None

    def daily(self, days: Ints) -> da.Array:
        """Means (run, day, cell) in the common unit, for these day numbers in order.

        The blocks depend on the size of the map alone, so that no sum depends on how the input was chunked.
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
            meta=np.empty((0, 0, 0)),
        )


def _daily_means(steps: Floats, days: Ints, conversion: tuple[float, float]) -> Floats:
    kept = days > np.iinfo(np.int64).min
    values = steps.reshape(*steps.shape[:2], -1)[:, kept].astype(float, order="C")
    values[~is_usable(values)] = np.nan
    _, starts, counts = np.unique(days[kept], return_index=True, return_counts=True)
    if counts.max() > 1:
        values = np.add.reduceat(values, starts, axis=1) / counts[:, None]
    return values * conversion[0] + conversion[1]


@dataclass(frozen=True)
class Archive:
    """Files that may differ in their variables, grids, times, levels or runs."""

    parts: list[xr.Dataset]
    option: str  # the one that named them

    @classmethod
    def open(cls, source: FieldInput, option: str, catalog_file: PathLike | None = None) -> "Archive":
        parts = []
        for one in [source] if isinstance(source, xr.Dataset | str | os.PathLike) else source:
            if isinstance(one, xr.Dataset):
                parts.append(as_grid(one, option))
            elif catalog.is_entry(one):
                parts.append(catalog.open_entry(one, catalog_file, "grid"))
            else:
                parts += [read_grid([location]) for location in find(one)]
        if not parts:
            raise InputError(f"{option} names no file. Give one.")
        return cls(parts, option)

    @property
    def inputs(self) -> list[dict[str, str]]:
        return inputs_of(*self.parts)

    def _maps(self) -> dict[str, xr.DataArray]:
        return {
            str(name): values
            for part in self.parts
            for name, values in part.data_vars.items()
            if {"time", *part.lon.dims, *part.lat.dims} <= set(values.dims) and values.dtype.kind in "fiu"
        }

    def rain_name(self) -> str | None:
        return next((name for name, values in self._maps().items() if _is_rain(name, values)), None)

    def predictors(self, variables: Sequence[str] | None, levels: Sequence[str] | None) -> list[Field]:
        """These variables or, without any, all but rain. One with levels gives a field for each of `levels`."""
        maps, names = self._maps(), []
        for name in variables or [name for name, values in maps.items() if not _is_rain(name, values)]:
            layered = levels and name in maps and _levels_hpa(maps[name]) is not None
            names += [f"{name}@{float(level):g}" for level in levels or ()] if layered else [name]
        if not names:
            raise InputError(f"{self.option} holds no daily maps but rain. Give pressure, temperature or humidity.")
        if levels and not any("@" in name for name in names):
            raise InputError(f"No variable among {listed(names)} has pressure levels. Leave out --levels.")
        return [self.field(name) for name in dict.fromkeys(names)]

    def counterpart(self, name: str, renames: Mapping[str, str]) -> Field:
        """The field that another archive calls `name`."""
        if name in renames:
            return self.field(renames[name])
        if name.partition("@")[0] in self._maps():
            return self.field(name)
        offered = []
        for other, values in self._maps().items():
            levels = _levels_hpa(values)
            offered += [other] * (_level_name(values) not in values.dims)  # a surface field can carry a stray level
            offered += [] if levels is None else [f"{other}@{hpa:g}" for hpa in levels]
        for candidate in offered:
            if _meaning(candidate) == _meaning(name):
                note(f"{self.option}: took {candidate} for the fit's {name}.")
                return self.field(candidate)
        raise InputError(
            f"The fit needs {name}, and {self.option} has only {listed(offered, 30) or 'no daily maps'}. "
            f"Add a file that has it, or say what it is called, as in --vars {name}=NAME."
        )

    def field(self, name: str) -> Field:
        base, _, level = name.partition("@")
        if base not in self._maps():
            raise InputError(
                f"{self.option} has no daily maps of {base}. Choose --vars among {listed(self._maps(), 30)}."
            )
        where = f"{self.option}: {base}"
        found = [part[base] for part in self.parts if base in part.data_vars]
        pieces = [piece for values in found if (piece := _at_level(values, level, where)) is not None]
        if not pieces:
            levels = {f"{hpa:g}" for values in found if (own := _levels_hpa(values)) is not None for hpa in own}
            raise InputError(
                f"{where} has no level {level} hPa. Its levels are: {listed(sorted(levels), 40) or 'none'}."
            )
        return Field(name, _joined([_arranged(piece, where) for piece in pieces], where))


def _is_rain(name: str, values: xr.DataArray) -> bool:
    names = (*RAIN_NAMES, "prect", "prate", "tp", "total_precipitation")
    return name.lower() in names or values.attrs.get("standard_name") in RAIN_STANDARD_NAMES


def _meaning(name: str) -> tuple[str, str]:
    """Z500, zg@500 and hgt@500 are all the same."""
    match = re.fullmatch(r"(.*?)[@_]?(\d{2,4})?", name.lower())
    assert match
    return next((names[0] for names in _SYNONYMS if match[1] in names), match[1]), match[2] or ""


def _level_name(values: xr.DataArray) -> str | None:
    return next(
        (str(name) for name, one in values.coords.items() if str(name).lower() in _LEVELS and one.ndim < 2), None
    )


def _levels_hpa(values: xr.DataArray) -> Floats | None:
    if (name := _level_name(values)) is None:
        return None
    levels = np.atleast_1d(values[name].values).astype(float)
    return levels / 100 if str(values[name].attrs.get("units")).lower() == "pa" or levels.max() > 1100 else levels


def _at_level(values: xr.DataArray, level: str, where: str) -> xr.DataArray | None:
    name, levels = _level_name(values), _levels_hpa(values)
    if levels is None or name is None:
        return None if level else values
    if not level and len(levels) > 1:
        known = listed((f"{hpa:g}" for hpa in levels), 40)
        raise InputError(f"{where} has the levels {known} hPa. Choose with --levels, or as --vars {values.name}@500.")
    matches = [index for index, hpa in enumerate(levels) if not level or f"{hpa:g}" == level]
    return (values.isel({name: matches[0]}) if name in values.dims else values) if matches else None


def _arranged(values: xr.DataArray, where: str) -> xr.DataArray:
    if not values.sizes["time"] or not has_dates(values.time):
        raise InputError(f"{where} needs CF times, with units such as 'days since 1950-01-01'.")
    space = tuple(dict.fromkeys((*values.lat.dims, *values.lon.dims)))
    others = [dim for dim in values.dims if dim not in ("time", *space)]
    values = values.squeeze([dim for dim in others if values.sizes[dim] == 1 and str(dim).lower() not in _RUNS], True)
    others = [dim for dim in others if dim in values.dims]
    if len(others) > 1 or "time" in space or len(space) > 2 or (others and str(others[0]).lower() not in _RUNS):
        raise InputError(
            f"{where} lies along ({listed(values.dims)}). Besides time and space, it may have only pressure levels "
            "and the runs of an ensemble, along `member_id` or `run`. Select or rename the rest."
        )
    label = next((values[name].values.reshape(-1) for name in values.coords if str(name).lower() in _RUNS), None)
    values = values.drop_vars([name for name in values.coords if name not in ("time", "lon", "lat")])
    values = values if values.chunks else values.chunk()
    values = values.rename({others[0]: "run"}) if others else values.expand_dims("run")
    if others or label is not None:
        values = values.assign_coords(run=np.arange(values.sizes["run"]) if label is None else label)
    return values.transpose("run", "time", *space)


def _joined(pieces: list[xr.DataArray], where: str) -> xr.DataArray:
    """Pieces of the same runs follow one another in time; other runs must cover the same times."""
    if len({piece.attrs.get("units") for piece in pieces}) > 1 or len({type(one.time.values[0]) for one in pieces}) > 1:
        raise InputError(f"{where} differs in unit or calendar from file to file. Convert them alike.")
    by_run: dict[tuple[object, ...], list[xr.DataArray]] = {}
    for piece in pieces:
        by_run.setdefault(tuple(piece.run.values) if "run" in piece.coords else (), []).append(piece)
    try:
        runs = [
            xr.concat(
                sorted(own, key=lambda one: one.time.values[0]), "time", coords="minimal", compat="equals", join="exact"
            )
            for own in by_run.values()
        ]
        values = runs[0] if len(runs) == 1 else xr.concat(runs, "run", coords="minimal", compat="equals", join="exact")
    except ValueError as error:
        raise InputError(
            f"{where} differs in grid or period from file to file. Give files that belong together."
        ) from error
    if not values.indexes["time"].is_monotonic_increasing:
        values = values.sortby("time")
    if (twice := values.indexes["time"].duplicated()).any():
        raise InputError(
            f"{where} has {counted(int(twice.sum()), 'time')} more than once, first on "
            f"{format_date(date_numbers(values.time)[twice][0])}. Give each once; the runs of an ensemble need a "
            "dimension or a coordinate such as `member_id`."
        )
    gaps = np.diff(np.unique(day_numbers(values.time)))
    if len(gaps) > 2 and gaps.min() > 1:
        raise InputError(f"{where} has a map about every {np.median(gaps):.0f} days. Daily or finer fields are needed.")
    return values


def _calendar(time: xr.DataArray) -> str:
    return str(time.dt.calendar).replace("proleptic_gregorian", "standard")


def common_days(fields: Sequence[Field], option: str) -> xr.DataArray:
    """The days that all the fields have."""
    time = fields[0].time
    for field in fields[1:]:
        same_calendar = _calendar(field.time) == _calendar(time)
        if not same_calendar or field.steps.run.values.tolist() != fields[0].steps.run.values.tolist():
            raise InputError(
                f"{option}: {field.name} and {fields[0].name} differ in calendar or runs. Give one model's."
            )
        time = time[np.isin(day_numbers(time), day_numbers(field.time))]
    if not len(time):
        raise InputError(f"{option}: {listed(field.name for field in fields)} have no day in common. Check the files.")
    return time
