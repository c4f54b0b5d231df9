import numpy as np
import pytest
from scipy import special, stats

from dtc.numerics.extremes import dense_model, likelihood, priors
from dtc.numerics.extremes.dense_approximation import approximate
from dtc.numerics.extremes.dense_sampler import sample_chain
from dtc.numerics.gp import exponential
from dtc.numerics.mcmc import t_mixture
from dtc.numerics.mcmc.diagnostics import diagnose

POINTS = np.array([[0, 0], [1, 0.3], [0.2, 1.4], [2, 2], [2, 2.0]])  # the last two coincide
SITES = len(POINTS)
PRIORS = priors.as_table(
    [
        priors.exponential_sd(0.5),
        priors.log_normal(0.7, 0.7),
        priors.uniform(0.01, 0.2),
        priors.normal(0, 0.7),
        priors.exponential_sd(0.06),
    ]
)
SLOTS = np.array([[0, 1, 2, 3, -1], [4, 1, -1, 3, -1]])


def dense_covariance(values, slots):
    sill, decay, nugget, east, northeast = np.where(slots >= 0, values[slots], 0)
    eigenvalues, axes = np.linalg.eigh([[east, northeast], [northeast, -east]])
    stretched = POINTS @ axes * np.exp(-eigenvalues / 2)
    return sill * np.exp(-decay * np.linalg.norm(stretched[:, None] - stretched, axis=2)) + nugget * np.eye(SITES)


def simulated_model(family, n_fields, rng):
    """A model with proper priors and few data, and the truth that they were drawn from."""
    n_predictors = 1 if family == "binomial" else 2
    design = np.zeros((n_predictors, n_predictors, SITES))
    design[range(n_predictors), range(n_predictors)] = 1
    mean, sd = np.array([[-2.5], [0.7]] if family == "binomial" else [[2.0, 0.1], [0.5, 0.15]])
    table = PRIORS[: (0, 4, 5)[n_fields]]
    values, coefficients = priors.from_scores(table, rng.standard_normal(len(table))), rng.normal(mean, sd)
    truth = np.repeat(coefficients[:, None], SITES, 1)
    for field in range(n_fields):
        truth[field] += rng.multivariate_normal(np.zeros(SITES), dense_covariance(values, SLOTS[field]))

    site = np.repeat(np.arange(SITES), [0, 2, 4, 7, 12])
    if family == "binomial":
        trials = np.array([0, 5, 10, 30, 60])
        observations = likelihood.binomial_counts(rng.binomial(trials, special.expit(truth[0])), trials)
    else:
        excess, ones = (
            stats.genpareto.rvs(truth[1, site], scale=np.exp(truth[0, site]), random_state=rng),
            np.ones(len(site)),
        )
        observations = likelihood.exact_excesses(SITES, site, excess)
        if family == "interval":
            observations = likelihood.rounded_excesses(SITES, site, 4 * np.floor(excess / 4), 4 * ones, 0 * ones)
    separation = exponential.packed(exponential.separations([POINTS], [POINTS]))
    model = dense_model.LatentModel(observations, design, mean, sd**-2, separation, SLOTS[:n_fields].copy(), table)
    return model, np.repeat(mean[:, None], SITES, 1), np.r_[truth.ravel(), coefficients, values]


def calibration_p_value(family, n_fields, replicates, corrupt=lambda model: model):
    """Simulation-based calibration: the truth's rank among posterior draws is uniform."""
    rng, ranks = np.random.default_rng(11), []
    for _ in range(replicates):
        model, start, truth = simulated_model(family, n_fields, rng)
        model = corrupt(model)
        draws = sample_chain(model, approximate(model, start, rng), 196, rng)
        flat = np.hstack([draws.predictors.reshape(196, -1), draws.coefficients, draws.covariance])[::4]
        ranks.append(((flat < truth).sum(0) + rng.random(len(truth))) / 50)
    # Folding the ranks tests the spread, as the ranks themselves test the centre.
    columns = np.hstack([ranks, np.abs(2 * np.array(ranks) - 1)]).T
    return len(columns) * min(stats.kstest(column, "uniform").pvalue for column in columns)


@pytest.mark.parametrize(("family", "n_fields"), [("binomial", 1), ("exact", 0), ("exact", 1), ("interval", 2)])
def test_calibration(family, n_fields):
    assert calibration_p_value(family, n_fields, 300) > 0.005


def test_calibration_catches_data_counted_twice():
    def doubled(model):
        return model._replace(observations=model.observations._replace(weight=2 * model.observations.weight))

    assert calibration_p_value("exact", 1, 300, doubled) < 0.005


def test_a_skewed_posterior_matches_quadrature():
    """Eight excesses leave the posterior far from its Gaussian surrogate, so this tests the correction."""
    excess = np.array([0.4, 1.1, 2.0, 2.9, 5.5, 7.0, 13.0, 24.0])
    observations = likelihood.exact_excesses(1, np.zeros(8, int), excess)
    mean, sd = np.array([2.0, 0.1]), np.array([1.5, 0.6])
    model = dense_model.LatentModel(
        observations,
        np.eye(2)[..., None].copy(),
        mean,
        sd**-2,
        np.empty((0, 0)),
        np.empty((0, 3), int),
        np.empty((0, 3)),
    )
    rng = np.random.default_rng(0)
    draws = sample_chain(model, approximate(model, mean[:, None].copy(), rng), 60_000, rng).coefficients

    points = np.stack(np.meshgrid(np.linspace(-2, 6, 400), np.linspace(-0.999, 3, 400)), -1).reshape(-1, 2)
    density = stats.genpareto.pdf(excess, points[:, 1:], scale=np.exp(points[:, :1])).prod(1)
    density *= stats.norm.pdf(points, mean, sd).prod(1)
    expected = np.average(points, 0, density)
    np.testing.assert_allclose(draws.mean(0), expected, atol=0.015)
    np.testing.assert_allclose(draws.var(0), np.average((points - expected) ** 2, 0, density), rtol=0.05)


def test_the_surrogate_posterior_matches_dense_algebra():
    rng = np.random.default_rng(3)
    model, start, _ = simulated_model("exact", 2, rng)
    surrogate, conditional = approximate(model, start, rng).surrogate, dense_model.empty_conditional(model)
    whitener = np.block([[np.diag(weights) for weights in row] for row in surrogate.root])
    design, gaps = np.kron(np.eye(2), np.ones((SITES, 1))), []
    for scores in rng.standard_normal((3, len(PRIORS))):
        values = priors.from_scores(PRIORS, scores)
        prior = design / model.coefficient_precision @ design.T
        for field in range(2):
            block = slice(field * SITES, (field + 1) * SITES)
            prior[block, block] += dense_covariance(values, SLOTS[field])
        misfit = surrogate.data.ravel() - whitener @ design @ model.coefficient_mean
        marginal = whitener @ prior @ whitener.T + np.eye(2 * SITES)
        exact = stats.multivariate_normal.logpdf(misfit, cov=marginal) - scores @ scores / 2
        gaps.append(dense_model.condition(model, surrogate, scores, conditional) - exact)

        assert dense_model.prepare_draws(conditional)
        units = np.vstack([np.zeros(dense_model.noise_size(model)), np.eye(dense_model.noise_size(model))])
        centre, *moved = (dense_model.transform(model, surrogate, conditional, noise)[: 2 * SITES] for noise in units)
        gain = prior @ whitener.T @ np.linalg.inv(marginal)
        np.testing.assert_allclose(centre, design @ model.coefficient_mean + gain @ misfit, atol=1e-6)
        np.testing.assert_allclose((moved - centre).T @ (moved - centre), prior - gain @ whitener @ prior, atol=1e-6)
    assert np.ptp(gaps) < 1e-6


def test_the_mixture_draws_from_its_own_density():
    rng = np.random.default_rng(0)
    sample = rng.standard_normal((2000, 2)) ** np.array([1, 2])
    fitted = t_mixture.fitted(sample, np.full(2000, 1 / 2000), 3, rng)
    draws = np.array([t_mixture.draw(fitted, rng) for _ in range(40_000)])
    target = stats.multivariate_normal([0.2, 0.6], 0.1)
    weight = np.exp(target.logpdf(draws) - [t_mixture.log_density(fitted, draw) for draw in draws])
    np.testing.assert_allclose(np.average(draws, 0, weight), [0.2, 0.6], atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T, aweights=weight), 0.1 * np.eye(2), atol=0.006)


def test_many_short_records_still_mix():
    """Four excesses a site: the joint mode is on the edge of the support, and a whole new draw is seldom accepted."""
    rng, n_sites = np.random.default_rng(5), 100
    points, site = rng.uniform(0, 10, (n_sites, 2)), np.repeat(np.arange(n_sites), 4)
    excess = stats.genpareto.rvs(0.1, scale=rng.lognormal(2, 0.5, n_sites)[site], random_state=rng)
    design = np.eye(2)[..., None] * np.ones(n_sites)
    separation = exponential.packed(exponential.separations([points], [points]))
    table = priors.as_table([priors.exponential_sd(0.3), priors.log_normal(0.5, 1), priors.exponential_sd(0.3)])
    observations = likelihood.exact_excesses(n_sites, site, excess)
    model = dense_model.LatentModel(
        observations, design, np.zeros(2), np.zeros(2), separation, np.array([[0, 1, 2, -1, -1]]), table
    )
    approximation = approximate(model, np.array([[2.0], [0.1]]) * np.ones(n_sites), rng)
    chains = [sample_chain(model, approximation, 500, rng) for _ in range(2)]
    found = diagnose(np.array([np.hstack([c.predictors[:, 0], c.coefficients, c.covariance]) for c in chains]))
    assert found.r_hat.max() < 1.05
    assert found.ess_bulk.min() > 100
