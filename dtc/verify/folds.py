"""Split units, such as stations, into folds for cross-validation."""

import numpy as np

from dtc.checks import MOST_FOLDS, whole
from dtc.cluster.seeds import stream
from dtc.numerics.typing import Ints


def assign_folds(n_units: int, folds: int, seed: int) -> Ints:
    """Assign units to folds at random, with sizes that differ by at most one. A fold may be empty if units are few."""
    return stream(seed, "folds").permutation(np.arange(n_units) % folds)


def folds_or_none(name: str, value: object) -> int:
    """Check a number of folds: from 2 to 1,000,000, or 0 to turn the cross-validation off."""
    return 0 if value == 0 else int(whole(2, MOST_FOLDS)(name, value))
