"""Random streams keyed by what is drawn, so that no result depends on the order of tasks."""

import hashlib

import numpy as np


def stream(seed: int, *key: str | int) -> np.random.Generator:
    """Return the random generator for one named thing, such as stream(seed, "rate", "chain", 2)."""
    digest = hashlib.sha256("\0".join(map(str, (seed, *key))).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest, "little")))
