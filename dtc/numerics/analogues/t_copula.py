"""A Student t copula for censored rain, fitted by pairwise composite likelihood.

Given one site's value on a wet day, another site's value is also Student t, and is either observed or censored. These
conditional likelihoods need no integral, and they weight distant pairs like near ones, as a basin's total does.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, log_ndtr, ndtri, stdtr

from dtc.numerics.analogues.priors import NUGGET, SMOOTHNESS
from dtc.numerics.compiled.jit import vector_kernel
from dtc.numerics.gp.matern import Matern
from dtc.numerics.mcmc.steps import bounded
from dtc.numerics.typing import Bools, Floats, Ints

DOFS = (3.0, 4.0, 5.0, 6.5, 8.0, 11.0, 15.0, 21.0, 30.0)
_NODES, _REACH = 2049, 0.999


class Pairs(NamedTuple):
    """Cases of one site that was wet and another that reported. Values are standard logistic."""

    first: Floats
    second: Floats  # its upper bound, if it was dry
    second_wet: Bools
    pair: Ints
    regime: Ints


class Copula(NamedTuple):
    """The field is (strength * basis @ factors @ normals + a Matern field), scaled to unit variance."""

    materns: list[Matern]  # one for each regime, as is `strength`
    strength: Floats
    factors: Floats  # (knot, factor)
    dof: float


@cache
def _table(dof: float) -> tuple[Floats, Floats]:
    """Tabulate Student t values, evenly spaced in x / (4 + |x|), and the logistic values of the same probability."""
    squeezed = np.linspace(-_REACH, _REACH, _NODES)
    student = 4 * squeezed / (1 - np.abs(squeezed))
    tail = stdtr(dof, -np.abs(student))
    return student, np.sign(student) * (np.log1p(-tail) - np.log(tail))


def to_student(logistic: Floats, dof: float) -> Floats:
    return np.interp(logistic, *_table(dof)[::-1])


def to_logistic(student: Floats, dof: float) -> Floats:
    """Transform Student t values to logistic ones in place, in a contiguous single-precision array."""
    _read(student.reshape(-1), _table(dof)[1].astype(np.float32))
    return student


@vector_kernel
def _read(values: Floats, table: Floats) -> None:
    for index in range(len(values)):
        position = (values[index] / (4 + abs(values[index])) / _REACH + 1) * (_NODES // 2)
        position = min(position, _NODES - 1.001) if position > 0 else 0.0
        node = np.uint32(position)
        values[index] = table[node] + (position - node) * (table[node + 1] - table[node])


def _log_density(values: Floats, dof: float) -> Floats:
    return (
        gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(dof * np.pi) / 2 - (dof + 1) / 2 * np.log1p(values**2 / dof)
    )


def conditional(first: Floats, second: Floats, wet: Bools, rho: Floats, dof: float) -> tuple[float, Floats]:
    """Return the log likelihood of Student t `second` given `first`, and each case's derivative by its correlation."""
    rest = 1 - rho**2
    scale = np.sqrt((dof + first**2) * rest / (dof + 1))
    standard = (second - rho * first) / scale
    heights = _log_density(standard, dof + 1)
    slopes, dry = -(dof + 2) * standard / (dof + 1 + standard**2), np.flatnonzero(~wet)
    below = -np.logaddexp(0, -to_logistic(standard[dry].astype(np.float32), dof + 1).astype(float))
    slopes[dry] = np.exp(heights[dry] - below)
    height = (heights - np.log(scale)) @ wet + below.sum()
    return height, slopes * (standard * rho / rest - first / scale) + wet * rho / rest


def fit_copula(cases: Pairs, ends: Ints, pair_km: Floats, basis: Floats, regimes: int, factors: Floats) -> Copula:
    """Fit the copula. `ends` (2, pair) are the sites of each pair, and `factors` is their starting value."""
    typical_km = max(float(np.median(pair_km)), 1.0)
    start = np.concatenate([np.tile([np.log(typical_km / 2), -3.0, 0.0], regimes), [-0.7], factors.ravel()])
    # A sparse network says nothing of short distances, so there the priors keep the fields coherent.
    sd = np.concatenate([np.tile([1.5, 1.0, 0.3], regimes), [0.5], np.ones(factors.size)])
    centre = np.concatenate([start[: 3 * regimes + 1], np.zeros(factors.size)])
    cell, count = cases.regime * len(pair_km) + cases.pair, max(len(cases.pair), 1)
    weight = min(1.0, 20_000 / count) / 4  # cases share days and sites, so are far from independent

    def unpack(free: Floats, dof: float) -> Copula:
        own, smoothness = free[: 3 * regimes].reshape(-1, 3), bounded(free[3 * regimes], SMOOTHNESS)
        materns = [Matern(np.exp(row[0]), smoothness, bounded(row[1], NUGGET)) for row in own]
        return Copula(materns, np.exp(own[:, 2]), free[3 * regimes + 1 :].reshape(factors.shape), dof)

    def local(free: Floats) -> Floats:
        return np.array([matern.between(pair_km) for matern in unpack(free, 0.0).materns])

    def cost(free: Floats, first: Floats, second: Floats, dof: float) -> tuple[float, Floats]:
        copula, matern = unpack(free, dof), local(free)
        loadings, power = basis @ copula.factors, copula.strength[:, None] ** 2
        shared, own = (loadings[ends[0]] * loadings[ends[1]]).sum(1), (loadings**2).sum(1)[ends]
        variances = 1 + power * own[:, None]
        norm = 1 / np.sqrt(variances.prod(0))
        rho = (power * shared + matern) * norm
        height, slopes = conditional(first, second, cases.second_wet, rho.ravel()[cell], dof)

        along_rho = np.bincount(cell, slopes, rho.size).reshape(rho.shape)
        along_top, along_variances = along_rho * norm, -along_rho * rho / variances / 2
        gradient, along_loadings = np.zeros(len(free)), np.zeros(loadings.shape)
        for side in (0, 1):
            pulls = (power * along_top).sum(0)[:, None] * loadings[ends[1 - side]]
            pulls += 2 * (power * along_variances[side]).sum(0)[:, None] * loadings[ends[side]]
            np.add.at(along_loadings, ends[side], pulls)
        for index in (slice(0, 3 * regimes, 3), slice(1, 3 * regimes, 3), slice(3 * regimes, 3 * regimes + 1)):
            nudged = free.copy()
            nudged[index] += 1e-5
            change = (along_top * (local(nudged) - matern)).sum(1) / 1e-5
            gradient[index] = change if index.step else change.sum()
        along_power = (along_top * shared + (along_variances * own[:, None]).sum(0)).sum(1)
        gradient[2 : 3 * regimes : 3] = 2 * power[:, 0] * along_power
        gradient[3 * regimes + 1 :] = (basis.T @ along_loadings).ravel()
        height -= float(_log_density(second, dof) @ cases.second_wet)  # makes the dofs comparable
        away = (free - centre) / sd
        return away @ away / 2 - weight * height, away / sd - weight * gradient

    def scaled(dof: float) -> tuple[Floats, Floats, float]:
        return to_student(cases.first, dof), to_student(cases.second, dof), dof

    bounds = list(zip(centre - 6 * sd, centre + 6 * sd, strict=True))
    free, dof = start, 8.0
    for steps in (30, 50):
        free = minimize(cost, free, scaled(dof), "L-BFGS-B", True, bounds=bounds, options={"maxiter": steps}).x
        dof = DOFS[int(np.argmin([cost(free, *scaled(other))[0] for other in DOFS]))] if len(cases.pair) else dof
    return unpack(free, dof)


def fit_persistence(today: Floats, tomorrow: Floats, tomorrow_wet: Bools, dof: float) -> float:
    """Return the normal field's lag-one autocorrelation, from wet days' logistic values and the next days'."""
    first, second = (ndtri(np.clip(expit(values), 1e-9, 1 - 1e-9)) for values in (today, tomorrow))
    choices, heights = np.arange(0.0, 0.8, 0.01), []
    for rho in choices:
        standard = (second - rho * first) / np.sqrt(1 - rho**2)
        wet = -(standard[tomorrow_wet] ** 2 + np.log1p(-(rho**2))).sum() / 2
        heights.append(wet + log_ndtr(standard[~tomorrow_wet]).sum())
    # Each day has its own scale, which dilutes the correlation by about this much.
    return float(min(choices[np.argmax(heights)] * (1 + 0.5 / dof), 0.8))
