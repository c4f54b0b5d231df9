"""One gauge's daily rain as a censored logistic regression, with its own spread and power.

    rain ** power = location @ b + exp(spread @ g) * noise,  and the day is dry where that is under cutoff ** power

The parameters are b, g and log(power) in one vector, under independent normal priors.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.special import expit, log_expit

from dtc.numerics.typing import Bools, Floats

_MOST_STEPS, _TOLERANCE = 60, 1e-3


class RegressionData(NamedTuple):
    location: Floats  # (day, term)
    spread: Floats  # (day, term)
    log_amount: Floats  # of the cutoff on a dry day
    wet: Bools


class Mode(NamedTuple):
    parameters: Floats
    covariance: Floats  # the inverse of the posterior's curvature
    converged: bool


def standardised(record: RegressionData, parameters: Floats) -> tuple[Floats, Floats]:
    """Return each day's standardised noise, or its upper bound if the day was dry, and the log of its spread."""
    split = record.location.shape[1]
    log_spread = record.spread @ parameters[split:-1]
    transformed = np.exp(np.exp(parameters[-1]) * record.log_amount)
    return (transformed - record.location @ parameters[:split]) * np.exp(-log_spread), log_spread


def log_likelihood(record: RegressionData, parameters: Floats) -> Floats:
    """Return each day's log likelihood."""
    noise, log_spread = standardised(record, parameters)
    jacobian = parameters[-1] + np.expm1(parameters[-1]) * record.log_amount - log_spread
    below = log_expit(noise)
    return below + record.wet * (below - noise + jacobian)


def derivatives(record: RegressionData, parameters: Floats, by_day: bool = False) -> tuple[Floats, Floats, Floats]:
    """Return the gradient, summed or as (day, parameter), and minus the Hessian in two parts.

    The first part is positive semi-definite.
    """
    noise, log_spread = standardised(record, parameters)
    split, wet = record.location.shape[1], record.wet
    below, inverse = expit(noise), np.exp(-log_spread)
    slope, bend = 1 - (1 + wet) * below, (1 + wet) * below * (1 - below)
    exponent = np.exp(parameters[-1]) * record.log_amount
    along_power = np.exp(exponent) * exponent * inverse
    change = np.empty((len(noise), len(parameters)))  # of the noise, along each parameter
    np.multiply(record.location, -inverse[:, None], out=change[:, :split])
    change[:, split:-1], change[:, -1] = record.spread * -noise[:, None], along_power

    gradient, rest = slope @ change, np.zeros((len(parameters),) * 2)
    rest[split:-1] = (record.spread.T * slope) @ change
    rest[:, split:-1] = rest[split:-1].T.copy()
    rest[-1, -1] = -(slope * along_power) @ (1 + exponent) - exponent @ wet
    jacobian = np.column_stack([-record.spread, 1 + exponent]) * wet[:, None]
    if by_day:
        gradient = change * slope[:, None]
    gradient[..., split:] += jacobian if by_day else jacobian.sum(0)
    # Single precision is twice as fast, and only steers the search: the mode is where the gradient vanishes.
    rooted = np.multiply(change, np.sqrt(bend)[:, None] + 1e-9, dtype=np.float32)
    return gradient, (rooted.T @ rooted).astype(float), rest


def find_mode(record: RegressionData, mean: Floats, precision: Floats, start: Floats) -> Mode:
    """Find the posterior mode by Newton's method with step halving."""

    def height(parameters: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(log_likelihood(record, parameters).sum() - precision @ (parameters - mean) ** 2 / 2)

    parameters, reached, converged = start, height(start), False
    for _ in range(_MOST_STEPS):
        gradient, safe, rest = derivatives(record, parameters)
        gradient -= precision * (parameters - mean)
        try:
            factor = cho_factor(safe + rest + np.diag(precision), check_finite=False)
        except LinAlgError:
            factor = cho_factor(
                safe + np.diag(precision + np.abs(np.diag(rest)) + 1e-5 * np.diag(safe)), check_finite=False
            )
        step = cho_solve(factor, gradient, check_finite=False)
        if converged := bool(gradient @ step < _TOLERANCE):
            break
        for _ in range(30):
            if (trial := height(parameters + step)) > reached:
                parameters, reached = parameters + step, trial
                break
            step /= 2
    return Mode(parameters, cho_solve(factor, np.eye(len(start)), check_finite=False), converged)
