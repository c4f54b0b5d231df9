"""Settle the rows that give one gauge two amounts for the same time."""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtc.messages import InputError
from dtc.numerics.typing import Floats, Ints

_MANY, _MANY_SHARE = 20, 0.05
_SAME_MM = 1.5e-4


class Row(NamedTuple):
    """What an error says of a row."""

    station: str
    moment: str
    file: str
    place: str


class Settled(NamedTuple):
    kept: Ints  # positions, in order of their keys
    repeats: int
    disputed: Ints  # keys


def settled(key: Ints, amount: Floats, conflicts: str, describe: Callable[[int], Row]) -> Settled:
    """Keep one row for each key. A row without an amount gives way to one that has an amount."""
    order = np.argsort(key, kind="stable")
    if not (np.diff(key[order]) == 0).any():
        return Settled(order, 0, key[:0])
    is_blank = np.isnan(amount)
    order = order[~(is_blank & np.isin(key, key[~is_blank]))[order]] if is_blank.any() else order
    key, amount = key[order], amount[order]
    again = np.diff(key) == 0
    clashes = np.flatnonzero(again & (np.abs(np.diff(amount)) > _SAME_MM))
    if len(clashes) and conflicts == "refuse":
        pair = clashes[0], clashes[0] + 1
        one, other = (describe(int(order[row])) for row in pair)
        more = f"; at least {len(clashes) - 1:,} more conflict" if len(clashes) > 1 else ""
        is_systematic = len(clashes) >= max(_MANY, _MANY_SHARE * (amount > 0).sum()) and one.file == other.file
        raise InputError(
            f"Station {one.station} has two amounts for {one.moment}: {amount[pair[0]]:g} mm ({one.place}) and "
            f"{amount[pair[1]]:g} mm ({other.place}){more}. {_remedy(one.moment, is_systematic)}"
        )
    chosen = np.append(~again, True) if conflicts == "last" else np.append(True, ~again)
    chosen &= ~(np.isin(key, key[clashes]) & (conflicts == "missing"))
    return Settled(order[chosen], int(again.sum()) - len(clashes), np.unique(key[clashes]))


def _remedy(moment: str, is_systematic: bool) -> str:
    if is_systematic:
        return (
            "So many conflicts mean that the dates or the stations were misread. Name the columns of the date and the "
            "time with --date-column, as in 'year,month,day,hour', or the stations' column with --station-column. If "
            "the table holds several quantities, choose the rain's rows with --where."
        )
    is_sunday = datetime.date.fromisoformat(moment[:10]).weekday() == 6
    if is_sunday and moment[5:7] in ("03", "04", "09", "10", "11") and moment[11:13] in ("00", "01", "02", "03"):
        return "Summer time may have ended in that hour. If so, name the clock's zone, as in --zone=Europe/Berlin."
    return "Keep one row for each, or set --conflicts to first, last or missing."
