"""Split units, such as stations, into folds."""

import numpy as np

from dtc.checks import whole_number
from dtc.cluster.seeds import stream
from dtc.numerics.typing import Ints


def assign_folds(n_units: int, folds: int, seed: int) -> Ints:
    """Each unit's fold, at random, with sizes that differ by at most one. Few units make one fold each."""
    return stream(seed, "folds").permutation(np.arange(n_units) % folds)


def folds_or_none(name: str, value: object) -> int:
    """The limit of a count of folds, where 0 turns the cross-validation off."""
    return 0 if value == 0 else whole_number(name, value, 2)
