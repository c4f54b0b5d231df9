"""The functional boxplot of Sun and Genton (2011), for an ensemble of curves."""

from typing import NamedTuple

import numpy as np

from dtc.numerics.typing import Floats


class FunctionalBox(NamedTuple):
    median: Floats
    box: Floats  # (lower or upper, step): the envelope of the deeper half
    whiskers: Floats  # the envelope of the curves that stay within 1.5 box heights of the box


def band_depth(curves: Floats) -> Floats:
    """Return the modified band depth of (curve, step): the mean share of steps that a curve is between two curves."""
    from scipy.stats import rankdata

    count = len(curves)
    below, above = rankdata(curves, "min", axis=0) - 1, count - rankdata(curves, "max", axis=0)
    return 1 - (below * (below - 1) + above * (above - 1)).mean(1) / (count * (count - 1))


def functional_box(curves: Floats) -> FunctionalBox:
    ordered = curves[np.argsort(-band_depth(curves), kind="stable")]
    deeper = ordered[: -(-len(curves) // 2)]
    low, high = deeper.min(0), deeper.max(0)
    usual = ordered[((ordered >= low - 1.5 * (high - low)) & (ordered <= high + 1.5 * (high - low))).all(1)]
    return FunctionalBox(ordered[0], np.stack([low, high]), np.stack([usual.min(0), usual.max(0)]))
