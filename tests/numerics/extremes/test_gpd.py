import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from dtc.numerics.extremes import gpd, likelihood
from dtc.numerics.extremes.gpd_mle import common_shape, fit_sites

shapes = st.one_of(st.floats(-0.9, 1.5).filter(lambda x: abs(x) > 1e-30), st.sampled_from([0.0, 1e-14, -1e-9]))
log_scales = st.floats(0, 4)


def one_site(excess):
    return likelihood.exact_excesses(1, np.zeros(len(excess), int), np.asarray(excess, float))


@given(shapes, log_scales, st.lists(st.integers(1, 300), min_size=1, max_size=60))
def test_exact_likelihood_matches_scipy(shape, log_scale, tenths):
    excess = np.array(tenths) / 10 + 0.0013
    expected = stats.genpareto.logpdf(excess, shape, scale=np.exp(log_scale)).sum()
    for observations in (one_site(excess), one_site(excess).unpooled()):
        assert likelihood.site_log_likelihood(observations, 0, log_scale, shape) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("shape", [-0.4, 0.002, 0.5])
def test_unpooled_sites_may_be_empty_or_too_long_for_one_product(shape):
    site = np.repeat([0, 2], [9000, 30])
    pooled = likelihood.exact_excesses(4, site, np.random.default_rng(0).uniform(0.1, 6, len(site)).round(1))
    predictors = np.tile([[[1.0], [shape]]], 4)
    found, expected = (likelihood.log_likelihoods(one, predictors) for one in (pooled.unpooled(), pooled))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@given(shapes, st.floats(1.5, 4), st.lists(st.integers(0, 12), min_size=1, max_size=40), st.floats(0, 1.2))
def test_interval_likelihood_matches_scipy(shape, log_scale, steps, cutoff):
    lower, ones = cutoff + 2.54 * np.array(steps) + 1e-3, np.ones(len(steps))
    tail = stats.genpareto(shape, scale=np.exp(log_scale)).sf
    with np.errstate(divide="ignore"):
        expected = np.log((tail(lower) - tail(lower + 2.54)) / 2.54 / tail(cutoff)).sum()
    observations = likelihood.rounded_excesses(1, np.zeros(len(steps), int), lower, 2.54 * ones, cutoff * ones)
    assert likelihood.site_log_likelihood(observations, 0, log_scale, shape) == pytest.approx(expected, rel=1e-8)


@given(st.floats(-12, 6), st.integers(0, 50))
def test_binomial_likelihood_matches_scipy(logit, successes):
    found = likelihood.site_log_likelihood(
        likelihood.binomial_counts(np.array([successes]), np.array([50])), 0, logit, 0.0
    )
    assert found + np.log(special.comb(50, successes)) == pytest.approx(
        stats.binom.logpmf(successes, 50, special.expit(logit)), abs=1e-9
    )


@given(shapes, log_scales, st.floats(-4, -1), st.floats(1, 1000))
def test_return_level_is_passed_once_a_period(shape, log_scale, logit_rate, period):
    level = gpd.return_levels(
        np.array([10.0]), np.log(214 * period), *(np.full((1, 1), x) for x in (log_scale, shape, logit_rate))
    )
    chance = 1 / (214 * period * special.expit(logit_rate))
    assert level.item() - 10 == pytest.approx(stats.genpareto.isf(chance, shape, scale=np.exp(log_scale)), rel=1e-9)
    assert gpd.survival(level - 10, np.exp(log_scale), np.array(shape)).item() == pytest.approx(chance, rel=1e-6)


@pytest.mark.parametrize("shape", [-0.35, -0.1, 0.0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("scale", [0.05, 10.0, 300.0])
def test_maximum_likelihood_is_at_least_as_good_as_scipy(shape, scale):
    excess = stats.genpareto.rvs(shape, scale=scale, size=200, random_state=1)
    fit, (their_shape, _, their_scale) = fit_sites(one_site(excess)), stats.genpareto.fit(excess, floc=0)
    assert fit.shape[0] == pytest.approx(their_shape, abs=2e-3)
    assert fit.log_likelihood[0] >= stats.genpareto.logpdf(excess, their_shape, scale=their_scale).sum() - 1e-7


@pytest.mark.parametrize("excess", [[], [3.0], [2.0] * 30, np.linspace(9, 10, 30)])
def test_a_sample_with_no_interior_maximum_gives_nan(excess):
    assert np.isnan(fit_sites(one_site(excess))).all()


def test_common_shape_is_unbiased_by_short_records():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(3000), 8)
    excess = stats.genpareto.rvs(0.15, scale=rng.lognormal(2, 0.5, 3000)[site], random_state=rng)
    shape, error = common_shape(likelihood.exact_excesses(3000, site, excess))
    assert abs(shape - 0.15) < 3 * error < 0.04
