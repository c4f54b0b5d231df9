"""De-accumulate one gauge's running total, which may dip, jitter, drop out, restart or be emptied."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dtc.messages import note, warn
from dtc.numerics.typing import Bools, Floats, Ints

DIPS, RESTARTS = "dips, which are not rain when they recover", "restarts"
EMPTIED, GLITCHES = "falls to a new level, whose steps are missing", "stray readings, which are left out"
_DIP_MM = 3.0  # a little over a tenth of an inch, which is the resolution of many weighing gauges
_JITTER_MM = 0.3
_LARGE_MM = 25.0
_BRIEF, _LONGEST_DROPOUT = 3, 2000  # readings


class Rises(NamedTuple):
    kept: Ints  # the positions of the sound readings
    amount: Floats  # since the sound reading before, or NaN if that is not known
    found: Counter[str]


def rises(totals: Floats, fresh: Bools) -> Rises:
    """Return the rain between readings of a running total in mm. `fresh` marks those known to follow a restart.

    Rain is the rise above the highest reading so far. A fall to under half is a restart, after which the reading
    itself is the rain. A smaller fall is a dip, unless it is so large that the gauge must have been emptied.
    """
    kept = np.flatnonzero(totals > -_DIP_MM)
    stray = _stray(totals[kept], fresh[kept])
    kept = kept[~stray]
    totals, fresh, found = totals[kept], fresh[kept], Counter({GLITCHES: int(stray.sum())})
    amount, change = np.zeros(len(kept)), np.diff(totals, prepend=totals[:1])
    if not len(kept):
        return Rises(kept, amount, found)
    amount[0], mark = np.nan, float(totals[0])
    most = max(float(change.max()), _LARGE_MM)
    changed = np.flatnonzero((change != 0) | fresh)
    for at, total, rise in zip(changed.tolist(), totals[changed].tolist(), change[changed].tolist(), strict=True):
        if fresh[at]:
            amount[at] = mark = max(total, 0.0)
        elif total >= mark:
            amount[at], mark = total - mark, total
        elif total < -rise > _JITTER_MM and total <= most:
            amount[at] = mark = max(total, 0.0)
            found[RESTARTS] += 1
        elif -rise > _DIP_MM:
            amount[at], mark = np.nan, total
            found[EMPTIED] += 1
        else:
            mark = min(mark, total + _DIP_MM)  # evaporation lowers the level for good
            found[DIPS] += rise < 0
    return Rises(kept, amount, found)


def _stray(totals: Floats, fresh: Bools) -> Bools:
    """Find the readings that leave the level and jump back to it: dropouts, and single spikes."""
    stray = np.zeros(len(totals), bool)
    change = np.diff(totals)
    is_sharp = (change < -_DIP_MM) | ((totals[1:] < -change) & (change < -_JITTER_MM))
    for at in np.flatnonzero(is_sharp & ~fresh[1:]) + 1:
        level, ahead = totals[at - 1], totals[at : at + _LONGEST_DROPOUT]
        length = int(np.argmax(ahead > ahead[0] + _JITTER_MM))
        back = ahead[length] - level
        is_same = abs(back) < 0.01 and length <= _BRIEF
        is_near = level > _LARGE_MM and -_DIP_MM <= back <= (0.5 if length <= _BRIEF else 0.02) * level
        if at > 1 and _DIP_MM < totals[at - 2] <= totals[at] < totals[at - 2] + (level - totals[at - 2]) / 2:
            stray[at - 1] = True
        elif length and (is_same or is_near) and not fresh[at : at + length + 1].any():
            stray[at : at + length] = True
    return stray


def restarts_by_clock(totals: Floats, clock: Ints) -> Bools:
    """Return whether each reading is at a time, of the day or the month, by which the total has usually restarted."""
    _, index = np.unique(clock, return_inverse=True)
    was_wet = (totals[:-1] > _JITTER_MM) & ~np.isnan(totals[1:])
    pairs, falls = (
        np.bincount(index[1:], found, index.max(initial=0) + 1)
        for found in (was_wet, was_wet & (totals[1:] < totals[:-1] / 2))
    )
    return ((falls >= 2) & (2 * falls > pairs) & (len(pairs) > 1))[index]


def only_rises(totals: Floats, least: int) -> bool:
    """Return whether readings rise at least `least` times, and hardly ever fall far, as a running total does."""
    known = totals[~np.isnan(totals)]
    ups, downs = (np.diff(known) > 0).sum(), (known[1:] < 0.9 * known[:-1]).sum()
    return bool(ups >= least and downs <= 0.05 * ups)


def report_falls(found: Counter[str], where: str) -> None:
    if words := "; ".join(f"{what} ({count:,})" for what, count in found.items() if count):
        (warn if found[EMPTIED] or found[GLITCHES] else note)(f"{where}: the running total has {words}.")
