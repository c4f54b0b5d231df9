"""Single-cell MCMC updates of the errors and their log variances, under conditional autoregressive (CAR) priors.

The truth and the log variance are both CAR fields. Cells are held in single precision and updated one chequerboard
colour at a time, so that the arithmetic vectorises.
"""

from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.counter_rng import fill_normals, subkey, uniform_single
from dtc.numerics.compiled.exp_log import exp_single, log_single
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.fusion.lattice import Lattice
from dtc.numerics.typing import Floats, Ints

_ONE, _ZERO = np.float32(1.0), np.float32(0.0)
_KEEP = np.float32(-0.7)  # overrelaxation: a new value's conditional correlation with the old; smooth modes mix
_FRESH = np.float32(np.sqrt(1 - _KEEP**2))


class Graph(NamedTuple):
    neighbours: Ints  # (cell, 4), unsigned; a missing one is the spare cell at the end
    onward: Ints  # (cell, 2): the next cell along each axis, or itself
    rises: Floats  # of the field, to those cells
    degree: Floats
    colour_starts: Ints
    island: Ints
    island_sizes: Floats
    rough: Floats  # the field minus each of its neighbours, summed
    level_sd: float

    @classmethod
    def of(cls, lattice: Lattice, field: Floats, level_sd: float) -> "Graph":
        size, island, differences = len(field), lattice.islands(), lattice.differences(field)
        onward = np.where(lattice.neighbours[:, 1::2] < size, lattice.neighbours[:, 1::2], np.arange(size)[:, None])
        return cls(
            lattice.neighbours.astype(np.uint32),
            np.ascontiguousarray(onward, np.uint32),
            np.ascontiguousarray(differences[:, 1::2], np.float32),
            lattice.degree.astype(np.float32),
            lattice.colour_starts,
            island,
            np.bincount(island).astype(float),
            -differences.sum(1).astype(np.float32),
            float(level_sd),
        )


class Cells(NamedTuple):
    """The state of the cells. `error` and `log_variance` end with a spare zero, which missing neighbours point to."""

    error: Floats
    log_variance: Floats
    levels: Floats  # the mean log variance of each island
    station_precision: Floats
    station_pull: Floats  # that precision times the error which the stations imply
    work: Floats
    island_work: Floats

    @classmethod
    def of(cls, graph: Graph, error: Floats, log_variance: Floats) -> "Cells":
        size, levels = len(error), np.bincount(graph.island, log_variance) / graph.island_sizes
        spared = (np.append(values, 0).astype(np.float32) for values in (error, log_variance))
        precision, pull = np.zeros((2, size), np.float32)
        return cls(next(spared), next(spared), levels, precision, pull, np.zeros((4, size + 1), np.float32), 0 * levels)


@leaf_kernel
def _gather(neighbours: Ints, error: Floats, log_variance: Floats, errors: Floats, logs: Floats) -> None:
    for cell in range(len(neighbours)):
        a, b, c, d = neighbours[cell, 0], neighbours[cell, 1], neighbours[cell, 2], neighbours[cell, 3]
        errors[cell] = error[a] + error[b] + error[c] + error[d]
        logs[cell] = log_variance[a] + log_variance[b] + log_variance[c] + log_variance[d]


@leaf_kernel
def _propose(
    current: Floats,
    degree: Floats,
    precision: Floats,
    pull: Floats,
    logs: Floats,
    noise: Floats,
    tau2_star: np.float32,
    key: np.uint64,
) -> None:
    """Make a Metropolis step of each log variance, with its error integrated out.

    `logs` holds the neighbours' sum on entry, and the next log variance on return.
    """
    fresh = _FRESH * np.sqrt(tau2_star)
    for cell in range(len(current)):
        old, share = current[cell], _ONE / max(degree[cell], _ONE)
        centre = logs[cell] * share
        new = centre + _KEEP * (old - centre) + fresh * np.sqrt(share) * noise[cell]
        new = new if degree[cell] > _ZERO else old + np.float32(4.0) * noise[cell]
        before, after = exp_single(old), exp_single(new)
        was, now = _ONE + before * precision[cell], _ONE + after * precision[cell]
        gain = exp_single(pull[cell] * pull[cell] * (after - before) / (was * now))
        chance = uniform_single(subkey(key, cell))
        logs[cell] = new if chance * chance * now < gain * was else old


@leaf_kernel
def _draw_errors(error: Floats, old: Floats, new: Floats, precision: Floats, pull: Floats, noise: Floats) -> None:
    for cell in range(len(error)):
        was, now = exp_single(-old[cell]) + precision[cell], _ONE / (exp_single(-new[cell]) + precision[cell])
        standard = (error[cell] * was - pull[cell]) / np.sqrt(was)
        error[cell] = pull[cell] * now + np.sqrt(now) * (_KEEP * standard + _FRESH * noise[cell])
        old[cell] = new[cell]


@leaf_kernel
def _admit_levels(graph: Graph, cells: Cells, first: int, old: Floats, new: Floats, key: np.uint64) -> None:
    """Accept or reject each island's moves on the prior of its level. Rejected cells of `new` are reset to `old`."""
    shifts, island = cells.island_work, graph.island[first : first + len(old)]
    shifts[:] = 0.0
    if len(shifts) == 1:
        total = _ZERO
        for cell in range(len(old)):
            total += new[cell] - old[cell]
        shifts[0] = total
    else:
        for cell in range(len(old)):
            shifts[island[cell]] += new[cell] - old[cell]
    refused = False
    for part in range(len(shifts)):
        level = cells.levels[part] + shifts[part] / graph.island_sizes[part]
        gain = (cells.levels[part] ** 2 - level**2) / (2 * graph.level_sd**2)
        if uniform_single(subkey(key, part)) < np.exp(gain):
            cells.levels[part] = level
        else:
            shifts[part], refused = np.inf, True
    if refused:
        for cell in range(len(old)):
            if shifts[island[cell]] == np.inf:
                new[cell] = old[cell]


@leaf_kernel
def _sweep(graph: Graph, cells: Cells, tau2: float, tau2_star: float, key: np.uint64) -> None:
    inverse = np.float32(1 / tau2)
    for colour in range(len(graph.colour_starts) - 1):
        first, last, own = graph.colour_starts[colour], graph.colour_starts[colour + 1], subkey(key, colour)
        size = last - first
        pull, logs, precision = cells.work[0, :size], cells.work[1, :size], cells.work[2, :size]
        noise = cells.work[3, : size + size % 2]
        degree, rough, current = graph.degree[first:last], graph.rough[first:last], cells.log_variance[first:last]
        station_precision, station_pull = cells.station_precision[first:last], cells.station_pull[first:last]
        _gather(graph.neighbours[first:last], cells.error, cells.log_variance, pull, logs)
        for cell in range(size):
            pull[cell] = (pull[cell] + rough[cell]) * inverse + station_pull[cell]
        for cell in range(size):
            precision[cell] = degree[cell] * inverse + station_precision[cell]
        fill_normals(subkey(own, 0), noise)
        _propose(current, degree, precision, pull, logs, noise, np.float32(tau2_star), subkey(own, 1))
        _admit_levels(graph, cells, first, current, logs, subkey(own, 2))
        fill_normals(subkey(own, 3), noise)
        _draw_errors(cells.error[first:last], current, logs, precision, pull, noise)


@leaf_kernel
def roughness(graph: Graph, error: Floats, log_variance: Floats) -> tuple[float, float]:
    """Return the sums of squared differences between neighbours, for the truth and for the log variances."""
    of_truth = of_logs = 0.0
    for cell in range(len(graph.onward)):
        below, beside, own, log = graph.onward[cell, 0], graph.onward[cell, 1], error[cell], log_variance[cell]
        down, across = graph.rises[cell, 0] + (own - error[below]), graph.rises[cell, 1] + (own - error[beside])
        of_truth += down * down + across * across
        down, across = log_variance[below] - log, log_variance[beside] - log
        of_logs += down * down + across * across
    return of_truth, of_logs


@leaf_kernel
def log_likelihood(cells: Cells, error: Floats, logs: Floats) -> float:
    """Return the log density of the errors given their variances and the readings given the errors, plus a constant."""
    total, bound = 0.0, np.float32(30.0)
    for cell in range(len(error)):
        own, log = error[cell], min(max(logs[cell], -bound), bound)
        total += np.float64(own) * (cells.station_pull[cell] - np.float64(cells.station_precision[cell]) * own / 2)
        total -= np.float64(log + own * own * exp_single(-log)) / 2
    return total


@leaf_kernel
def carry_errors(graph: Graph, cells: Cells, tau2: float, logs: Floats, out: Floats) -> float:
    """Fill `out` with the errors under new log variances, and return the log Jacobian of that map.

    Each error keeps its quantile in the distribution that it would have if its neighbours had no error.
    """
    inverse, jacobian = np.float32(1 / tau2), 0.0
    for cell in range(len(out)):
        precision = graph.degree[cell] * inverse + cells.station_precision[cell]
        pull = graph.rough[cell] * inverse + cells.station_pull[cell]
        was, now = exp_single(-cells.log_variance[cell]) + precision, exp_single(-logs[cell]) + precision
        ratio = np.sqrt(was / now)
        out[cell] = pull / now + ratio * (cells.error[cell] - pull / was)
        jacobian += float(log_single(ratio))
    return jacobian


@kernel
def sweep(graph: Graph, cells: Cells, variances: Floats, scales: Floats, gammas: Floats, key: np.uint64) -> None:
    """Run a sweep for each row of `gammas`, each followed by Gibbs draws of tau^2 and tau*^2 into `variances`.

    `scales` are those of the two inverse gamma priors.
    """
    for index in range(len(gammas)):
        _sweep(graph, cells, variances[0], variances[1], subkey(key, index))
        of_truth, of_logs = roughness(graph, cells.error, cells.log_variance)
        variances[0] = (scales[0] + of_truth / 2) / gammas[index, 0]
        variances[1] = (scales[1] + of_logs / 2) / gammas[index, 1]
