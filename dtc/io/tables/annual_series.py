"""A quantity with one value a year, such as the global mean temperature."""

import re

import numpy as np
import pandas as pd

from dtc.io.cf.rain_units import is_usable
from dtc.io.storage.locations import PathLike, find_one
from dtc.io.tables.delimited import MISSING, Table, read_table, simplified
from dtc.messages import InputError, counted, listed, note

_YEAR_NAMES = ("year", "yr", "years", "time", "date")
_DATE = re.compile(r"(\d{4})[-/]\d\d?([-/]\d\d?([ T][\d:.]+Z?)?)?|\d\d?[-/.]\d\d?[-/.](\d{4})")
_ANNUAL_NAMES = ("j_d", "annual", "ann", "no_smoothing")  # beside months, or beside a smoothed series
_OF_ERROR = re.compile(r"(^|_)(lower|upper|unc|uncertainty|confidence|ci|sd|std|error)(_|$)")
_GAPS = {"*" * count: np.nan for count in range(3, 7)}
_CODES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9)


def open_yearly(source: pd.Series | PathLike) -> tuple[pd.Series, list[dict[str, str]]]:
    """Return the known values by year, and their provenance.

    A table has a column of years or dates, and one of values.
    """
    if isinstance(source, pd.Series):
        if isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex):
            source = source.set_axis(source.index.year)
        if source.index.dtype.kind not in "fiu" or source.dtype.kind not in "fiu":
            raise InputError("A yearly series must hold numbers, with the years as its index.")
        return _checked(source.rename(str(source.name or "covariate")), "The yearly series"), []
    location = find_one(source)
    wanted = "the column year, and one of values, as in year,warming"
    table = read_table(location, lambda names: any(simplified(name) in _YEAR_NAMES for name in names), wanted)
    year = table.column(_YEAR_NAMES)
    assert year is not None
    dated = {
        cell.lower(): float(match[1] or match[4]) for cell in table.distinct(year) if (match := _DATE.fullmatch(cell))
    }
    column = _column_of_values(table, year)
    series = pd.Series(table.numbers(column, _GAPS), table.numbers(year, dated), name=column)
    return _checked(series, table.name), [location.describe()]


def _column_of_values(table: Table, year: str) -> str:
    others = [name for name in table.cells if simplified(name) not in _YEAR_NAMES and any(table.distinct(name))]
    if len(others) == 1:
        return others[0]
    # One bad cell must not hand the choice to another column, so any number makes a column a candidate.
    numeric = [
        name
        for name in others
        if any(re.fullmatch(r"\W?[\d.,]+", cell) and cell not in MISSING for cell in table.distinct(name))
    ]
    annual = [name for name in numeric if simplified(name) in _ANNUAL_NAMES]
    chosen = annual or [name for name in numeric if not _OF_ERROR.search(simplified(name))]
    if not others:
        raise InputError(f"{table.name} has no values beside {year}. Add a column of them, as in year,warming.")
    if len(chosen) != 1:
        raise InputError(f"{table.name} has the columns {listed(others)} beside {year}. Keep just one, of numbers.")
    if len(numeric) > 1:
        note(f"{table.name}: took the column {chosen[0]} as the yearly values.")
    return chosen[0]


def _without_codes(series: pd.Series, name: str) -> pd.Series:
    """Drop missing-value codes. As 99.9 could be a true value, it is dropped only if it lies far from the others."""
    suspect = series.abs().astype(float).round(3).isin(_CODES)
    others = series[~suspect]
    reach = others.max() - others.min()
    gaps = suspect & ~series.between(others.min() - reach, others.max() + reach)
    if gaps.any():
        codes = listed(f"{code:g}" for code in series[gaps].unique())
        note(f"{name}: took {codes} as missing, in {counted(int(gaps.sum()), 'year')}.")
    return series[~gaps]


def _checked(series: pd.Series, name: str) -> pd.Series:
    series = _without_codes(series[is_usable(series.to_numpy(float))], name).astype(float)
    years = series.index.to_numpy(float)
    if series.empty or not ((np.abs(years) < 1e4).all() and np.isin(years % 1, (0, 0.5)).all()):  # .5 is mid-year
        raise InputError(f"{name} must have one value a year, each beside a whole year such as 1990.")
    series.index = np.floor(years).astype(int)
    if len(repeated := series.index[series.index.duplicated()].unique()):
        raise InputError(f"{name} lists {listed(repeated)} more than once. Give one value a year, such as its mean.")
    return series.sort_index()
