"""Universal kriging with an exponential covariance that is fitted to the data.

The drift's coefficients have a vague normal prior and are integrated out of the likelihood. The fit is therefore close
to restricted maximum likelihood (REML), which is the limit as that prior widens.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree

from dtc.numerics.gp.exponential import distances
from dtc.numerics.typing import Floats, Ints

_MOST_FITTED, _MOST_USED = 800, 2000
_VAGUE = 30.0  # the prior variance of each drift coefficient, in squared scales


class Sites(NamedTuple):
    """Places with coordinates (place, axis) in each space, and standardised drift terms (place, term)."""

    spaces: list[Floats]
    drift: Floats

    @classmethod
    def of(cls, places: "Floats | Sites") -> "Sites":
        """Plain coordinates stand for one space and a constant mean."""
        return places if isinstance(places, Sites) else cls([places], np.ones((len(places), 1)))

    def take(self, rows: Ints) -> "Sites":
        return Sites([space[rows] for space in self.spaces], self.drift[rows])


@dataclass(frozen=True)
class Kriging:
    """A linear drift, an exponential covariance in each space, and a nugget. Variances are in squared scales."""

    sites: Sites
    values: Floats
    scale: float
    sills: Floats
    ranges: Floats
    nugget: float

    @classmethod
    def of(
        cls, points: Floats | Sites, values: Floats, scale: float, *extents: float, starts: tuple[float, ...] = (0.0,)
    ) -> Self:
        """Fit the covariance. `scale` is the values' typical spread, and `extents` the size of each space.

        The best of one search from each of `starts` is kept. A start is the log of the ranges over `extents` / 10.
        """
        sites, some = Sites.of(points), np.random.default_rng(0).permutation(len(values))[:_MOST_FITTED]
        (spaces, drift), standard = sites.take(some), (values[some] - values.mean()) / scale
        apart, of_drift, count = distances(spaces, spaces), _VAGUE * drift @ drift.T, len(spaces)
        usual = np.r_[np.full(count, 0.5 / count), np.divide(extents, 10), 0.5]

        def parameters(logs: Floats) -> tuple[Floats, Floats, float]:
            found = usual * np.exp(logs)
            return found[:count], found[count:-1], found[-1]

        def cost(logs: Floats) -> tuple[float, Floats]:
            sills, ranges, nugget = parameters(logs)
            smooth = _components(apart, sills, ranges)
            root = linalg.cholesky(smooth.sum(0) + nugget * np.eye(len(some)) + of_drift, lower=True)
            weights, inverse = linalg.cho_solve((root, True), standard), linalg.lapack.dpotri(root, lower=True)[0]
            excess = inverse + np.tril(inverse, -1).T - np.outer(weights, weights)
            terms = excess * smooth
            slopes = np.r_[terms.sum((1, 2)), (terms * apart).sum((1, 2)) / ranges, nugget * np.trace(excess)]
            return np.log(np.diag(root)).sum() + standard @ weights / 2, slopes / 2

        guesses = (np.repeat([0.0, start, 0.0], [count, count, 1]) for start in starts)
        fits = (
            optimize.minimize(cost, one, jac=True, method="L-BFGS-B", bounds=[(-7, 7)] * len(one)) for one in guesses
        )
        return cls(sites, values, scale, *parameters(min(fits, key=lambda fit: fit.fun).x))

    @property
    def range_km(self) -> float:
        """The range in the first space, which is geographic."""
        return float(self.ranges[0])

    def predict(self, at: Floats | Sites) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation of a new reading. In a large network, use the nearer sites alone."""
        places = Sites.of(at)
        known, wanted = self.sites.spaces[0], places.spaces[0]
        if len(known) <= _MOST_USED:
            return self._from(np.arange(len(known)), places)
        if len(wanted) <= _MOST_USED // 20:
            return self._from(np.argsort(KDTree(wanted).query(known)[0])[: _MOST_USED // 2], places)
        order, found = np.argsort(wanted[:, np.ptp(wanted, axis=0).argmax()]), np.empty((2, len(wanted)))
        for half in np.array_split(order, 2):
            found[:, half] = self.predict(places.take(half))
        return found[0], found[1]

    def _from(self, used: Ints, places: Sites) -> tuple[Floats, Floats]:
        sites = self.sites.take(used)

        def covariance(other: Sites) -> Floats:
            smooth = _components(distances(sites.spaces, other.spaces), self.sills, self.ranges)
            return smooth.sum(0) + _VAGUE * sites.drift @ other.drift.T

        cross, centre = covariance(places), self.values.mean()
        weights = linalg.solve(covariance(sites) + self.nugget * np.eye(len(used)), cross, assume_a="pos")
        variance = self.sills.sum() + self.nugget + _VAGUE * (places.drift**2).sum(1) - (weights * cross).sum(0)
        return centre + (self.values[used] - centre) @ weights, self.scale * np.sqrt(variance)


def _components(apart: Floats, sills: Floats, ranges: Floats) -> Floats:
    return sills[:, None, None] * np.exp(-apart / ranges[:, None, None])
