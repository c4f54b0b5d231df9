"""Split units, such as stations, into folds."""

import numpy as np

from dtc.cluster.seeds import stream
from dtc.messages import InputError
from dtc.numerics.typing import Ints


def assign_folds(n_units: int, folds: int, seed: int) -> Ints:
    """Each unit's fold, at random, with sizes that differ by at most one. Few units make one fold each."""
    if folds < 2:
        raise InputError(f"--folds must be 2 or more, not {folds}.")
    return stream(seed, "folds").permutation(np.arange(n_units) % folds)
