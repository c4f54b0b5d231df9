"""Exact normal algebra on each day's own wet sites, with nothing imputed.

A day costs one factorisation: of the correlation among its wet sites or, if they are most, of the precision among
the others.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dtc.numerics.arrays import Bools, Floats, Ints
from dtc.numerics.jit import kernel, leaf_kernel, vector_kernel
from dtc.numerics.triangular import factorise

_HUGE = 1e100
_FEW_SITES = 12  # the other way is no quicker for so few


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
        """For each of `days`, on its wet sites: X' R^-1 X for X = [values, *columns], and the log determinant of R.

        `values` is (day, site), and zero off the wet sites. `columns` is (column, site).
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
    work, plain, solved = np.empty((size + width) ** 2), np.empty((width, size)), np.empty((width, size))
    most = max(size // 2, _FEW_SITES)
    wide = days[counts[days] > most]
    wide_solved, whole, at = values[wide] @ precision, np.zeros((width, width)), 0
    for row in range(1, width):
        _copy(columns[row - 1], plain[row])
        for site in range(size):
            solved[row, site] = _dot(precision[site], plain[row], size)
        for column in range(1, row + 1):
            whole[row, column] = _dot(solved[row], plain[column], size)
    for slot in range(len(days)):
        day, gram = days[slot], grams[slot]
        count = counts[day]
        if count > most:
            _copy(wide_solved[at], solved[0])
            at += 1
            for row in range(width):
                _copy(whole[row], gram[row])
                gram[row, 0] = _dot(solved[row], values[day], size)
            determinants[slot] = log_determinant + _reduce(precision, order[day, count:], solved, -1.0, work, gram)
        elif count:
            _copy(values[day], plain[0])
            determinants[slot] = _reduce(matrix, order[day, :count], plain, 1.0, work, gram)
    return grams, determinants


@leaf_kernel
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@leaf_kernel
def _dot(first: Floats, second: Floats, length: int) -> float:
    total = 0.0
    for index in range(length):
        total += first[index] * second[index]
    return total


@vector_kernel
def _reduce(matrix: Floats, sites: Ints, columns: Floats, sign: float, work: Floats, gram: Floats) -> float:
    """Add sign * X' M^-1 X on these sites to `gram`'s lower triangle, mirror it, and return log det M.

    The columns ride as extra rows of the factorisation, whose blocked loops then solve for them too.
    """
    count, width = len(sites), len(columns)
    square = work[: (count + width) ** 2].reshape(count + width, count + width)
    _gather(matrix, sites, columns, square)
    if not factorise(square):
        return math.nan
    return _collect(square, count, sign, gram)


@leaf_kernel
def _gather(matrix: Floats, sites: Ints, columns: Floats, square: Floats) -> None:
    count = len(sites)
    for row in range(len(square)):
        source, target = matrix[sites[row]] if row < count else columns[row - count], square[row]
        for column in range(min(row + 1, count)):
            target[column] = source[sites[column]]
        for column in range(count, row + 1):
            target[column] = _HUGE * (column == row)


@leaf_kernel
def _collect(square: Floats, count: int, sign: float, gram: Floats) -> float:
    for row in range(len(gram)):
        for column in range(row + 1):
            gram[row, column] += sign * _dot(square[count + row], square[count + column], count)
            gram[column, row] = gram[row, column]
    total, product = 0.0, 1.0
    for row in range(count):
        product *= square[row, row]
        if row % 32 == 31:
            total, product = total + math.log(product), 1.0
    return 2 * (total + math.log(product))


@kernel
def without_basis(grams: Floats, first: int, knots: int, variances: Floats, sd: float) -> tuple[Floats, Floats, Floats]:
    """Integrate out basis weights of this sd, whose columns start at `first`, after the values and the ones.

    Gives each day's (values, values), (values, ones) and (ones, ones) under the widened covariance; the sum of what
    that adds to the log determinants; and the factors, with the two columns solved, from which to draw the weights.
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
    """(day, knot), written over `noise`."""
    knots = noise.shape[1]
    for day in range(len(noise)):
        for row in range(knots - 1, -1, -1):
            rest = noise[day, row] + factors[day, knots, row] - offsets[day] * factors[day, knots + 1, row]
            for later in range(row + 1, knots):
                rest -= factors[day, later, row] * noise[day, later]
            noise[day, row] = rest / factors[day, row, row]
    return noise
