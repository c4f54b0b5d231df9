"""A change in plain words, for the command line and the report alike."""

import pandas as pd
import xarray as xr

from dtc.hazard.climate_change.layer import SHARES
from dtc.io.cf.calendars import describe_months
from dtc.io.cf.durations import duration_name
from dtc.io.grids.coordinates import target_dims
from dtc.io.provenance import Result, settings_of

LEFT_OUT = "The intervals leave out the choice of climate model and scenario, which can matter as much."


def years_in_words(result: Result, which: str) -> str:
    return "{}-{}".format(*result.attrs[f"{which}_years"])


def periods_in_words(change: Result) -> str:
    return f"{years_in_words(change, 'future')} against {years_in_words(change, 'baseline')}"


def typical_factors(change: xr.Dataset) -> pd.DataFrame:
    """By duration and period, each variable's median over the places."""
    names = [name for name in change.data_vars if str(name).startswith(("factor", "model_factor"))]
    table = change[names].compute().median(target_dims(change)).to_dataframe(["duration", "period"])
    return table.astype(float).rename(index=duration_name, level="duration")


def factors_in_words(change: xr.Dataset) -> pd.DataFrame:
    table = typical_factors(change).rename(index="{:g} years".format, level="period")
    columns = {"factor": "factor", "model_factor": "of the model's own rain"}
    return pd.DataFrame(
        {
            label: [with_bounds(row, name, ".2f") for _, row in table.iterrows()]
            for name, label in columns.items()
            if name in table
        },
        table.index,
    )


def with_bounds(row: pd.Series, name: str, form: str) -> str:
    mean, lower, upper = (format(row[name + end], form) for end in ("", "_lower", "_upper"))
    return "" if pd.isna(row[name]) else f"{mean} ({lower} to {upper})"


def basis_in_words(change: xr.Dataset) -> str:
    return (
        f"{periods_in_words(change)}, in "
        f"{describe_months(settings_of(change)['months'])}. {change.novel_share:.0%} of the future's days are novel. "
        f"The factors include {change.heavy_day_factor - 1:+z.0%} from the check against the gauges' heavy days."
    )


def headline(result: xr.Dataset) -> xr.Dataset:
    """Of future levels: the duration nearest a day, and the period nearest 100 years."""
    one = result.isel(definition=0, missing_dims="ignore")
    return one.sel(duration=24.0, method="nearest").sortby("period").sel(period=100.0, method="nearest")


def future_in_words(result: xr.Dataset) -> str:
    one = headline(result)
    if not one.factor.count():
        return "No place has a future level."
    names = ["today_level", "return_level", "factor", "factor_lower", "factor_upper"]
    typical = pd.Series({name: float(one[name].mean()) for name in names})
    shares = ", ".join(
        f"{share:.0%} from {words}" for name, words in SHARES.items() if (share := float(one[name].mean()))
    )
    form = ".2f" if one.return_level.units == "in" else ".0f"
    return (
        f"The {one.period.item():g}-year level of {duration_name(one.duration.item())}"
        f"{', as a mean over the places,' * (one.factor.size > 1)} is {typical.today_level:{form}} today and "
        f"{typical.return_level:{form}} {one.return_level.units} in {result.attrs['change_years']}: a factor of "
        f"{with_bounds(typical, 'factor', '.2f')}. Its variance is {shares}."
    )
