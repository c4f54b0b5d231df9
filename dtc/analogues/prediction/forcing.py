"""The fields that force a simulation: which of their days are used, and their bias correction."""

from collections.abc import Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from dtc.analogues.data.circulation import Embedding
from dtc.analogues.data.eof_projection import Adjustment, ArchiveFields, fit_adjustment
from dtc.analogues.fitting import StoredFit
from dtc.checks import words
from dtc.io.cf.calendars import MONTH_NAMES, date_numbers, describe_months, format_date, select_period
from dtc.io.grids.field_lookup import Archive, FieldInput
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError, counted, listed, note, warn

_LEAST_HISTORICAL_YEARS = 10
_THIRTY_YEARS = 300_000  # as a difference of dates written YYYYMMDD


@dataclass(frozen=True)
class Forcing:
    source: ArchiveFields
    time: xr.DataArray
    adjustment: Adjustment | None
    steps: range

    def loadings(self) -> tuple[da.Array, Embedding]:
        embedding, read = Embedding.of(self.source.time, self.time, self.steps)
        return self.source.loadings(read, self.adjustment), embedding

    def run_names(self, prefix: str = "") -> list[str]:
        return [f"{prefix}{run}" for run in ([""] if self.source.runs is None else self.source.runs)]


def parse_renames(variables: str | Mapping[str, str] | None, fit: StoredFit) -> dict[str, str]:
    names = [basis.name for basis in fit.bases]
    pairs = [f"{old}={new}" for old, new in variables.items()] if isinstance(variables, Mapping) else words(variables)
    renames = {old.strip(): new.strip() or old.strip() for old, _, new in (pair.partition("=") for pair in pairs or ())}
    if unknown := [name for name in renames if name not in names]:
        raise InputError(f"--vars: the fit has no {listed(unknown)}, only {listed(names)}. Write {names[0]}=NAME.")
    return renames


def open_forcing(
    fit: StoredFit,
    fields: FieldInput,
    historical: FieldInput | None,
    variables: str | Mapping[str, str] | None,
    period: tuple[str | None, str | None],
    catalog_file: PathLike | None,
) -> tuple[Forcing, Forcing | None]:
    """Open the run to simulate, and the historical run from which its bias correction is fitted."""
    renames, steps = parse_renames(variables, fit), fit.settings.steps
    source = ArchiveFields.find(Archive.open(fields, "--fields", catalog_file), fit.bases, renames)
    asked = select_period(source.time.to_dataset(name="day"), *period).time
    time = _in_season(asked, fit, "--fields")
    if outside := len(asked) - len(time):
        note(f"Left out {counted(outside, 'day')} outside the fit's season, {describe_months(fit.settings.season)}.")
    past = None
    if historical is not None:
        before = ArchiveFields.find(Archive.open(historical, "--historical", catalog_file), fit.bases, renames)
        days = _reference_days(_in_season(before.time, fit, "--historical"), fit)
        if not np.array_equal(source.regriddings[0].weights.data, before.regriddings[0].weights.data):
            warn("--historical is on another grid than --fields. It must be the same climate model's run.")
        past = Forcing(before, days, fit_adjustment(before, days, fit.loadings), steps)
    elif any((np.diff(regrid.weights.indptr) > 1).any() for regrid in source.regriddings):
        warn("--fields is on another grid than the fit and is not bias-corrected. For a climate run, add --historical.")
    adjustment = past.adjustment if past else None
    source.check(time, adjustment)
    return Forcing(source, time, adjustment, steps), past


def _in_season(time: xr.DataArray, fit: StoredFit, option: str) -> xr.DataArray:
    inside = time[np.isin(time.dt.month, fit.settings.season)]
    if not len(inside):
        raise InputError(f"{option} has no day in the fit's season, {describe_months(fit.settings.season)}. Check it.")
    return inside


def _reference_days(time: xr.DataArray, fit: StoredFit) -> xr.DataArray:
    """Return the baseline's days: the fit's period if the historical run covers half of it, or else all."""
    dates, fitted = date_numbers(time), date_numbers(fit.rain.time)
    inside = (dates >= fitted[0]) & (dates <= fitted[-1])
    chosen = time[inside] if inside.sum() >= len(fitted) / 2 else time
    if absent := sorted(set(fit.settings.season) - set(chosen.dt.month.values.tolist())):
        names = listed(MONTH_NAMES[month - 1] for month in absent)
        raise InputError(f"--historical has no day in {names}. Give whole seasons.")
    first, last = (format_date(date) for date in date_numbers(chosen)[[0, -1]])
    note(f"Correcting the bias by the historical run from {first} to {last}.")
    if inside.sum() < len(fitted) / 2 and abs(np.median(dates) - np.median(fitted)) > _THIRTY_YEARS:
        warn(f"--historical ({first} to {last}) is decades from the fit's period, so the change between them is lost.")
    if len(chosen) < min(_LEAST_HISTORICAL_YEARS * 28 * len(fit.settings.season), len(fitted) / 2):
        warn(f"--historical has only {counted(len(chosen), 'day')} in the season, so weather is taken for bias.")
    return chosen
