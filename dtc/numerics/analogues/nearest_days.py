"""Nearest-neighbour search for analogue days, in blocks that bound its memory."""

import numpy as np

from dtc.numerics.typing import Floats, Ints

_DISTANCES_AT_ONCE = 2_000_000


def nearest(
    queries: Floats, library: Floats, count: int, dates: Ints, library_dates: Ints, window: int
) -> tuple[Ints, Floats]:
    """Return the positions and distances (query, rank) of the nearest days in the library.

    Days within `window` days of a query's date count as infinitely far.
    """
    count, library = min(count, len(library)), library.astype(float)
    positions, distances = np.empty((len(queries), count), np.int32), np.empty((len(queries), count), np.float32)
    halved, step = (library**2).sum(1) / 2, max(_DISTANCES_AT_ONCE // len(library), 1)
    firsts, lasts = (
        np.searchsorted(library_dates, dates - window),
        np.searchsorted(library_dates, dates + window, "right"),
    )
    for first in range(0, len(queries), step):
        rows = slice(first, first + step)
        block = queries[rows].astype(float)
        scores = block @ library.T
        np.subtract(halved, scores, out=scores)
        for row in np.flatnonzero(lasts[rows] > firsts[rows]):
            scores[row, firsts[first + row] : lasts[first + row]] = np.inf
        found = np.sort(np.argpartition(scores, count - 1, axis=1)[:, :count], axis=1)
        squares = 2 * np.take_along_axis(scores, found, 1) + (block**2).sum(1, keepdims=True)
        order = np.argsort(squares, axis=1, kind="stable")
        positions[rows] = np.take_along_axis(found, order, 1)
        distances[rows] = np.sqrt(np.maximum(np.take_along_axis(squares, order, 1), 0.0))
    return positions, distances
