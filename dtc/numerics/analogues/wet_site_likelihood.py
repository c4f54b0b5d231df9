"""The exact Gaussian likelihood on each day's own wet sites, with nothing imputed.

A day costs one Cholesky factorisation: of the correlation among its wet sites or, if most sites are wet, of the
precision among the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from dtc.numerics.compiled.jit import inlined, kernel, leaf_kernel
from dtc.numerics.compiled.simd import DOUBLE_LANES, load, store
from dtc.numerics.typing import Bools, Floats, Ints

_FEW_SITES = 12  # for so few wet sites, working from the precision is no quicker


class Correlation(NamedTuple):
    matrix: Floats
    precision: Floats
    log_determinant: float

    @classmethod
    def of(cls, matrix: Floats) -> "Correlation":
        factor, status = lapack.dpotrf(matrix.T, lower=False)
        log_determinant = math.nan if status else 2 * np.log(np.diag(factor)).sum()
        return cls(matrix, _mirrored(lapack.dpotri(factor, overwrite_c=True)[0].T), log_determinant)


class WetSites(NamedTuple):
    order: Ints  # (day, site): the wet sites, then the others
    counts: Ints

    @classmethod
    def of(cls, wet: Bools) -> "WetSites":
        return cls(np.argsort(~wet, axis=1, kind="stable").astype(np.uint32), wet.sum(1))

    def products(self, correlation: Correlation, values: Floats, columns: Floats, days: Ints) -> tuple[Floats, Floats]:
        """Return X' R^-1 X for X = [values, *columns], and log det R, on the wet sites of each of `days`.

        `values` is (day, site), and zero at the other sites. `columns` is (column, site).
        """
        return _products(*correlation, *self, values, columns, days)


@kernel
def _mirrored(lower: Floats) -> Floats:
    for row in range(len(lower)):
        for column in range(row):
            lower[column, row] = lower[row, column]
    return lower


@kernel
def _products(
    matrix: Floats,
    precision: Floats,
    log_determinant: float,
    order: Ints,
    counts: Ints,
    values: Floats,
    columns: Floats,
    days: Ints,
) -> tuple[Floats, Floats]:
    size, width = len(matrix), len(columns) + 1
    grams, determinants = np.zeros((len(days), width, width)), np.zeros(len(days))
    work, plain, solved = np.zeros((size + width + 16) ** 2), np.zeros((size, width)), np.zeros((size, width))
    work = work[8 - np.int64(work.ctypes.data) % 64 // 8 :]  # or every load of lanes would span two cache lines
    most = max(size // 2, _FEW_SITES)
    wide_solved, at = values[days[counts[days] > most]] @ precision, 0
    for site in range(size):
        for column in range(1, width):
            plain[site, column] = columns[column - 1, site]
    if len(wide_solved):
        solved = precision @ plain
    whole = plain.T @ solved
    for slot in range(len(days)):
        day, gram = days[slot], grams[slot]
        count, own = counts[day], values[day]
        if count > most:
            for site in range(size):
                solved[site, 0] = wide_solved[at, site]
            at += 1
            cross = own @ solved
            for row in range(width):
                for column in range(width):
                    gram[row, column] = whole[row, column] if row and column else cross[row + column]
            determinants[slot] = log_determinant + _reduce(precision, order[day, count:], solved, -1.0, work, gram)
        elif count:
            for site in range(size):
                plain[site, 0] = own[site]
            determinants[slot] = _reduce(matrix, order[day, :count], plain, 1.0, work, gram)
    return grams, determinants


@leaf_kernel
def _reduce(matrix: Floats, sites: Ints, columns: Floats, sign: float, work: Floats, gram: Floats) -> float:
    """Add sign * X' M^-1 X on these sites to `gram`, and return log det M. `columns` is (site, column).

    Eliminating M from the upper triangle of [[M, X], [X', 0]] leaves minus that product in the corner.
    """
    count, width = len(sites), len(gram)
    padded = (count + 3) // 4 * 4
    stride = (padded + width + DOUBLE_LANES - 1) // DOUBLE_LANES * DOUBLE_LANES
    for row in range((padded + width + 3) // 4 * 4):
        target, first = work[row * stride :], row // DOUBLE_LANES * DOUBLE_LANES
        for column in range(max(first, count * (row < count)), stride):
            target[np.uint64(column)] = 0.0
        if row < count:
            source, extra = matrix[sites[row]], columns[sites[row]]
            for column in range(np.uint64(first), np.uint64(count)):
                target[column] = source[sites[column]]
            for column in range(width):
                target[np.uint64(padded + column)] = extra[column]
        elif row < padded:
            target[row] = 1.0
    log_determinant = _eliminate(work, padded, padded + width, stride)
    for row in range(width):
        corner = work[(padded + row) * stride + padded :]
        for column in range(row, width):
            gram[column, row] = gram[row, column] = gram[row, column] - sign * corner[column]
    return log_determinant


@leaf_kernel
def _eliminate(a: Any, pivots: int, rows: int, stride: int) -> float:
    """Run Cholesky elimination on four rows at a time in SIMD lanes, as dot products this short do not vectorise."""
    log_determinant, product = 0.0, 1.0
    d0 = d1 = d2 = d3 = u01 = u02 = u03 = u12 = u13 = u23 = 0.0
    for top in range(0, rows, 4):
        for left in range(top // DOUBLE_LANES * DOUBLE_LANES, stride, DOUBLE_LANES):
            at = top * stride + left
            r0, r1, r2, r3 = load(a, at), load(a, at + stride), load(a, at + 2 * stride), load(a, at + 3 * stride)
            for above in range(0, min(top, pivots) * stride, stride):
                known, own = load(a, above + left), np.uint64(above + top)
                r0, r1 = r0 - known * a[own], r1 - known * a[own + np.uint64(1)]
                r2, r3 = r2 - known * a[own + np.uint64(2)], r3 - known * a[own + np.uint64(3)]
            if top < pivots:
                if left <= top:  # these lanes hold the four rows' own triangle
                    _store_four(a, at, stride, r0, r1, r2, r3)
                    s0, s1, s2, s3 = (
                        a[top * stride + top :],
                        a[(top + 1) * stride + top :],
                        a[(top + 2) * stride + top :],
                        a[(top + 3) * stride + top :],
                    )
                    d0 = 1 / math.sqrt(s0[0])
                    u01, u02, u03 = s0[1] * d0, s0[2] * d0, s0[3] * d0
                    d1 = 1 / math.sqrt(s1[1] - u01 * u01)
                    u12, u13 = (s1[2] - u01 * u02) * d1, (s1[3] - u01 * u03) * d1
                    d2 = 1 / math.sqrt(s2[2] - u02 * u02 - u12 * u12)
                    u23 = (s2[3] - u02 * u03 - u12 * u13) * d2
                    d3 = 1 / math.sqrt(s3[3] - u03 * u03 - u13 * u13 - u23 * u23)
                    product *= d0 * d1 * d2 * d3
                r0 = r0 * d0
                r1 = (r1 - r0 * u01) * d1
                r2 = (r2 - r0 * u02 - r1 * u12) * d2
                r3 = (r3 - r0 * u03 - r1 * u13 - r2 * u23) * d3
            _store_four(a, at, stride, r0, r1, r2, r3)
        if top % 64 == 60:  # before the product can overflow
            log_determinant, product = log_determinant - 2 * math.log(product), 1.0
    return log_determinant - 2 * math.log(product)


@inlined
def _store_four(array: Floats, at: int, stride: int, first: Any, second: Any, third: Any, fourth: Any) -> None:
    store(array, at, first)
    store(array, at + stride, second)
    store(array, at + 2 * stride, third)
    store(array, at + 3 * stride, fourth)


@kernel
def without_basis(grams: Floats, first: int, knots: int, variances: Floats, sd: float) -> tuple[Floats, Floats, Floats]:
    """Integrate out basis weights of this sd, whose columns start at `first`, after the values and the ones.

    Return three things. The first is each day's products (values, values), (values, ones) and (ones, ones) under the
    marginal covariance. The second is the sum of what the basis adds to the log determinants. The third is the Cholesky
    factors, with the two columns solved, from which `draw_basis_weights` draws.
    """
    sums, added, factors = np.empty((3, len(grams))), np.zeros(1), np.zeros((len(grams), knots + 2, knots))
    for day in range(len(grams)):
        weight, product = 1 / variances[day], 1.0
        for row in range(knots + 2):
            source = first + row if row < knots else row - knots
            for column in range(min(row + 1, knots)):
                rest = grams[day, source, first + column] * weight + (row == column) / sd**2
                for inner in range(column):
                    rest -= factors[day, row, inner] * factors[day, column, inner]
                if row == column:
                    factors[day, row, row], product = math.sqrt(rest), product * rest * sd**2
                else:
                    factors[day, row, column] = rest / factors[day, column, column]
        for index, (left, right) in enumerate(((0, 0), (0, 1), (1, 1))):
            rest = grams[day, left, right] * weight
            for inner in range(knots):
                rest -= factors[day, knots + left, inner] * factors[day, knots + right, inner]
            sums[index, day] = rest
        added[0] += math.log(product)
    return sums, added, factors


@kernel
def draw_basis_weights(factors: Floats, offsets: Floats, noise: Floats) -> Floats:
    """Draw the weights (day, knot) from their full conditional, overwriting `noise`."""
    knots = noise.shape[1]
    for day in range(len(noise)):
        for row in range(knots - 1, -1, -1):
            rest = noise[day, row] + factors[day, knots, row] - offsets[day] * factors[day, knots + 1, row]
            for later in range(row + 1, knots):
                rest -= factors[day, later, row] * noise[day, later]
            noise[day, row] = rest / factors[day, row, row]
    return noise
