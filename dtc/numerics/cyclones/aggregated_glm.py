"""A generalised linear model (GLM) with a log link, for amounts that are sums over rows, such as storm totals.

The fit is by quasi-likelihood with the Tweedie variance, proportional to the mean to the power 1.5, which admits exact
zeros. A Gaussian prior regularises it, with a strength chosen by leave-one-group-out cross-validation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve

from dtc.numerics.typing import Floats, Ints

_MOST_STEPS = 50
_TOLERANCE = 5e-3  # in the norm of the curvature: far inside the coefficients' own uncertainty


class Amounts(NamedTuple):
    """`observed[i]` has the mean sum(row_weight * exp(design @ coefficients)) over the rows where `amount` is i."""

    design: Floats
    amount: Ints
    row_weight: Floats
    observed: Floats
    weight: float
    group: str

    def _rows(self, coefficients: Floats) -> Floats:
        return self.row_weight * np.exp(np.clip(self.design @ coefficients.astype(self.design.dtype), -20, 10))

    def _summed(self, rows: Floats) -> Floats:
        return np.bincount(self.amount, rows, len(self.observed)) + 1e-6

    def mean(self, coefficients: Floats) -> Floats:
        return self._summed(self._rows(coefficients))

    def loss(self, coefficients: Floats) -> float:
        root = np.sqrt(self.mean(coefficients))
        return self.weight * float(np.mean(2 * (np.sqrt(self.observed) - root) ** 2 / root))

    def scoring_terms(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return minus the gradient of the loss and its expected curvature, for Fisher scoring."""
        rows = self._rows(coefficients)
        mean, rows = self._summed(rows), rows.astype(self.design.dtype)
        summing = sparse.csr_array((rows, (self.amount, np.arange(len(rows)))), (len(mean), len(rows)))
        scale = np.sqrt(self.weight / len(mean)) * mean**-0.75
        slopes = (summing @ self.design) * scale[:, None]
        return slopes.T @ (scale * (self.observed - mean)), slopes.T @ slopes


class Regression(NamedTuple):
    coefficients: Floats
    without: dict[str, Floats]  # the coefficients with each group left out
    strength: float
    held_out_loss: float


def fit_summed(
    parts: Sequence[Amounts], prior_mean: Floats, fixed: Floats, scaled: Floats, strengths: Sequence[float]
) -> Regression:
    """Fit with the prior precision `fixed + strength * scaled`, choosing the strength by the held-out loss."""
    best, coefficients = None, prior_mean
    for strength in sorted(strengths, reverse=True):
        precision = fixed + strength * scaled
        coefficients, terms = _minimised(parts, coefficients, prior_mean, precision)
        gradient = sum(term[0] for term in terms) - precision @ (coefficients - prior_mean)
        curvature = sum(term[1] for term in terms) + precision
        without = {}
        for group in dict.fromkeys(part.group for part in parts):  # one step of Fisher scoring from the whole fit
            own = [term for term, part in zip(terms, parts, strict=True) if part.group == group]
            rest = curvature - sum(term[1] for term in own), gradient - sum(term[0] for term in own)
            without[group] = coefficients + solve(*rest, assume_a="pos")
        loss = sum(part.loss(without[part.group]) for part in parts)
        if best is not None and loss >= best.held_out_loss:
            break
        best = Regression(coefficients, without, strength, loss)
    assert best is not None
    return best


def _minimised(
    parts: Sequence[Amounts], start: Floats, prior_mean: Floats, precision: Floats
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    def objective(at: Floats) -> float:
        return sum(part.loss(at) for part in parts) + float((at - prior_mean) @ precision @ (at - prior_mean)) / 2

    coefficients, value = start, objective(start)
    for _ in range(_MOST_STEPS):
        terms = [part.scoring_terms(coefficients) for part in parts]
        gradient = sum(term[0] for term in terms) - precision @ (coefficients - prior_mean)
        step = solve(sum(term[1] for term in terms) + precision, gradient, assume_a="pos")
        if gradient @ step < _TOLERANCE:
            break
        step /= max(1.0, np.abs(step).max())
        while (trial := objective(coefficients + step)) > value and np.abs(step).max() > 1e-6:
            step /= 2
        coefficients, value = coefficients + step, trial
    return coefficients, terms
