"""The section for return levels."""

import numpy as np
import pandas as pd
import xarray as xr

from dtc.io.calendars import describe_months
from dtc.io.provenance import settings_of
from dtc.report.blocks import Block, Picture, Section, Table
from dtc.report.maps import is_mesh, map_row, thinned


def with_interval(levels: xr.Dataset) -> pd.DataFrame:
    """For points: a row each, and a column of "level (lower to upper)" for each period."""
    levels = levels.compute()
    table = pd.DataFrame(index=levels[levels["shape"].dims[0]].to_index())
    if "name" in levels.coords:
        table["name"] = levels["name"].values
    for period in levels.period.values:
        columns = (levels[f"return_level{part}"].sel(period=period).values for part in ("", "_lower", "_upper"))
        table[f"{period:g} years"] = [
            "" if np.isnan(mean) else f"{mean:.0f} ({lower:.0f} to {upper:.0f})"
            for mean, lower, upper in zip(*columns, strict=True)
        ]
    return table


def answer(levels: xr.Dataset, where: str) -> str | None:
    period = 100.0 if 100.0 in levels.period else float(levels.period.max())
    chosen = levels.sel(period=period)
    if not chosen.return_level.count():
        return None
    lowest, highest = float(chosen.return_level.min()), float(chosen.return_level.max())
    below, above = (
        abs(float((chosen[f"return_level_{side}"] / chosen.return_level).mean()) - 1) for side in ("lower", "upper")
    )
    amount = f"{lowest:.0f} mm" if f"{lowest:.0f}" == f"{highest:.0f}" else f"{lowest:.0f} to {highest:.0f} mm"
    months = settings_of(levels)["fit"]["months"]
    season = "" if len(months) == 12 else f" ({describe_months(months)})"
    return (
        f"The daily rain{season} that is passed once in {period:g} years is {amount} {where}. "
        f"On average its 95% interval runs from {below:.0%} below that to {above:.0%} above."
    )


def levels_section(levels: xr.Dataset, gauges: pd.DataFrame | None) -> Section:
    shown, is_grid = thinned(levels), levels["shape"].ndim == 2
    flagged = (shown.extrapolated > 0) & shown["shape"].notnull()
    blocks: list[Block] = []
    if flagged.any():
        blocks.append(
            f"{float(flagged.sum() / shown['shape'].count()):.0%} of these places are extrapolations "
            f"({'hatched' if is_mesh(flagged) else 'ringed in orange'}): far from any gauge, with a covariate "
            "outside the gauges' range, or with a level under the threshold."
        )
    if not is_grid:
        blocks.append(
            Table.of(with_interval(levels), "Return levels in mm, with 95% intervals.", levels["shape"].size > 20)
        )
    if int((shown["shape"].notnull() & shown.lon.notnull()).sum()) > 1:
        blocks += _maps(shown if is_grid else shown.dropna(str(shown["shape"].dims[0]), subset=["shape"]), gauges)
    return Section("Return levels", blocks, answer(levels, "across the map" if is_grid else "at the chosen points"))


def _maps(levels: xr.Dataset, gauges: pd.DataFrame | None) -> list[Picture]:
    flagged, pictures = (levels.extrapolated > 0) & levels["shape"].notnull(), []
    marks = "" if gauges is None else " Small marks are the gauges."
    for period in levels.period.values[::-1]:
        chosen = levels.sel(period=period)
        fields = {
            f"{period:g}-year level (mm)": (chosen.return_level, "YlGnBu"),
            "Lower 95% bound (mm)": (chosen.return_level_lower, "YlGnBu"),
            "Upper 95% bound (mm)": (chosen.return_level_upper, "YlGnBu"),
            "Interval's width (mm)": (chosen.return_level_upper - chosen.return_level_lower, "magma_r"),
        }
        caption = f"The {period:g}-year level (posterior mean) and its uncertainty, each on its own scale.{marks}"
        pictures.append(Picture.of(map_row(fields, gauges, flagged), caption))
    parameters = {
        "Scale (mm)": (levels["scale"], "viridis"),
        "Shape": (levels["shape"].round(6), "viridis"),
        "Peaks a year": (levels.rate * levels.attrs["days_per_year"], "viridis"),
    }
    above = f"{levels.attrs['threshold']:g} mm"
    if "threshold" in levels:
        parameters, above = parameters | {"Threshold (mm)": (levels["threshold"], "viridis")}, "the threshold"
    caption = f"Posterior means of the parameters, for peaks above {above}."
    return [*pictures, Picture.of(map_row(parameters, gauges), caption)]
