import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from dtc.numerics.extremes import dense_model, likelihood, priors, sparse_cholesky, sparse_sampler
from dtc.numerics.extremes.dense_approximation import approximate
from dtc.numerics.extremes.dense_sampler import sample_chain
from dtc.numerics.extremes.sparse_model import SparseModel, conditional_at
from dtc.numerics.extremes.sparse_proposal import BlockProposal, blocks_of
from dtc.numerics.gp import exponential, local_kriging
from dtc.numerics.gp.vecchia_graph import MEMBERS, SiteGraph

PRIORS = priors.as_table(
    [priors.exponential_sd(0.4), priors.log_normal(0.7, 0.7), priors.exponential_sd(0.15), priors.exponential_sd(0.05)]
)
SLOTS = np.array([[0, 1, 2, -1, -1], [3, 1, -1, -1, -1]])
PARAMETERS = np.array([0.8, 0.5, 0.1, 0.0, 0.0])


def scattered(count, rng):
    return np.column_stack([rng.uniform(0, 6, (count, 2)), np.zeros(count)])


def covariance(left, right):
    distance = cdist(left, right)
    return PARAMETERS[0] * np.exp(-PARAMETERS[1] * distance) + PARAMETERS[2] * (distance == 0)


def both_models(family, count, rng):
    """The dense and the sparse model of the same few data, and where to start."""
    points, size = scattered(count, rng), 1 if family == "binomial" else 2
    points[-1] = points[0]
    field = rng.multivariate_normal(np.zeros(count), 0.15 * np.exp(-0.7 * cdist(points, points)))
    mean, sd = np.array([[-2.5], [0.7]] if family == "binomial" else [[2.0, 0.1], [0.5, 0.15]])
    site = np.repeat(np.arange(count), rng.integers(0, 25, count))
    excess, ones = stats.genpareto.rvs(0.1, scale=np.exp(2 + field[site]), random_state=rng), np.ones(len(site))
    trials = rng.integers(0, 200, count)
    parts = {
        "observations": {
            "binomial": likelihood.binomial_counts(rng.binomial(trials, special.expit(field - 2.5)), trials),
            "exact": likelihood.exact_excesses(count, site, excess),
            "interval": likelihood.rounded_excesses(count, site, 3 * np.floor(excess / 3), 3 * ones, 0 * ones),
        }[family],
        "design": np.repeat(np.eye(size)[..., None], count, 2),
        "coefficient_mean": mean,
        "coefficient_precision": sd**-2,
        "slots": SLOTS[:size].copy(),
        "priors": PRIORS[: 2 + size],
    }
    dense = dense_model.LatentModel(separation=exponential.packed(exponential.separations([points], [points])), **parts)
    return dense, SparseModel.of(spaces=[points], **parts), np.repeat(mean[:, None], count, 1)


def prior_precision(graph):
    root = (sparse_cholesky.prior_root(graph, PARAMETERS),)
    columns = np.eye(len(graph.order))
    return np.array([sparse_cholesky.times_prior_precision(graph.families, root, column) for column in columns])


@pytest.mark.parametrize(("count", "divergence_a_site"), [(MEMBERS, 1e-8), (300, 0.002)])
def test_the_sparse_prior_is_near_the_dense_one(count, divergence_a_site):
    points = scattered(count, np.random.default_rng(0))
    graph = SiteGraph.of(points)
    product = prior_precision(graph) @ covariance(points[graph.order], points[graph.order])
    assert (np.trace(product) - count - np.linalg.slogdet(product)[1]) / 2 < divergence_a_site * count


def test_the_posterior_root_is_exact_where_all_sites_are_linked():
    rng = np.random.default_rng(1)
    graph, information = SiteGraph.of(scattered(MEMBERS, rng)), rng.uniform(0, 5, (MEMBERS, 1, 1))
    prior = (sparse_cholesky.prior_root(graph, PARAMETERS),)
    root, columns = sparse_cholesky.posterior_root(graph, prior, information), np.eye(MEMBERS)
    for column in columns:
        sparse_cholesky.solve_transposed(graph.families, prior, root, column)
        sparse_cholesky.solve(graph.families, prior, root, column)
    np.testing.assert_allclose(columns, np.linalg.inv(prior_precision(graph) + np.diagflat(information)), atol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "exact", "interval"])
def test_the_gradient_is_that_of_the_density(family):
    rng = np.random.default_rng(2)
    _, model, start = both_models(family, 40, rng)
    quadratic, proposal, _ = sparse_sampler.approximate(model, start, rng)
    at = conditional_at(model, quadratic, proposal.mean)
    noise, *directions = 0.5 * rng.standard_normal((4, model.noise_size))
    for direction in directions:
        ahead, behind = (at.log_density(at.state(noise + step * direction)) for step in (1e-5, -1e-5))
        assert at.gradient(at.state(noise)) @ direction == pytest.approx((ahead - behind) / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("family", "count"), [("binomial", 60), ("interval", 30)])
def test_it_samples_the_dense_samplers_posterior(family, count):
    """That one is calibrated by simulation. With more sites than parents, the noise's map is inexact here."""
    rng = np.random.default_rng(3)
    dense, sparse, start = both_models(family, count, rng)
    pair = (
        sample_chain(dense, approximate(dense, start, rng), 6000, rng),
        sparse_sampler.sample_chain(sparse, sparse_sampler.approximate(sparse, start, rng), 2000, 1, rng),
    )
    tables = [np.hstack([one.predictors.reshape(len(one.covariance), -1), np.log(one.covariance)]) for one in pair]
    np.testing.assert_array_less(np.abs(tables[0].mean(0) - tables[1].mean(0)) / tables[0].std(0), 0.15)
    np.testing.assert_allclose(tables[1].std(0) / tables[0].std(0), 1, atol=0.15)


def kriged(sites, values, places, noise=0.0):
    around = local_kriging.Neighbourhoods.of(sites, places)
    drawn = local_kriging.conditional_draws(around, PARAMETERS[None], values[None, around.sites], np.array([noise]))
    return drawn[0, : len(places)]


def test_local_kriging_is_near_kriging_from_all_sites():
    rng = np.random.default_rng(4)
    sites, places = scattered(300, rng), scattered(101, rng)
    values = rng.multivariate_normal(np.zeros(300), covariance(sites, sites))
    weights = np.linalg.solve(covariance(sites, sites), covariance(sites, places))
    spread = np.sqrt(PARAMETERS[0] + PARAMETERS[2] - (weights * covariance(sites, places)).sum(0))
    mean = kriged(sites, values, places)
    np.testing.assert_array_less(np.abs(mean - values @ weights), 0.2 * spread)
    np.testing.assert_allclose(kriged(sites, values, places, 1.0) - mean, spread, rtol=0.02)


@pytest.mark.parametrize("stretch", [(0.0, 0.0), (-1.2, 0.0), (0.4, 0.9)])
def test_stretched_points_are_as_far_apart_as_the_covariance_has_them(stretch):
    points = np.random.default_rng(6).standard_normal((20, 3))
    pairs, moved = np.zeros(400), exponential.stretched(points, stretch)
    exponential.add_pairs(pairs, exponential.separations([points], [points]).reshape(3, -1), np.r_[1.0, 1, 0, stretch])
    np.testing.assert_allclose(pairs, np.exp(-cdist(moved, moved)).ravel(), 1e-6)


def test_grouping_the_draws_keeps_the_variance_between_sites():
    """Sills are skewed, so one draw standing for its nearest would narrow the intervals."""
    rng = np.random.default_rng(7)
    around = local_kriging.Neighbourhoods.of(scattered(60, rng), scattered(8, rng))
    parameters = PARAMETERS * rng.lognormal(0, 0.8, (1000, 5))
    values, noise = np.zeros((1000, len(around.sites))), np.ones(1000)
    grouped = local_kriging.conditional_draws(around, parameters, values, noise)
    each = np.vstack([local_kriging.conditional_draws(around, row[None], values[:1], noise[:1]) for row in parameters])
    np.testing.assert_allclose((grouped**2).mean(0), (each**2).mean(0), rtol=0.03)


def test_local_kriging_has_no_seams():
    """At a jump, the largest step along a line would not shrink with the line's spacing."""
    rng = np.random.default_rng(5)
    sites, values = scattered(300, rng), rng.standard_normal(300)
    lines = (np.linspace([2, 3, 0], [4, 3.5, 0], count) for count in (4001, 40001))
    coarse, fine = (np.abs(np.diff(kriged(sites, values, line))).max() for line in lines)
    assert fine < 0.12 * coarse


@pytest.mark.parametrize("rounds", [7, 8])
def test_warm_up_never_ends_on_too_few_steps(monkeypatch, rounds):
    """At 10,000 sites two steps nearly always succeed and one mostly fails, so tuning swings between them."""
    rng, used = np.random.default_rng(0), []
    _, sparse, start = both_models("binomial", 30, rng)
    approximation = sparse_sampler.approximate(sparse, start, rng)

    def move(at, steps, rng):
        used.append(steps)
        return at, 0.25 if steps == 1 else 0.95

    monkeypatch.setattr(sparse_sampler, "_move_noise", move)
    monkeypatch.setattr(sparse_sampler, "_WARM_UP_SWEEPS", 5 * rounds)
    sparse_sampler.sample_chain(sparse, approximation, 3, 1, rng)
    assert used[-3:] == [2, 2, 2]


def test_every_score_is_proposed_in_one_block():
    slots = np.array([[0, 1, 2, 3, 4, 5, 6], [7, 1, -1, -1, 8, 5, 6]])
    assert [block.tolist() for block in blocks_of(slots)] == [[0, 1, 4], [2, 3], [5, 6], [7, 8]]


def test_renewing_blocks_keeps_their_proposal():
    rng = np.random.default_rng(0)
    sample = rng.standard_normal((2000, 3)) * [1.0, 0.3, 2.0] + [0.0, 0.0, 5.0]
    sample[:, 1] += sample[:, 0] ** 2
    proposal = BlockProposal.fitted([np.array([0, 1]), np.array([2])], sample, np.full(2000, 1 / 2000), 3, rng)

    def log_target(x):
        return -(x[0] ** 2 + ((x[1] - x[0] ** 2) / 0.3) ** 2 + ((x[2] - 5) / 2) ** 2) / 2

    chain = [sample[0]]
    for _ in range(8000):
        old, new = chain[-1], proposal.renewed(chain[-1], 0.3, rng)
        gain = log_target(new) - log_target(old) + proposal.log_density(old) - proposal.log_density(new)
        chain.append(new if np.log(rng.random()) < gain else old)
    np.testing.assert_allclose(np.mean(chain, 0), [0, 1, 5], atol=0.2)
    np.testing.assert_allclose(np.std(chain, 0), [1, np.sqrt(2.09), 2], rtol=0.2)
