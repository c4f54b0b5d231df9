"""A low-rank Gaussian process in a space of few dimensions, defined by its values at inducing points (knots).

Sites that are alike in climate may be a continent apart, so a field in climate space cannot be represented by
geographical neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dtc.numerics.compiled.batched_cholesky import JITTER
from dtc.numerics.gp.vecchia_graph import farthest_first
from dtc.numerics.typing import Floats, Ints

_ON_A_LINE, _MOST = 16, 64
_DECAY = 0.5  # in whitened coordinates; the kriging weights between knots hardly depend on it


class Knots(NamedTuple):
    sites: Ints
    distance: Floats  # (knot, knot)

    @classmethod
    def among(cls, points: Floats) -> "Knots":
        distinct = np.unique(points.round(9), axis=0, return_index=True)[1]
        count = min(_ON_A_LINE if points.shape[1] == 1 else _MOST, len(distinct))
        sites = distinct[farthest_first(points[distinct], count)]
        return cls(sites, cdist(points[sites], points[sites]))

    def precision(self, sill: float, decay: float) -> tuple[Floats, float]:
        """Return the precision matrix of the field at the knots, and half its log determinant."""
        root = np.linalg.cholesky((sill + 1e-14) * (np.exp(-decay * self.distance) + JITTER * np.eye(len(self.sites))))
        inverse = np.linalg.inv(root)
        return inverse.T @ inverse, float(-np.log(np.diag(root)).sum())


def interpolation(knots: Floats, points: Floats) -> Floats:
    """Return the kriging weights (knot, point) that interpolate the field from the knots."""
    return np.linalg.solve(np.exp(-_DECAY * cdist(knots, knots)), np.exp(-_DECAY * cdist(knots, points)))
