"""Kriging with an exponential covariance that is fitted to the data by maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dtc.numerics.typing import Floats

_MOST_FITTED, _MOST_USED = 800, 2000
_VAGUE = 30.0  # the prior variance of the mean, in squared scales


@dataclass(frozen=True)
class Kriging:
    """An exponential covariance with a nugget and a vague mean, by maximum likelihood."""

    points: Floats
    values: Floats
    scale: float
    sill: float
    range_km: float
    nugget: float

    @classmethod
    def of(cls, points: Floats, values: Floats, scale: float, extent_km: float) -> "Kriging":
        some = np.random.default_rng(0).permutation(len(values))[:_MOST_FITTED]
        km, standard = cdist(points[some], points[some]), (values[some] - values.mean()) / scale
        usual = np.array([0.5, extent_km / 10, 0.5])

        def cost(logs: Floats) -> tuple[float, Floats]:
            sill, range_km, nugget = usual * np.exp(logs)
            smooth = sill * np.exp(-km / range_km)
            root = linalg.cholesky(smooth + nugget * np.eye(len(km)) + _VAGUE, lower=True)
            weights, inverse = linalg.cho_solve((root, True), standard), linalg.lapack.dpotri(root, lower=True)[0]
            excess = inverse + np.tril(inverse, -1).T - np.outer(weights, weights)
            slopes = (excess * smooth).sum(), (excess * smooth * km).sum() / range_km, nugget * np.trace(excess)
            return np.log(np.diag(root)).sum() + standard @ weights / 2, np.array(slopes) / 2

        found = optimize.minimize(cost, np.zeros(3), jac=True, method="L-BFGS-B", bounds=[(-7, 7)] * 3)
        return cls(points, values, scale, *usual * np.exp(found.x))

    def predict(self, at: Floats) -> tuple[Floats, Floats]:
        """The mean and sd of a new reading. A large network is taken a compact group of places at a time."""
        if len(self.points) <= _MOST_USED:
            return self._from(np.arange(len(self.points)), at)
        if len(at) <= _MOST_USED // 20:
            return self._from(np.argsort(KDTree(at).query(self.points)[0])[: _MOST_USED // 2], at)
        order, found = np.argsort(at[:, np.ptp(at, axis=0).argmax()]), np.empty((2, len(at)))
        for half in np.array_split(order, 2):
            found[:, half] = self.predict(at[half])
        return found[0], found[1]

    def _from(self, used: np.ndarray, at: Floats) -> tuple[Floats, Floats]:
        def covariance(other: Floats) -> Floats:
            return self.sill * np.exp(-cdist(self.points[used], other) / self.range_km) + _VAGUE

        cross, centre = covariance(at), self.values.mean()
        weights = linalg.solve(covariance(self.points[used]) + self.nugget * np.eye(len(used)), cross, assume_a="pos")
        variance = self.sill + self.nugget + _VAGUE - (weights * cross).sum(0)
        return centre + (self.values[used] - centre) @ weights, self.scale * np.sqrt(variance)


def universal_kriging(
    values: Floats, design: Floats, new_design: Floats, site_distance: Floats, place_distance: Floats
) -> Floats:
    """Best linear predictions at new places, with a linear drift in the columns of `design`.

    The covariance is an exponential in each space and a nugget, fitted by restricted maximum likelihood.
    """
    n_sites, n_terms = design.shape
    if n_sites < n_terms + 3 or np.linalg.matrix_rank(design) < n_terms or np.ptp(values) == 0:
        return np.full(len(new_design), values.mean())
    typical = np.array([np.median(space[space > 0]) if space.any() else 1.0 for space in site_distance])

    def relative_to_nugget(distance: Floats, logs: Floats) -> Floats:
        sills, ranges = np.exp(logs).reshape(2, -1)
        return np.tensordot(sills, np.exp(-distance / (ranges * typical)[:, None, None]), 1)

    def generalised_least_squares(logs: Floats) -> tuple[float, Floats, Floats]:
        factor = linalg.cho_factor(relative_to_nugget(site_distance, logs) + np.eye(n_sites))
        weighted = linalg.cho_solve(factor, design)
        information = design.T @ weighted
        drift = np.linalg.solve(information, weighted.T @ values)
        weights = linalg.cho_solve(factor, values - design @ drift)
        deviance = (n_sites - n_terms) * np.log(max(weights @ (values - design @ drift), 1e-300))
        return (deviance + 2 * np.log(np.diag(factor[0])).sum() + np.linalg.slogdet(information)[1], drift, weights)

    bounds = [(-7.0, 7.0)] * len(typical) + [(-4.0, 2.0)] * len(typical)
    starts = [np.repeat([0.0, log_range], len(typical)) for log_range in (-2.0, 0.0)]
    fits = [
        optimize.minimize(lambda logs: generalised_least_squares(logs)[0], start, bounds=bounds) for start in starts
    ]
    best = min(fits, key=lambda fit: fit.fun).x
    _, drift, weights = generalised_least_squares(best)
    return new_design @ drift + weights @ relative_to_nugget(place_distance, best)
