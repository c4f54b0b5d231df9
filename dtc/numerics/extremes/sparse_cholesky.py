"""Sparse Cholesky factors of the precision of one or two fields on a site graph, with products and solves.

The prior's factor B is the Vecchia approximation, held as a tuple of each field's (site, member). With data of
information W at each site, the posterior precision is B'B + W. Its factor U is the incomplete Cholesky factor on the
same graph (Schaefer, Katzfuss and Owhadi, 2021), held as (site, member, row's field, member's field). U is exact with
no data and with noise-free data, and close in between. Values are (site * field), or (site * field, lane) for eight
columns at once.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload

from dtc.numerics.compiled import batched_cholesky
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.compiled.simd import DOUBLE_LANES, load, store
from dtc.numerics.gp import exponential
from dtc.numerics.gp.vecchia_graph import MEMBERS, PARENTS, UNLINKED, SiteGraph
from dtc.numerics.typing import Floats, Ints

PriorRoot = tuple[Floats, ...]  # a tuple, whose length the compiler knows
_PAIRS = PARENTS * MEMBERS // 2


def _get(values: Floats, row: Any) -> Any:
    return values[np.uint64(row)]


def _set(values: Floats, row: Any, value: Any) -> Any:
    values[np.uint64(row)] = value


def _get_lanes(values: Floats, row: Any) -> Any:
    return load(values, row * DOUBLE_LANES)


def _set_lanes(values: Floats, row: Any, value: Any) -> Any:
    store(values, row * DOUBLE_LANES, value)


@overload(_get, jit_options={"forceinline": True})
def _compiled_get(values: Floats, row: Any) -> Any:
    return _get if values.ndim == 1 else _get_lanes


@overload(_set, jit_options={"forceinline": True})
def _compiled_set(values: Floats, row: Any, value: Any) -> Any:
    return _set if values.ndim == 1 else _set_lanes


@kernel
def prior_root(graph: SiteGraph, parameters: Floats) -> Floats:
    """Return one field's Vecchia factor. A site's row times its family's values is white noise."""
    size, distinct = len(graph.order), np.zeros(graph.separation.shape[1] + 1)
    exponential.add_pairs(distinct[:-1], graph.separation, parameters)
    root, pairs = np.empty((size, MEMBERS)), np.empty(_PAIRS * DOUBLE_LANES)
    diagonal, variance = np.empty(MEMBERS * DOUBLE_LANES), exponential.variance(parameters)
    for first in range(0, size, DOUBLE_LANES):
        diagonal[:] = variance * (1 + batched_cholesky.JITTER)
        for lane in range(DOUBLE_LANES):
            own = graph.pairs[min(first + lane, size - 1)]
            for pair in range(_PAIRS):
                pairs[pair * DOUBLE_LANES + lane] = distinct[own[pair]]
        batched_cholesky.solve(pairs, diagonal)
        for lane in range(min(DOUBLE_LANES, size - first)):
            root[first + lane, PARENTS] = scale = diagonal[PARENTS * DOUBLE_LANES + lane]
            for parent in range(PARENTS):
                root[first + lane, parent] = -scale * pairs[(_PAIRS - PARENTS + parent) * DOUBLE_LANES + lane]
    return root


@kernel
def posterior_root(graph: SiteGraph, prior: PriorRoot, information: Floats) -> Floats:
    """Return the incomplete Cholesky factor, eliminating from the last site. `information` is (site, field, field)."""
    fields, size = len(prior), len(graph.order)
    root = np.zeros((size, MEMBERS, fields, fields))
    for site in range(size):
        for row in range(fields):
            for column in range(fields):
                root[site, PARENTS, row, column] = information[site, row, column]
    _eliminate(root.reshape(-1), graph.families, graph.links, prior)
    return root


@leaf_kernel
def _eliminate(root: Floats, families: Ints, links: Ints, prior: PriorRoot) -> None:
    fields = len(prior)
    block = fields * fields
    for site in range(len(families) - 1, -1, -1):
        own = root[site * MEMBERS * block : (site + 1) * MEMBERS * block]
        for field in range(fields):
            weights = prior[field][site]
            for member in range(MEMBERS):
                own[member * block + field * (fields + 1)] += weights[PARENTS] * weights[member]
        for field in range(fields):
            at = PARENTS * block + field * fields
            pivot = math.sqrt(max(own[at + field], prior[field][site, PARENTS] ** 2))  # data never widen the prior
            for member in range(MEMBERS):
                for column in range(fields):
                    own[member * block + field * fields + column] *= 1 / pivot
            own[at + field] = pivot
            for below in range(field + 1, fields):
                share = own[at + below]
                for member in range(MEMBERS):
                    for column in range(fields):
                        source = member * block + field * fields + column
                        own[source + (below - field) * fields] -= share * own[source]
                own[PARENTS * block + below * fields + field] = 0.0

        family, link = families[site], links[site]
        for later in range(PARENTS):
            start = family[later] * MEMBERS
            for earlier in range(later + 1):
                member = link[later * (later + 1) // 2 + earlier]
                if member == UNLINKED:
                    continue
                for row in range(fields):
                    for column in range(fields):
                        change = prior[row][site, later] * prior[row][site, earlier] if row == column else 0.0
                        for field in range(fields):
                            at = field * fields
                            change -= own[later * block + at + row] * own[earlier * block + at + column]
                        root[np.uint64((start + member) * block + row * fields + column)] += change


@kernel
def times_prior_precision(families: Ints, prior: PriorRoot, values: Floats) -> Floats:
    product = np.zeros_like(values)
    _add_prior_product(product, families, prior, values)
    return product


@leaf_kernel
def _add_prior_product(product: Floats, families: Ints, prior: PriorRoot, values: Floats) -> None:
    fields = len(prior)
    for site, family in enumerate(families):
        for field in range(fields):
            weights = prior[field][site]
            white = _get(values, site * fields + field) * weights[PARENTS]
            for parent in range(PARENTS):
                white = white + _get(values, family[parent] * fields + field) * weights[parent]
            for member in range(MEMBERS):
                row = family[member] * fields + field
                _set(product, row, _get(product, row) + white * weights[member])


@leaf_kernel
def solve(families: Ints, prior: PriorRoot, root: Floats, values: Floats) -> None:
    """Solve with the posterior's factor in place, which turns white noise into a field."""
    fields = len(prior)
    for site, family in enumerate(families):
        for field in range(fields - 1, -1, -1):
            total = _get(values, site * fields + field)
            for column in range(fields):
                part = _get(values, site * fields + column) * (root[site, PARENTS, field, column] * (column > field))
                for parent in range(PARENTS):
                    part = part + _get(values, family[parent] * fields + column) * root[site, parent, field, column]
                total = total - part
            _set(values, site * fields + field, total * (1 / root[site, PARENTS, field, field]))


@leaf_kernel
def solve_transposed(families: Ints, prior: PriorRoot, root: Floats, values: Floats) -> None:
    fields = len(prior)
    for site in range(len(families) - 1, -1, -1):
        family = families[site]
        for field in range(fields):
            found = _get(values, site * fields + field) * (1 / root[site, PARENTS, field, field])
            for member in range(MEMBERS):
                for column in range(fields):
                    row = family[member] * fields + column
                    _set(values, row, _get(values, row) - found * root[site, member, field, column])
            _set(values, site * fields + field, found)


@kernel
def descend(
    families: Ints, prior: PriorRoot, root: Floats, information: Floats, target: Floats, start: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Solve the posterior precision approximately for the columns of `target`. Return the solution and its residual.

    The method is steepest descent from `start`, preconditioned by the incomplete factor.
    """
    solution, residuals, width = np.empty_like(start), np.empty_like(start), start.shape[1]
    work = np.empty((4, len(start), DOUBLE_LANES))
    values, residual, step, change = work[0], work[1], work[2], work[3]
    sums, length = np.empty((2, DOUBLE_LANES)), np.empty(DOUBLE_LANES)
    for first in range(0, width, DOUBLE_LANES):
        for row in range(len(start)):
            _set(values, row, load(start, row * width + first))
        _multiply(change, families, prior, information, values)
        for row in range(len(start)):
            _set(residual, row, load(target, row * width + first) - _get(change, row))
        for _ in range(steps):
            for row in range(len(start)):
                _set(step, row, _get(residual, row))
            solve_transposed(families, prior, root, step)
            solve(families, prior, root, step)
            _multiply(change, families, prior, information, step)
            sums[:] = 0.0
            for row in range(len(start)):
                _set(sums, 0, _get(sums, 0) + _get(step, row) * _get(residual, row))
                _set(sums, 1, _get(sums, 1) + _get(step, row) * _get(change, row))
            for lane in range(DOUBLE_LANES):
                length[lane] = sums[0, lane] / (sums[1, lane] + 1e-300)
            for row in range(len(start)):
                _set(values, row, _get(values, row) + _get(step, row) * load(length, 0))
                _set(residual, row, _get(residual, row) - _get(change, row) * load(length, 0))
        for row in range(len(start)):
            store(solution, row * width + first, _get(values, row))
            store(residuals, row * width + first, _get(residual, row))
    return solution, residuals


@leaf_kernel
def _multiply(product: Floats, families: Ints, prior: PriorRoot, information: Floats, values: Floats) -> None:
    for site in range(len(families)):
        for field in range(len(prior)):
            total = _get(values, site * len(prior)) * information[site, field, 0]
            for column in range(1, len(prior)):
                total = total + _get(values, site * len(prior) + column) * information[site, field, column]
            _set(product, site * len(prior) + field, total)
    _add_prior_product(product, families, prior, values)
