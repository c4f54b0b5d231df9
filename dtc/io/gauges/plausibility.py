"""Warn of records that are possible but unlikely. Nothing is removed: a real extreme looks unlikely too."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dtc.cluster.tasks import compute, task
from dtc.io.cf.accumulation import DAY, step_of
from dtc.messages import listed, warn
from dtc.numerics.typing import Floats

_WETTEST_YEAR_MM = 14_000.0  # above the mean of any gauge
_SPIKE_MM, _SPIKE_RATIO = 300.0, 5.0
_STUCK_STEPS, _STUCK_MM = 7, 5.0
_CODES = (99.9, 99.99, 999.0, 999.9)


class Totals(NamedTuple):
    amounts: int
    largest: float
    where: str  # of the largest
    empty: int  # stations


def checked(gauges: xr.Dataset) -> Totals:
    """Warn of each kind of implausible record, and return the totals that the ingest command prints."""
    blocks = gauges.precip.data.rechunk({1: -1}).to_delayed().ravel()
    count, wet, total, largest, second, at, stuck, coded, falls = np.hstack(
        compute([task(_statistics, block) for block in blocks], "Checking gauges")
    )
    names, step = gauges.station.values, step_of(gauges.time)
    daily, days = step == DAY, count * step / DAY
    never_dry, never_wet = (days >= 100) & (wet > 0.98 * count), (days >= 1000) & (wet == 0)
    too_wet = (days >= 180) & (365 * total > _WETTEST_YEAR_MM * days)
    has_spike = (wet >= 30) & (largest > np.maximum(_SPIKE_MM, _SPIKE_RATIO * second))
    doubts = {
        "is hardly ever dry; if dry steps were left out, they count as missing, so give --unlisted=dry": never_dry,
        "only rises, like a running total; give the amount of each step": (wet >= 50) & (falls < 0.02 * wet),
        "has no rain at all in 1,000 days or more; check whether zero is its code for missing": never_wet,
        "has more rain a year than any place on Earth; check --units": too_wet,
        "has many wet days, but none over 5 mm; check --units": daily & (wet >= 100) & (largest < 5),
        f"has one amount over {_SPIKE_RATIO:g} times its second largest; check that amount": has_spike,
        f"repeats one amount for {_STUCK_STEPS} days; check for a stuck gauge or a split total": daily & (stuck > 0),
        "often has exactly 99.9 or 999 mm; if that is a missing-value code, give it as --missing": coded >= 3,
    }
    for words, found in doubts.items():
        if found.any():
            which = "1 station" if found.sum() == 1 else f"Each of {found.sum():,} stations"
            warn(f"{which} ({listed(names[found], 5)}) {words}.")
    if not count.any():
        warn("Every amount is missing. If only the wet hours are listed, give --unlisted=dry.")
    top = int(largest.argmax())
    moment = str(gauges.indexes["time"][int(at[top])])[: 10 if daily else 16]
    return Totals(int(count.sum()), float(largest[top]), f"at {names[top]} on {moment}", int((count == 0).sum()))


def _statistics(block: Floats) -> Floats:
    values, change = np.nan_to_num(block), np.diff(block, axis=1)
    top = np.partition(np.pad(values, ((0, 0), (1, 0))), -2, axis=1)[:, -2:]
    same = np.pad(((change == 0) & (values[:, 1:] >= _STUCK_MM)).cumsum(1), ((0, 0), (1, 0)))
    stuck = (same[:, _STUCK_STEPS - 1 :] - same[:, : 1 - _STUCK_STEPS] == _STUCK_STEPS - 1).sum(1)
    counts = [one.sum(1) for one in (np.isfinite(block), values > 0, values)]
    return np.array(
        [*counts, top[:, 1], top[:, 0], values.argmax(1), stuck, np.isin(values, _CODES).sum(1), (change < 0).sum(1)]
    )
