"""A quantity with one value a year, such as the global mean temperature."""

import numpy as np
import pandas as pd

from dtc.io.locations import PathLike, find_one
from dtc.io.tables import read_table, simplified
from dtc.io.units import is_usable
from dtc.messages import InputError, listed

_YEAR_NAMES = ("year", "yr", "time")


def open_yearly(source: pd.Series | PathLike) -> tuple[pd.Series, list[dict[str, str]]]:
    """Its known values by year, and its provenance. A table has a column of years and one other of numbers."""
    if isinstance(source, pd.Series):
        if source.index.dtype.kind not in "fiu" or source.dtype.kind not in "fiu":
            raise InputError("A yearly series must hold numbers, with the years as its index.")
        return _checked(source.rename(str(source.name or "covariate")), "The yearly series"), []
    location = find_one(source)
    wanted = "the column year, and one of values"
    table = read_table(location, lambda names: any(simplified(name) in _YEAR_NAMES for name in names), wanted)
    year = table.column(_YEAR_NAMES)
    assert year is not None
    others = [name for name in table.cells if name != year and any(table.distinct(name))]
    numeric = others if len(others) == 1 else [name for name in others if table.is_numeric(name)]
    if len(numeric) != 1:
        found = f"the columns {listed(others)}" if others else "no column"
        raise InputError(f"{table.name} has {found} beside {year}. Keep just one, of numbers.")
    series = pd.Series(table.numbers(numeric[0]), table.numbers(year), name=numeric[0])
    return _checked(series, table.name), [location.describe()]


def _checked(series: pd.Series, name: str) -> pd.Series:
    series = series[is_usable(series.to_numpy(float)) & (series > -99)].astype(float)  # -99.9 is a usual gap
    years = series.index.to_numpy(float)
    if series.empty or not ((years == np.round(years)) & (np.abs(years) < 1e6)).all():
        raise InputError(f"{name} must have values, each beside a whole year such as 1990.")
    series.index = years.astype(int)
    if len(repeated := series.index[series.index.duplicated()].unique()):
        raise InputError(f"{name} lists {listed(repeated)} more than once. Give one value a year.")
    return series.sort_index()
