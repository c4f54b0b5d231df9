"""A cyclone hazard and a split of gauges in a few lines, for the command line and `dtc.summary`."""

from collections.abc import Callable

import pandas as pd
import xarray as xr

from dtc.cyclones.prediction.accumulations import CAUTION
from dtc.hazard.cyclone_rain.levels import window_name
from dtc.io.summaries import SUMMARIES as INPUTS
from dtc.messages import counted

_MOST_PLACES_SHOWN = 10


def highest_levels(hazard: xr.Dataset) -> pd.DataFrame:
    """Return the highest return level of any place, with a row for each duration and a column for each period."""
    highest = hazard.return_level.max(hazard.return_level.dims[2:]).to_series().unstack(sort=False)
    return highest.rename(index=window_name, columns="{:g} years".format).rename_axis(index=None, columns=None)


def hazard_lines(hazard: xr.Dataset, tabulate: Callable[[xr.Dataset], pd.DataFrame]) -> list[str]:
    """Show the levels of a few places as `tabulate` lays them out, or else the highest levels of any place."""
    places = hazard.return_level.dims[2:]
    if len(places) == 1 and hazard.sizes[places[0]] <= _MOST_PLACES_SHOWN:
        shown, what = tabulate(hazard).rename(index=window_name, level="duration"), "With 95% bounds"
    else:
        shown, what = highest_levels(hazard), f"The highest of any {'basin' if 'basin' in places else 'place'}"
    legend = f"\n{what}, in mm, from {hazard.years:,.6g} years of tracks."
    return [shown.to_string(float_format="{:.0f}".format), legend, CAUTION]


def split_lines(gauges: xr.Dataset) -> list[str]:
    """Say how many days, and how much rain, `split` gave to cyclones. Other gauges get no lines."""
    if "n_cyclone_days" not in gauges.attrs:
        return []
    kept = gauges.n_days - gauges.n_cyclone_days
    return [
        f"Of {counted(gauges.n_days, 'observed day')} at {counted(gauges.sizes['station'], 'gauge')}, "
        f"{gauges.n_cyclone_days:,} are cyclones' and now dry; {kept:,} keep their rain.",
        f"Cyclones brought {gauges.cyclone_rain_mm / (gauges.rain_mm or 1):.1%} of all rain, "
        f"{gauges.n_heaviest_cyclone:,} of the {gauges.n_heaviest:,} heaviest days (one a year at each gauge), and "
        f"the wettest day of {counted(gauges.n_records, 'gauge')}.",
    ]


def gauge_lines(gauges: xr.Dataset) -> list[str]:
    """Describe any gauges, adding what `split` removed if they are its result."""
    return [*INPUTS["gauges"](gauges), *split_lines(gauges)]
