"""Tables and rarities as people read them, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtc.hazard.design.points import point_names
from dtc.hazard.design.rarity import LONGEST_PERIOD
from dtc.io.cf.calendars import describe_months
from dtc.io.cf.durations import duration_name
from dtc.io.provenance import settings_of


def circumstances(result: xr.Dataset) -> str:
    """What any result of a fit holds for, as a phrase that may be empty."""
    months = settings_of(result)["fit"]["months"]
    parts = [f"in {describe_months(months)}"] * (len(months) < 12)
    parts += ["in sliding windows"] * ("sliding" in result.attrs) + ["with cyclones"] * ("cyclones" in result.attrs)
    parts += [f"for the climate of {result.attrs['climate']}"] if "climate" in result.attrs else []
    parts += ["after the change of climate"] * ("change" in result.attrs)
    return "".join(f" {part}" for part in parts)


def conditions(table: xr.Dataset) -> str:
    unit = "inches" if table.unit.item() == "in" else "mm"
    return (
        f"Depths in {unit}{circumstances(table)}, with 95% bounds. A partial-duration depth is passed once in so many "
        "years on average; an annual-maximum one, in one year of so many."
    )


def depth_frame(table: xr.Dataset) -> pd.DataFrame:
    """A row for each point, definition and duration, and a column for each period."""
    digits = 2 if table.unit.item() == "in" else int(not table.return_level.min() >= 10)
    rows = {"point": point_names(table), "definition": table.definition.values, "duration": table.duration_name.values}
    return _with_bounds(table, rows, digits)


def levels_frame(levels: xr.Dataset) -> pd.DataFrame:
    """Of levels at points or over basins: a row for each of them and each duration, in hours."""
    place = levels.return_level.dims[-1]
    rows = {place: point_names(levels) if place == "station" else levels[place].values}
    return _with_bounds(levels.transpose(place, ...), rows | {"duration": levels.duration.values}, 0)


def _with_bounds(table: xr.Dataset, labels: Mapping[Any, Any], digits: int) -> pd.DataFrame:
    parts = (table[f"return_level{end}"].transpose(..., "period").values.ravel() for end in ("", "_lower", "_upper"))
    cells = [
        "" if np.isnan(row[0]) else "{:.{n}f} ({:.{n}f}-{:.{n}f})".format(*row, n=digits)
        for row in zip(*parts, strict=True)
    ]
    rows = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    columns = [f"{period:g} year{'s' * (period != 1)}" for period in table.period.values.tolist()]
    return pd.DataFrame(np.reshape(cells, (len(rows), -1)), rows, columns)


def _years(period: float) -> str:
    if period >= LONGEST_PERIOD * 0.999:
        return "over a million"
    return "" if np.isnan(period) else f"{float(f'{period:.2g}'):,g}" if period < 1e5 else f"{round(period, -4):,.0f}"


def rarity_frame(rarity: xr.Dataset) -> pd.DataFrame:
    headings = {"": "return period (years)", "_lower": "2.5%", "_upper": "97.5%"}
    columns = {name: [_years(one) for one in rarity[f"return_period{end}"].values] for end, name in headings.items()}
    columns["chance in a year"] = [f"{100 * one:.2g}%".replace("1e+02", "100") for one in rarity.annual_chance.values]
    return pd.DataFrame(columns, pd.Index(point_names(rarity), name="point"))


def rarity_in_words(rarity: xr.Dataset) -> str:
    event = f"{rarity.depth.item():g} {rarity.unit.item()} in {duration_name(rarity.duration.item())}"
    event += circumstances(rarity) and f",{circumstances(rarity)},"
    if not (periods := rarity.return_period).count():
        return f"No point can say how rare {event} is."
    if periods.size > 1:
        least, most = _years(float(periods.min())), _years(float(periods.max()))
        return f"{event} is passed once in {least} to {most} years, depending on the point."
    median, lower, upper, _ = rarity_frame(rarity).iloc[0]
    return (
        f"{event} is passed here once in about {median} years (95% interval {lower} to {upper}). "
        "Somewhere in a region, such a depth comes far more often."
    )
