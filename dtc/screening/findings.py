"""What a check reports, and the search for the span of time that shows a fault best."""

from typing import NamedTuple

import numpy as np

from dtc.numerics.typing import Floats, Ints

DROP, REVIEW, KEEP = ACTIONS = ("drop", "review", "keep")


class Finding(NamedTuple):
    gauge: int
    first: int  # the first and last steps of the time axis
    last: int
    amount: float  # in mm: the value, or the largest of the span
    check: str
    evidence: str
    action: str
    weekday: int | None = None  # if only the amounts of this day of the week are suspect; Monday is 0


class Spans(NamedTuple):
    gain: Floats
    first: Ints
    last: Ints


def best_spans(gains: Floats) -> Spans:
    """Return the shortest span along the last axis with the largest sum (Kadane's algorithm).

    With each element's log likelihood ratio of faulty to sound, that span is the likeliest extent of a fault.
    """
    before = np.cumsum(np.pad(np.nan_to_num(gains), [(0, 0)] * (gains.ndim - 1) + [(1, 0)]), axis=-1)
    lowest = np.minimum.accumulate(before, axis=-1)
    lowest_at = np.maximum.accumulate(np.where(before == lowest, np.arange(before.shape[-1]), 0), axis=-1)
    end = (before - lowest).argmax(-1)
    first = np.take_along_axis(lowest_at, end[..., None], -1)[..., 0]
    return Spans((before - lowest).max(-1), first, end - 1)


def quantile_along(values: Floats, share: float, axis: int) -> Floats:
    """Return `np.nanquantile`'s values, many times faster for many short rows, and NaN for an empty row."""
    if not values.shape[axis]:
        return np.full(np.delete(values.shape, axis), np.nan)
    ordered = np.sort(values, axis)
    position = np.maximum(np.isfinite(ordered).sum(axis, keepdims=True) - 1, 0) * share
    below, above = (np.take_along_axis(ordered, one(position).astype(int), axis) for one in (np.floor, np.ceil))
    return (below + (above - below) * (position % 1)).squeeze(axis)
