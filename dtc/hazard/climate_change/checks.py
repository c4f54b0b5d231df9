"""Open a stored change, and say where it does not suit the fit that it is to be applied to."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dtc.extremes.model import trends
from dtc.hazard.climate_change.factors import KIND
from dtc.hazard.climate_change.layer import FutureLayer
from dtc.hazard.climate_change.summaries import years_in_words
from dtc.io import provenance
from dtc.io.cf.calendars import describe_months
from dtc.io.cf.durations import duration_name
from dtc.io.results.outputs import open_result
from dtc.io.storage.locations import PathLike, redacted
from dtc.messages import InputError, counted, listed, warn

_MOST_YEARS_APART = 10
_ANOTHER_REGION_KM = 1000.0


def open_change(change: xr.Dataset | PathLike) -> xr.Dataset:
    in_memory = isinstance(change, xr.Dataset | xr.DataTree)
    opened = change if isinstance(change, xr.Dataset | xr.DataTree) else open_result(change)
    kind = opened.attrs.get(provenance.KIND, "no dtc result")
    if kind != KIND or not isinstance(opened, xr.Dataset):
        name = "this" if in_memory else redacted(str(change))
        raise InputError(f"--change: {name} holds {kind}. Give the output of `dtc hazard change`.")
    return opened.compute(scheduler="sync")


def future_layer(
    change: xr.Dataset, fit: xr.DataTree, hours: Sequence[float], year: int | None, warming: float | None
) -> FutureLayer:
    """For a fit with these durations, whose levels are asked for this year or warming."""
    layer = FutureLayer.of(change)
    _check_durations(layer, hours)
    _check_places(layer, fit["constant_data"].to_dataset())
    ours, theirs = (provenance.settings_of(result)["months"] for result in (fit, change))
    if set(ours) != set(theirs):
        warn(
            f"The levels are of {describe_months(ours)}, but the factors of {describe_months(theirs)}, and seasons "
            "change differently. Give both fits the same --months."
        )
    _check_baseline(change, fit, year, warming)
    return layer


def _check_durations(layer: FutureLayer, hours: Sequence[float]) -> None:
    if longer := [duration_name(one) for one in hours if one > 24 * layer.days[-1]]:
        raise InputError(
            f"--change has factors up to {layer.days[-1]:g}d, and the fit has {listed(longer)}. "
            f"Run `dtc hazard change` with --durations up to {-(-max(hours) // 24):g}d."
        )
    if shorter := [duration_name(one) for one in hours if one < 24]:
        warn(
            f"A projection has whole days only, so {listed(shorter)} takes the one-day factor. "
            "Short downpours are expected to grow more than that."
        )


def _check_places(layer: FutureLayer, stations: xr.Dataset) -> None:
    placed = np.isfinite(stations["lon"].values + stations["lat"].values)
    if not placed.any():
        raise InputError("--change needs to know where the gauges are. Fit them again with --stations.")
    km = layer.distances_km(stations["lon"].values[placed], stations["lat"].values[placed])
    if km.min() > max(_ANOTHER_REGION_KM, layer.reach_km):
        raise InputError(f"--change is of a region {km.min():,.0f} km from the nearest gauge. Give this region's.")
    if far := int((km > layer.reach_km).sum()):
        warn(
            f"No factor lies within {layer.reach_km:,.0f} km of {far:,} of the fit's {counted(len(km), 'gauge')}. "
            "`factor_extrapolated` marks such places."
        )


def _check_baseline(change: xr.Dataset, fit: xr.DataTree, year: int | None, warming: float | None) -> None:
    middle = int(np.mean(change.attrs["baseline_years"]))
    baseline = f"The factors start from {years_in_words(change, 'baseline')}"
    if trends.GROUP in fit:
        year = fit[trends.GROUP].attrs["last_year"] if year is None else year
        if warming is not None or abs(year - middle) > _MOST_YEARS_APART:
            stated = f"{year}" if warming is None else f"a warming of {warming:g}"
            warn(
                f"{baseline}, but the levels from {stated}, so any change between the two is counted twice, or not "
                f"at all. Give --year {middle}."
            )
        return
    whole = fit["observed_data"].dataset["annual_maximum"].count("station")
    if whole.any() and abs((centre := float(whole["year"].weighted(whole).mean())) - middle) > _MOST_YEARS_APART:
        warn(
            f"{baseline}, but the gauges' records centre on {centre:.0f}, so any change between the two is counted "
            "twice, or not at all. Fit them to like years with --start and --end, or with --trend."
        )
