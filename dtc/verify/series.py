"""Climate statistics of daily rain (day, station): joint extremes, spells and totals. NaN is missing."""

import numpy as np

from dtc.numerics.typing import Bools, Floats, Ints


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Floats:
    return np.where(bottom > 0, top / np.maximum(bottom, 1), np.nan)


def block_maxima(rain: Floats, blocks: Ints) -> Floats:
    """Return maxima as (block, station), for sorted block labels; NaN where over a fifth of a block is missing."""
    _, starts, lengths = np.unique(blocks, return_index=True, return_counts=True)
    enough = np.add.reduceat(np.isfinite(rain), starts, dtype=int) >= 0.8 * lengths[:, None]
    return np.where(enough, np.fmax.reduceat(rain, starts), np.nan)


def madogram(maxima: Floats, pairs: Ints, groups: Ints, count: int) -> Floats:
    """Return the F-madogram of each group of pairs (2, pair): 0 for perfect dependence, and 1/6 for none."""
    from scipy.stats import rankdata

    levels = rankdata(maxima, axis=0, nan_policy="omit") / (np.isfinite(maxima).sum(0) + 1)
    gaps = np.abs(levels[:, pairs[0]] - levels[:, pairs[1]]) / 2
    return _ratio(np.bincount(groups, np.nansum(gaps, 0), count), np.bincount(groups, np.isfinite(gaps).sum(0), count))


def quantiles(values: Floats, levels: Floats | float) -> Floats:
    """Return the quantiles of each column, ignoring NaN; NaN for an empty column."""
    out, some = np.full((*np.shape(levels), values.shape[1]), np.nan), np.isfinite(values).any(0)
    if some.any():
        out[..., some] = (np.nanquantile if np.isnan(values).any() else np.quantile)(values[:, some], levels, axis=0)
    return out


def chi(rain: Floats, pairs: Ints, levels: Floats) -> Floats:
    """Return the tail dependence chi(u): the chance that a station exceeds its u-quantile if its partner does."""
    both = np.isfinite(rain[:, pairs[0]] + rain[:, pairs[1]])
    out = []
    for thresholds in quantiles(rain, levels):
        first, second = ((rain > thresholds)[:, ends] & both for ends in pairs)
        out.append(_ratio(np.array(2 * (first & second).sum()), np.array(first.sum() + second.sum())))
    return np.array(out)


def spell_survival(inside: Bools, known: Bools, days: Ints, longest: int) -> Floats:
    """Return the Kaplan-Meier chance that a spell lasts at least 1, 2, ... days. A gap censors a spell."""
    follows = np.append(False, np.diff(days) == 1)[:, None] & np.roll(known, 1, 0) & known
    alive, chances = inside & follows & ~np.roll(inside, 1, 0), [1.0]
    for _ in range(longest - 1):
        watched = np.roll(alive, 1, 0) & follows
        alive = watched & inside
        chances.append(alive.sum() / max(watched.sum(), 1))
    return np.cumprod(chances)


def running_totals(rain: Floats, days: Ints, length: int) -> Floats:
    """Return the totals over every window of `length` consecutive days."""
    starts = np.flatnonzero(days[length - 1 :] - days[: max(len(days) - length + 1, 0)] == length - 1)
    return sum((rain[starts + step] for step in range(1, length)), rain[starts])
