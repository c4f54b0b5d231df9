"""Geweke's test of both fusion samplers.

A case starts as a draw from the joint distribution of state and data, which a right sampler leaves as it is. Cases are
independent, so the mean drift of any statistic has a known standard error.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from dtc.numerics.fusion import default_sampler, paper_sampler
from dtc.numerics.fusion.default_field_updates import Prior, RangeGrid, SiteField
from dtc.numerics.fusion.default_sampler import Noise, Readings
from dtc.numerics.fusion.lattice import Geometry, Lattice
from dtc.numerics.fusion.paper_cell_updates import Cells, Graph, roughness
from dtc.numerics.sphere import cartesian_km

Statistics = Callable[[], dict[str, float]]
Case = tuple[Callable[[], None], Statistics]  # a step of the sampler, and the statistics of its state


def drift(case: Callable[[np.random.Generator, float], Case], cases: int, steps: int, fault: float = 1.0) -> dict:
    """z-scores. With a `fault`, one prior of the data is wider by that factor than the sampler's."""
    drifts = []
    for seed in range(cases):
        step, statistics = case(np.random.default_rng(seed), fault)
        before = statistics()
        for _ in range(steps):
            step()
        drifts.append(np.subtract(list(statistics().values()), list(before.values())))
    return dict(zip(before, np.mean(drifts, 0) / stats.sem(drifts), strict=True))


def _ring_and_islands() -> tuple[Lattice, np.ndarray]:
    """A grid that wraps with an odd count of columns; an island of three cells, and a lone one."""
    lon, lat = np.meshgrid(np.arange(7) * 360 / 7, np.arange(5) * 5.0)
    present = np.ones(lon.shape, bool)
    present[3], present[4, [3, 5, 6]] = False, False
    geometry = Geometry.of(cartesian_km(lon.ravel(), lat.ravel()).reshape(*lon.shape, 3))
    lattice = Lattice.of(geometry, present.ravel())
    return lattice, geometry.points[lattice.positions]


def paper_case(rng: np.random.Generator, fault: float) -> Case:
    lattice, centres = _ring_and_islands()
    size, island = len(centres), lattice.islands()
    values, vectors = np.linalg.eigh([-lattice.differences(unit).sum(1) for unit in np.eye(size)])
    root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    variances = 1 / rng.gamma(2.0, size=4)
    truth, logs = (root @ rng.normal(0, np.sqrt(one), root.shape[1]) for one in variances[:2])
    logs += rng.normal(0, 3.0 * fault, island.max() + 1)[island]
    error, cell = rng.normal(0, np.exp(logs / 2)), rng.integers(size, size=12)
    points = centres[cell] + rng.normal(0, 200, (len(cell), 3))
    points[1] = points[0]
    covariance = variances[2] * np.exp(-cdist(points, points) / 3000) + variances[3] * np.eye(len(cell))
    residual = error[cell] - np.linalg.cholesky(covariance) @ rng.standard_normal(len(cell))
    graph = Graph.of(lattice, truth + error, paper_sampler.LEVEL_SD)
    chain = paper_sampler.Chain(
        graph, paper_sampler.Stations.of(cell, residual, points, 3000), Cells.of(graph, error, logs), variances
    )
    chain.strides[:] = 0.8, 0.3, 0.1

    def statistics() -> dict[str, float]:
        """The truth's level has a flat prior, so none of these depends on it."""
        error, logs = chain.cells.error[:-1], chain.cells.log_variance[:-1]
        levels, (of_truth, of_logs) = np.bincount(island, logs) / np.bincount(island), roughness(graph, error, logs)
        return (
            dict(zip(("tau2", "tau2_star", "sill", "nugget"), np.log(chain.variances), strict=True))
            | {f"level {index}": level for index, level in enumerate(levels)}
            | {f"size of level {index}": abs(level) for index, level in enumerate(levels)}
            | {
                "truth's roughness": np.log(of_truth / chain.variances[0]),
                "log variances' roughness": np.log(of_logs / chain.variances[1]),
                "errors": np.mean(np.abs(error) * np.exp(-logs / 2)),
                "stations": np.log(np.mean((error[cell] - residual) ** 2) / chain.variances[2:].sum()),
            }
        )

    return lambda: chain.step(rng), statistics


def _drawn_field(range_grid: RangeGrid, prior: Prior, rng: np.random.Generator, fault: float) -> SiteField:
    rung = rng.choice(len(range_grid.log_prior), p=np.exp(range_grid.log_prior) / np.exp(range_grid.log_prior).sum())
    whitener, sd = np.diag(range_grid.own[rung]), fault * prior.sd_scale * abs(rng.standard_normal())
    np.add.at(whitener, (np.arange(len(whitener))[:, None], range_grid.parents), range_grid.parent_weights[rung])
    process = linalg.solve(whitener, rng.normal(0, sd, len(whitener)))
    return SiteField.of(prior, process, rng.normal(prior.means, prior.sds), sd, rung)


def default_case(rng: np.random.Generator, fault: float) -> Case:
    """Some stations share a site, and some are dry."""
    sites, ranges = 24, np.geomspace(10, 400, 8)
    points, site = rng.uniform(0, 300, (sites, 3)) * [1, 1, 0], np.append(np.arange(sites), rng.integers(8, size=12))
    range_grid = RangeGrid.of(points, ranges, -(np.log(ranges / 60) ** 2) / 2)
    terms = np.array([np.ones(sites), points[:, 0] / 100 - 1.5])
    priors = (
        Prior.of(range_grid, terms, [0.5, 0], [2, 0.5], 1.0),
        Prior.of(range_grid, terms, [-0.7, 0], [1.5, 0.6], 0.7),
    )
    bias, logs = fields = _drawn_field(range_grid, priors[0], rng, fault), _drawn_field(range_grid, priors[1], rng, 1.0)
    share, freedom, sd = rng.beta(2, 2, 1), 2 + rng.lognormal(np.log(4), 1.2, 1), np.exp(logs.total / 2)
    local, weight = rng.normal(0, np.sqrt(share) * sd), rng.chisquare(freedom, len(site)) / freedom
    apart, slopes, dry = rng.standard_normal((2, len(site))), rng.normal(0, 0.7, 2), rng.normal(2, 1, len(site))
    residual = (bias.total + local)[site] + slopes @ apart + rng.normal(0, sd[site] * np.sqrt((1 - share) / weight))
    readings = Readings(site, np.minimum(residual, dry), residual > dry, apart, np.full(2, 0.7))
    noise = Noise(local, slopes, residual, weight, share, freedom)

    def statistics() -> dict[str, float]:
        found = {}
        for name, field, prior in zip(("bias", "variance"), fields, priors, strict=True):
            standard = (field.coefficients - prior.means) / prior.sds
            found |= {f"{name} {key}": one for key, one in zip(("level", "slope"), standard, strict=True)}
            found |= {
                f"{name} coefficients' size": np.abs(standard).mean(),
                f"{name} sd": field.sd[0],
                f"{name} range": field.range_index[0],
                f"{name} process": np.log(np.mean(field.process**2) / field.sd[0] ** 2),
            }
        left = noise.residual - (bias.total + noise.local)[site] - noise.slopes @ apart
        return found | {
            "share": noise.share[0],
            "share's spread": abs(noise.share[0] - 0.5),
            "freedom": np.log(noise.freedom[0] - 2),
            "departures": np.abs(noise.slopes).mean(),
            "local": np.mean(noise.local**2 * np.exp(-logs.total)) / noise.share[0],
            "weights": np.log(noise.weight).mean(),
            "noise": np.mean(left**2 * noise.weight * np.exp(-logs.total[site])) / (1 - noise.share[0]),
            "dry": np.tanh(noise.residual - readings.residual).mean(),
        }

    return lambda: default_sampler.advance(range_grid, priors, fields, readings, noise, 10, rng), statistics
