"""Relative vorticity on any grid, from smoothed winds."""

import numpy as np
from scipy.ndimage import correlate1d

from dtc.numerics.typing import Floats


def smoothed(field: Floats, bandwidths: tuple[float, float]) -> Floats:
    """Smooth with a double exponential kernel of these widths in cells, giving no weight to edges and gaps."""
    known = np.isfinite(field)
    sums = np.stack([np.where(known, field, 0.0), known])
    for axis, width in enumerate(bandwidths, 1):
        reach = int(np.ceil(5 * width))
        sums = correlate1d(sums, np.exp(-np.abs(np.arange(-reach, reach + 1)) / width), axis, mode="constant")
    return np.where(known, sums[0] / np.maximum(sums[1], 1e-30), np.nan)


def vorticity(u: Floats, v: Floats, x: Floats, y: Floats, bandwidth: float, along_grid: bool) -> Floats:
    """Return the vorticity, positive anticlockwise, by centred differences.

    `x` and `y` are the cells' coordinates, in the unit of `bandwidth`. The wind's components point along `x` and `y`
    or, with `along_grid`, along the rows and up the columns.
    """
    (x_up, x_along), (y_up, y_along) = np.gradient(x), np.gradient(y)
    up, along = np.hypot(x_up, y_up), np.hypot(x_along, y_along)
    if along_grid:
        u, v = u * x_along / along + v * x_up / up, u * y_along / along + v * y_up / up
    widths = bandwidth / float(np.median(up)), bandwidth / float(np.median(along))
    (u_up, u_along), (v_up, v_along) = (np.gradient(smoothed(part, widths)) for part in (u, v))
    turning = v_along * y_up - v_up * y_along + u_along * x_up - u_up * x_along
    return np.divide(turning, x_along * y_up - x_up * y_along)
