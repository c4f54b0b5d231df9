"""Design tables, return levels and rarities as text, for the terminal, `dtc.summary` and the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.hazard.climate_change.summaries import LEFT_OUT, future_in_words
from dtc.hazard.design.points import point_names
from dtc.hazard.design.rarity import LONGEST_PERIOD
from dtc.io.cf.calendars import describe_months
from dtc.io.cf.durations import duration_name
from dtc.io.provenance import settings_of

_MOST_PRINTED = 3


def circumstances(result: xr.Dataset) -> str:
    """Return the season, window and climate that a result holds for, as a phrase that may be empty."""
    months = settings_of(result)["fit"]["months"]
    applies = {
        f"in {describe_months(months)}": len(months) < 12,
        "in sliding windows": "sliding" in result.attrs,
        "with cyclones": "cyclones" in result.attrs,
        f"for the climate of {result.attrs.get('climate')}": "climate" in result.attrs,
        "under climate change": "change" in result.attrs,
    }
    return "".join(f" {phrase}" for phrase, holds in applies.items() if holds)


def conditions(table: xr.Dataset) -> str:
    unit = "inches" if table.unit.item() == "in" else "mm"
    return (
        f"Depths in {unit}{circumstances(table)}, with 95% credible intervals. A T-year partial-duration depth is "
        "exceeded once in T years on average. An annual-maximum depth has annual exceedance probability (AEP) 1/T."
    )


def depth_frame(table: xr.Dataset) -> pd.DataFrame:
    """Lay out a design table with a row for each point, definition and duration, and a column for each period."""
    digits = 2 if table.unit.item() == "in" else int(not table.return_level.min() >= 10)
    rows = {"point": point_names(table), "definition": table.definition.values, "duration": table.duration_name.values}
    return _with_bounds(table.transpose("station", "definition", "duration", ...), rows, digits)


def levels_frame(levels: xr.Dataset) -> pd.DataFrame:
    """Lay out levels at points or over basins, with a row for each of them and each duration in hours."""
    place = levels.return_level.dims[-1]
    rows = {place: point_names(levels) if place == "station" else levels[place].values}
    rows |= {"duration": levels.duration.values} if "duration" in levels.dims else {}
    return _with_bounds(levels.transpose(place, ...), rows, 0)


def _with_bounds(table: xr.Dataset, labels: Mapping[Any, Any], digits: int) -> pd.DataFrame:
    parts = (table[f"return_level{end}"].transpose(..., "period").values.ravel() for end in ("", "_lower", "_upper"))
    cells = [
        "" if np.isnan(row[0]) else "{:.{n}f} ({:.{n}f}-{:.{n}f})".format(*row, n=digits)
        for row in zip(*parts, strict=True)
    ]
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    columns = ["1 year" if period == 1 else f"{period:g} years" for period in table.period.values.tolist()]
    return pd.DataFrame(np.reshape(cells, (len(rows), -1)), rows, columns)


def _years(period: float) -> str:
    if period >= LONGEST_PERIOD * 0.999:
        return "over a million"
    return "" if np.isnan(period) else f"{float(f'{period:.2g}'):,g}" if period < 1e5 else f"{round(period, -4):,.0f}"


def rarity_frame(rarity: xr.Dataset) -> pd.DataFrame:
    headings = {"": "return period (years)", "_lower": "2.5%", "_upper": "97.5%"}
    columns = {name: [_years(one) for one in rarity[f"return_period{end}"].values] for end, name in headings.items()}
    columns["chance in a year (AEP)"] = [
        f"{100 * one:.2g}%".replace("1e+02", "100") for one in rarity.annual_chance.values
    ]
    return pd.DataFrame(columns, pd.Index(point_names(rarity), name="point"))


def rarity_in_words(rarity: xr.Dataset) -> str:
    event = f"{rarity.depth.item():g} {rarity.unit.item()} in {duration_name(rarity.duration.item())}"
    periods, under = rarity.return_period, circumstances(rarity)
    event += f",{under}," if under else ""
    if not periods.count():
        return f"No point has a return period for {event.rstrip(',')}."
    if periods.size > 1:
        least, most = _years(float(periods.min())), _years(float(periods.max()))
        return f"{event} is exceeded once in {least} to {most} years, depending on the point."
    median, lower, upper, _ = rarity_frame(rarity).iloc[0]
    return (
        f"{event} is exceeded here once in about {median} years (95% interval {lower} to {upper}). "
        "Somewhere in a region, such a depth comes far more often."
    )


def future_lines(result: xr.Dataset) -> list[str]:
    return [future_in_words(result), LEFT_OUT] if "factor" in result else []


def first_depths(table: xr.Dataset) -> tuple[pd.DataFrame, str]:
    """Return the depths of the first few points, and a remark on how to read them."""
    rest = table.sizes["station"] - _MOST_PRINTED
    remark = conditions(table) + (f" {rest:,} more points are in the result, but not shown." if rest > 0 else "")
    return depth_frame(table.isel(station=slice(_MOST_PRINTED))), "\n".join([remark, *future_lines(table)])
