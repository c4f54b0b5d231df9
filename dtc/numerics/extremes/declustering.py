"""Runs declustering, which keeps one peak from each storm."""

import numpy as np

from dtc.numerics.typing import Bools, Floats, Ints


def cluster_peaks(site: Ints, day: Ints, amount: Floats, run_length: int, keep_ties: bool) -> Bools:
    """Mark the exceedances that are the largest of their cluster. They must be ordered by site and day.

    A cluster ends after `run_length` days without an exceedance, whether or not those days were observed. If days tie
    for the maximum, the first is kept, or all of them with `keep_ties`.
    """
    if len(site) == 0:
        return np.zeros(0, bool)
    opens = np.r_[True, (np.diff(site) != 0) | (np.diff(day) > run_length)]
    cluster = np.cumsum(opens) - 1
    peak = amount == np.maximum.reduceat(amount, np.flatnonzero(opens))[cluster]
    if not keep_ties:
        tied = np.flatnonzero(peak)
        peak[tied[1:][np.diff(cluster[tied]) == 0]] = False
    return peak
