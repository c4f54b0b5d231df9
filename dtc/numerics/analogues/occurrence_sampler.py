"""The MCMC sampler of the spatial probit: it rains where offset + basis @ weights + a Matern field is above zero.

The basis weights are integrated out, so the covariance parameters depend on the days only through one scatter matrix.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, ndtri

from dtc.numerics.analogues import truncated_normal
from dtc.numerics.analogues.car_prior import OffsetPrior
from dtc.numerics.analogues.priors import Priors, kernel_basis
from dtc.numerics.analogues.wet_site_likelihood import Correlation
from dtc.numerics.compiled.counter_rng import new_key
from dtc.numerics.compiled.jit import vector_kernel
from dtc.numerics.mcmc.steps import State, chance, uniform_prior
from dtc.numerics.typing import Floats, Ints

_NUDGE = 1e-4
_FEW_SITES = 40  # up to this many, the latent values cost little beside the rest of a sweep
_OVERSHOOTS = (0.8, 0.8, 0.0, -0.8)  # overrelaxation: 0 draws afresh, 1 would reflect about the mode, -1 stay put


class _Point(NamedTuple):
    """The covariance at some free parameters: Matern's three, then the logs of the basis's sd and width."""

    free: Floats
    covariance: Correlation
    slopes: Floats  # precision @ the covariance's derivative, along each parameter
    information: Floats  # Fisher's, with the log of an overall scale last


class Occurrence:
    def __init__(self, sides: Ints, pair_km: Floats, knot_km: Floats, offsets: OffsetPrior, priors: Priors) -> None:
        """Take `sides` (site, day): ABOVE where it rained, BELOW where it did not, and FREE where that is unknown."""
        self.sides, self.pair_km, self.knot_km, self.offsets, self.priors = sides, pair_km, knot_km, offsets, priors
        self._point: _Point | None = None

    def start(self, rng: np.random.Generator) -> State:
        wet, seen = (self.sides == truncated_normal.ABOVE).sum(0), (self.sides != truncated_normal.FREE).sum(0)
        offsets = ndtri((wet + 0.5) / (seen + 1))
        centre = np.array([-1.0, -1.0, -2.0, np.log(0.5), np.log(self.priors.width_km)])
        return self.offsets.start(offsets, self.priors, rng) | {
            "free": centre + rng.uniform(-0.7, 0.7, 5),
            "residual": truncated_normal.inside(self.sides, -offsets[None]),
        }

    def sweep(self, state: State, rng: np.random.Generator, adaptation: float = 0.0) -> None:
        if self._point is None or not np.array_equal(self._point.free, state["free"]):
            self._point = self._at(state["free"])
        residual, days = state["residual"], self.sides.shape[1]
        precision = self._point.covariance.precision.astype(np.float32)
        edges, ones = -state["offset"].astype(np.float32)[None], np.ones(days, np.float32)
        for _ in range(4 if len(residual) <= _FEW_SITES else 2):
            truncated_normal.sweep(residual, precision, self.sides, edges, ones, new_key(rng))

        # Offsets move once with the latent values held, and once with the residuals held.
        before, pull = state["offset"], self._point.covariance.precision.sum(0)
        linear = pull.astype(np.float32) @ residual + pull.sum() * before
        unbounded = np.tile([[-np.inf], [np.inf]], days)
        self.offsets.update_offsets(state, np.full(days, pull.sum()), linear, unbounded, rng)
        residual -= (state["offset"] - before).astype(np.float32)
        self.offsets.update_offsets(state, np.zeros(days), np.zeros(days), _room(residual, self.sides), rng)
        self.offsets.update_parameters(state, self.priors, rng)
        self._update_covariance(state, self._point, rng, climbing=adaptation > 0.05)

    def _covariance(self, free: Floats) -> tuple[Floats, Floats]:
        basis = kernel_basis(self.knot_km, np.exp(free[4])) * np.exp(free[3])
        return self.priors.matern(free).among(self.pair_km), basis

    def _at(self, free: Floats) -> _Point:
        matern, basis = self._covariance(free)
        smooth, size = basis @ basis.T, len(matern)
        covariance, changes = Correlation.of(matern + smooth), np.empty((5, size, size), np.float32)
        for index, nudge in enumerate(_NUDGE * np.eye(2, 5)):
            changes[index] = (self.priors.matern(free + nudge).among(self.pair_km) - matern) / _NUDGE
        kept, nudged = (1 - self.priors.matern(at).nugget for at in (free, free + _NUDGE))
        changes[2] = (matern - np.eye(size)) * ((nudged / kept - 1) / _NUDGE)
        widening = (basis * (self.knot_km / np.exp(free[4])) ** 2) @ basis.T
        changes[3], changes[4] = 2 * smooth, widening + widening.T
        changes[np.abs(changes) < 1e-15] = 0  # or the products would slow down on denormal numbers
        slopes = np.empty((6, size, size), np.float32)
        np.matmul(covariance.precision.astype(np.float32), changes, out=slopes[:5])
        slopes[5] = 2 * np.eye(size)
        information = (slopes.reshape(6, -1) @ slopes.transpose(0, 2, 1).reshape(6, -1).T).astype(float)
        return _Point(free, covariance, slopes, (information + information.T) * self.sides.shape[1] / 4)

    def _update_covariance(self, state: State, here: _Point, rng: np.random.Generator, climbing: bool) -> None:
        """Make a Metropolis-Hastings step proposed by Fisher scoring, which also rescales the latent values.

        Far from the mode the reverse step is improbable, and the move would be rejected. Early in warm-up (`climbing`),
        the Hastings correction is therefore left out.
        """
        size, days = self.sides.shape
        scatter = (state["residual"] @ state["residual"].T).astype(float)
        overshoot, noise = 0.0 if climbing else rng.choice(_OVERSHOOTS), rng.standard_normal(6)

        def view(point: _Point, log_scale: float) -> tuple[float, Floats, Floats]:
            """Return the log density, and the mean and the root of the precision of a proposal from this point."""
            free, priors, shrink = point.free, self.priors, np.exp(-log_scale)
            misfit = scatter @ point.covariance.precision * shrink**2
            height = -np.trace(misfit) / 2 - days * (point.covariance.log_determinant / 2 + size * log_scale)
            height += uniform_prior(free[:3]) + priors.of_basis(*free[3:])
            height += priors.of_log_sd(np.log(state["offset_sd"] * shrink))
            height -= (state["level"] * shrink / priors.level_sd) ** 2 / 2 + log_scale
            misfit[np.diag_indices(size)] -= days
            gradient = (point.slopes.reshape(6, -1) @ misfit.astype(np.float32).ravel()).astype(float) / 2
            small, wide = 2 * priors.variance[1] * np.exp(-2 * free[3]), (np.exp(free[4]) / priors.width_km) ** 2
            gradient[:5] += [*(1 - 2 * expit(free[:3])), small - 2 * priors.variance[0], 1 - wide]
            curvature = point.information * (1 + 1e-5 * np.eye(6)) + np.diag(
                [0.5, 0.5, 0.5, 2 * small + 2, 2 * wide + 1, 1]
            )
            root = lapack.dpotrf(curvature, lower=False)[0]
            step = (1 + overshoot) * lapack.dpotrs(root, gradient)[0]
            step /= max(1.0, np.abs(step).max() / (0.3 if climbing else 2.0))
            return height, np.append(free, log_scale) + step, root / np.sqrt(1 - overshoot**2)

        height, mean, root = view(here, 0.0)
        proposal = mean + lapack.dtrtrs(root, noise)[0]
        there = self._at(proposal[:5])
        new_height, new_mean, new_root = view(there, proposal[5])
        back = new_root @ (np.append(here.free, 0.0) - new_mean)
        asymmetry = np.log(np.diag(new_root) / np.diag(root)).sum() + (noise @ noise - back @ back) / 2
        if rng.random() < chance(new_height - height + asymmetry * (not climbing)):
            self._point, state["free"], shrink = there, there.free, np.exp(-proposal[5])
            state["residual"] *= np.float32(shrink)
            state.update({name: state[name] * shrink for name in ("offset", "level", "offset_sd")})

    def parameters(self, state: State) -> State:
        return self.priors.matern(state["free"])._asdict() | {
            "basis_sd": np.exp(state["free"][3]),
            "basis_width_km": np.exp(state["free"][4]),
            "level": state["level"],
            "offset_sd": state["offset_sd"],
            "bandwidth": self.offsets.bandwidth(state),
        }

    def days(self, state: State, rng: np.random.Generator) -> State:
        """Return each day's own parameters, with the basis weights drawn from their full conditional."""
        matern, basis = self._covariance(state["free"])
        weighted = np.linalg.solve(matern, basis)
        covariance = np.linalg.inv(basis.T @ weighted + np.eye(basis.shape[1]))
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal((len(covariance), self.sides.shape[1]))
        weights = (covariance @ weighted.T @ state["residual"] + noise) * np.exp(state["free"][3])
        return {"offset": state["offset"], "basis_weight": weights.T}


@vector_kernel
def _room(residual: Floats, sides: Ints) -> Floats:
    """Return the lowest and highest offset of each day that keep its wet sites wet and its dry sites dry."""
    low, high = np.full(residual.shape[1], -np.inf, np.float32), np.full(residual.shape[1], np.inf, np.float32)
    for site in range(len(residual)):
        values, side = residual[site], sides[site]
        for day in range(len(values)):
            edge = -values[day]
            low[day] = edge if (side[day] == truncated_normal.ABOVE) & (edge > low[day]) else low[day]
            high[day] = edge if (side[day] == truncated_normal.BELOW) & (edge < high[day]) else high[day]
    return np.stack((low, high)).astype(np.float64)
