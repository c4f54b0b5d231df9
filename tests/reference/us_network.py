"""The US Historical Climatology Network with NOAA's flagged values left in, and a screen's score against the flags."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import dtc
from dtc.numerics.sphere import cartesian_km
from tests.reference.real_data import DATA, require

FOLDER = DATA / "us_daily"
ERROR_FLAGS = list("GKOSX")


def network() -> xr.Dataset:
    require(FOLDER)
    return dtc.open_gauges(FOLDER / "daily.nc")


def flags() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "labels.csv.gz", parse_dates=["date"])


def errors() -> pd.Index:
    """The stations and dates whose flags mark a wrong amount, and not a wrong date or period."""
    flagged = flags()
    return flagged[flagged.qflag.isin(ERROR_FLAGS)].set_index(["station", "date"]).index


def is_in_design_half(gauges: xr.Dataset) -> pd.Series:
    """The screen was designed on the states whose cooperative code is odd. An airport goes with the nearest gauge."""
    names, points = gauges.station.to_series(), cartesian_km(gauges.lon.values, gauges.lat.values)
    is_cooperative = names.str.startswith("USC").to_numpy()
    codes = names[is_cooperative].str[5:7].astype(int).to_numpy()
    return pd.Series(codes[KDTree(points[is_cooperative]).query(points)[1]] % 2 == 1, names.index)


def large_amounts(gauges: xr.Dataset) -> pd.DataFrame:
    """The amounts over twice their gauge's median annual maximum. Those flagged and over four times are gross."""
    years = (rain := gauges.precip.compute()).groupby("time.year")
    size = rain.values / years.max().where(years.count() > 300).median("year").values[:, None]
    station, day = np.nonzero(size > 2)
    table = pd.DataFrame({"station": gauges.station.values[station], "date": gauges.time.values[day]})
    is_flagged = pd.MultiIndex.from_frame(table).isin(errors())
    is_design = is_in_design_half(gauges).to_numpy()[station]
    return table.assign(flagged=is_flagged, gross=is_flagged & (size[station, day] > 4), design=is_design)


def is_covered(amounts: pd.DataFrame, review: xr.Dataset, actions: list[str]) -> np.ndarray:
    """Whether each amount lies within a finding that has one of these actions."""
    findings = review[["station", "start", "end", "action"]].to_dataframe()
    findings = findings[findings.action.isin(actions)]
    pairs = amounts.reset_index(names="row").merge(findings, on="station")
    inside = pairs.date.between(pd.to_datetime(pairs.start), pd.to_datetime(pairs.end))
    return amounts.index.isin(pairs.row[inside])


def scores(amounts: pd.DataFrame, review: xr.Dataset) -> dict[str, float]:
    dropped, doubted = is_covered(amounts, review, ["drop"]), is_covered(amounts, review, ["drop", "review"])
    return {
        "gross errors dropped": dropped[amounts.gross].mean(),
        "other amounts dropped": dropped[~amounts.flagged].mean(),
        "flagged amounts found": doubted[amounts.flagged].mean(),
        "other amounts doubted": doubted[~amounts.flagged].mean(),
    }


def without_flagged(gauges: xr.Dataset) -> xr.Dataset:
    rain, flagged = gauges.precip.values.copy(), flags()
    rain[gauges.indexes["station"].get_indexer(flagged.station), gauges.indexes["time"].get_indexer(flagged.date)] = (
        np.nan
    )
    return gauges.assign(precip=gauges.precip.copy(data=rain))
