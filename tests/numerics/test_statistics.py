import warnings

import lmoments3
import numpy as np
import pytest
from lmoments3 import distr
from scipy import signal, stats

from dtc.numerics.extremes import priors
from dtc.numerics.extremes.lmoments import gev_quantiles, sample_l_moments
from dtc.numerics.mcmc.diagnostics import diagnose


@pytest.mark.parametrize(("memory", "offset", "length"), [(0.0, 0, 500), (0.8, 0, 1001), (-0.3, 0, 400), (0.5, 1, 600)])
def test_convergence_matches_arviz(memory, offset, length):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    arviz.Numba.disable_numba()
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(2).standard_t(4, (4, length)))
    draws[0] += offset
    draws = draws.round(1)  # ties, as rejections make
    expected = [arviz.rhat(draws), arviz.ess(draws), arviz.ess(draws, method="tail")]
    found = np.ravel(diagnose(draws[..., None]))
    assert found[0] == pytest.approx(expected[0], rel=1e-9)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=0.03)


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.15, 0.4])
def test_l_moments_match_lmoments3(shape):
    sample, chances = stats.genextreme.rvs(-shape, 40, 12, size=80, random_state=4), np.array([0.5, 0.9, 0.99])
    moments = sample_l_moments(sample)
    np.testing.assert_allclose(moments, lmoments3.lmom_ratios(sample, nmom=3))
    np.testing.assert_allclose(
        gev_quantiles(*moments, chances), distr.gev.ppf(chances, **distr.gev.lmom_fit(sample)), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("prior", "quantile"),
    [
        (priors.uniform(2, 5), stats.uniform(2, 3).ppf),
        (priors.normal(1, 2), stats.norm(1, 2).ppf),
        (priors.log_normal(3, 0.5), stats.lognorm(0.5, scale=3).ppf),
        (priors.exponential_sd(0.2), lambda p: stats.expon(scale=0.2).ppf(p) ** 2),
    ],
)
@pytest.mark.parametrize("factor", [1, 4])
def test_priors_have_their_quantiles(prior, quantile, factor):
    scores = np.array([-3, -0.5, 0, 2.5])
    found = priors.from_scores(priors.as_table([priors.scaled(prior, factor)] * 4), scores)
    np.testing.assert_allclose(found, factor * quantile(stats.norm.cdf(scores)), atol=1e-12)
