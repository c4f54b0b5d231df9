"""Simple kriging and conditional simulation of a Gaussian process at new places, from its values at all sites."""

import math

import numpy as np

from dtc.numerics.compiled import cholesky, exp_log
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.compiled.matmul import ROWS, product
from dtc.numerics.compiled.simd import LANES, fused, store, zero
from dtc.numerics.gp import exponential
from dtc.numerics.typing import Floats

_BLOCK = 64  # places at a time, so that their covariances with the sites stay in the CPU's cache


def conditional_draws(
    among: Floats, between: Floats, shared_nugget: Floats, parameters: Floats, values: Floats, noise: Floats
) -> Floats:
    """Draw a zero-mean field (draw, place), once for each posterior draw of its `parameters` and site `values`.

    `among` and `between` are the separations of the sites from each other and from the places. `shared_nugget` (site,
    place) is the share of each site's nugget that a place has in common with it.

    All places use the same normal `noise` in a draw. Each place therefore has the right marginal distribution, whatever
    the other places are, but the joint distribution is not right. Places are computed in single precision, which is
    accurate to 1% of the field's standard deviation at a site and far better elsewhere.
    """
    _, n_sites, n_places = between.shape
    padding = [(0, 0), (0, 0), (0, -n_places % _BLOCK)]

    def in_blocks(array: Floats) -> Floats:
        blocks = np.pad(array, padding).reshape(len(array), n_sites, -1, _BLOCK).transpose(2, 0, 1, 3)
        return np.ascontiguousarray(blocks, np.float32).reshape(len(blocks), len(array), -1)

    shared = in_blocks(shared_nugget[None])[:, 0] if shared_nugget.any() else np.empty((0, 0), np.float32)
    arrays = (np.ascontiguousarray(array) for array in (shared, parameters, values, noise))
    return _draw(exponential.packed(among), in_blocks(between), *arrays)[:, :n_places]


@kernel
def _draw(among: Floats, between: Floats, shared: Floats, parameters: Floats, values: Floats, noise: Floats) -> Floats:
    n_draws, n_sites = values.shape
    result = np.empty((n_draws, len(between) * _BLOCK))
    root, flat = np.zeros((n_sites, n_sites)), np.empty(n_sites * _BLOCK, np.float32)
    whitener = np.zeros((-(-n_sites // ROWS), n_sites, ROWS), np.float32)
    white, moments = np.zeros(len(whitener) * ROWS), np.empty((2, _BLOCK), np.float32)
    for draw in range(n_draws):
        exponential.fill_lower(root, among, parameters[draw])
        total = root[0, 0]  # dividing by the variance keeps single precision in range
        if not cholesky.factorise(root):
            raise FloatingPointError("a stored covariance is not positive definite")
        cholesky.invert(root)
        spread = math.sqrt(total)
        for site in range(n_sites):
            white[site] = values[draw, site]
            for other in range(site + 1):
                whitener[site // ROWS, other, site % ROWS] = root[site, other] * spread
        cholesky.multiply(root, white, False)
        for block in range(len(between)):
            _fill_correlation(flat, between[block], parameters[draw], total)
            if len(shared):
                for index in range(len(flat)):
                    flat[index] += parameters[draw, exponential.NUGGET] / total * shared[block, index]
            _moments(whitener, white, flat, moments)
            _combine(result[draw, block * _BLOCK :], moments, spread, noise[draw])
    return result


@leaf_kernel
def _fill_correlation(out: Floats, separation: Floats, parameters: Floats, total: float) -> None:
    weights, axial, diagonal = exponential.stretch_weights(parameters), separation[-2], separation[-1]
    on_square, on_axial, on_diagonal = np.float32(weights[0]), np.float32(weights[1]), np.float32(weights[2])
    for pair in range(len(out)):
        out[pair] = 0.0
    for space in range(len(separation) - 2):
        share, decay = np.float32(parameters[2 * space] / total), np.float32(parameters[2 * space + 1])
        apart = separation[space]
        if space == 0 and weights[0] > 1:
            for pair in range(len(out)):
                square = on_square * apart[pair] * apart[pair] + on_axial * axial[pair] + on_diagonal * diagonal[pair]
                out[pair] += share * exp_log.decay_single(decay * np.sqrt(abs(square)))
        else:
            for pair in range(len(out)):
                out[pair] += share * exp_log.decay_single(decay * apart[pair])


@leaf_kernel
def _moments(whitener: Floats, white: Floats, correlation: Floats, out: Floats) -> None:
    """Compute each place's kriging mean, and the share of its variance that the sites explain."""
    for first in range(0, _BLOCK, LANES):
        mean = explained = zero(correlation)
        for panel in range(len(whitener)):
            stop = min((panel + 1) * ROWS, whitener.shape[1])  # the rest of a triangle is zero
            rows = product(whitener[panel], 0, stop, correlation, first, _BLOCK)
            for row in range(ROWS):
                mean, explained = (
                    fused(rows[row], white[panel * ROWS + row], mean),
                    fused(rows[row], rows[row], explained),
                )
        store(out, first, mean)
        store(out, _BLOCK + first, explained)


@leaf_kernel
def _combine(out: Floats, moments: Floats, spread: float, noise: float) -> None:
    for place in range(_BLOCK):
        out[place] = spread * (moments[0, place] + math.sqrt(max(1.0 - moments[1, place], 0.0)) * noise)
