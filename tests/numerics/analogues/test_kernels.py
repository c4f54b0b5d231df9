import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern as TheirMatern

from dtc.cluster.threads import serial_blas
from dtc.numerics.analogues import censored_logistic, t_copula, truncated_normal
from dtc.numerics.analogues.car_prior import log_determinant
from dtc.numerics.analogues.nearest_days import nearest
from dtc.numerics.analogues.wet_site_likelihood import Correlation, WetSites, without_basis
from dtc.numerics.compiled.counter_rng import daily_normals, new_key
from dtc.numerics.gp.matern import Matern, pair_distances
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from tests.reference.analogues_geweke import Network, geweke

seeds = st.integers(0, 10_000)


@pytest.fixture(autouse=True)
def _small_matrices_are_quicker_in_one_thread():
    with serial_blas():
        yield


def scattered(count, seed=0):
    return np.column_stack([400 * np.random.default_rng(seed).random((count, 2)), np.zeros(count)])


@given(st.floats(5, 2000), st.floats(0.1, 2), st.floats(0.001, 0.9), st.sampled_from([5, 30]))
def test_matern_is_scikit_learns(range_km, smoothness, nugget, sites):
    points = scattered(sites)
    expected = (1 - nugget) * TheirMatern(range_km, nu=smoothness)(points) + nugget * np.eye(sites)
    np.testing.assert_allclose(Matern(range_km, smoothness, nugget).among(pair_distances(points)), expected, atol=2e-6)


@given(seeds, st.integers(1, 40), st.integers(0, 4))
def test_products_on_wet_sites_are_those_of_the_submatrix(seed, sites, width):
    rng, matrix = np.random.default_rng(seed), Matern(150.0, 1.2, 0.01).among(pair_distances(scattered(sites, seed)))
    wet = rng.random((6, sites)) < np.linspace(0, 1, 6)[:, None]
    values, columns = rng.normal(size=wet.shape) * wet, rng.normal(size=(width, sites))
    grams, determinants = WetSites.of(wet).products(Correlation.of(matrix), values, columns, np.arange(6))
    for day, own in enumerate(wet):
        terms, inner = np.vstack([values[day], columns])[:, own], matrix[np.ix_(own, own)]
        np.testing.assert_allclose(grams[day], terms @ np.linalg.solve(inner, terms.T), atol=1e-7)
        assert determinants[day] == pytest.approx(np.linalg.slogdet(inner)[1], abs=1e-8)


@given(seeds, st.integers(0, 4))
def test_the_basis_integrates_out(seed, knots):
    terms = np.random.default_rng(seed).normal(size=(2 + knots, 7))
    sums, added, _ = without_basis((terms @ terms.T)[None], 2, knots, np.array([3.0]), 0.7)
    widened = 3 * np.eye(7) + 0.49 * terms[2:].T @ terms[2:]
    np.testing.assert_allclose(
        sums[:, 0], (terms[:2] @ np.linalg.solve(widened, terms[:2].T))[np.triu_indices(2)], atol=1e-10
    )
    assert added[0] == pytest.approx(np.linalg.slogdet(widened / 3)[1])


def test_bounded_fields_are_those_that_rejection_keeps():
    rng, days = np.random.default_rng(0), 20_000
    matrix = Matern(300.0, 0.8, 0.1).among(pair_distances(scattered(20)))
    sides, edges = np.zeros((20, days), np.int8), np.full((1, days), 0.5, np.float32)
    sides[0], sides[18] = truncated_normal.ABOVE, truncated_normal.BELOW
    values, precision = truncated_normal.inside(sides, edges), np.linalg.inv(matrix).astype(np.float32)
    for _ in range(80):
        truncated_normal.sweep(values, precision, sides, edges, np.full(days, 2, np.float32), new_key(rng))
    free = 2 * np.linalg.cholesky(matrix) @ rng.standard_normal((20, 200_000))
    kept = free[:, (free[0] > 0.5) & (free[18] < 0.5)]
    assert values[0].min() >= 0.5 >= values[18].max()
    np.testing.assert_allclose(values.mean(1), kept.mean(1), atol=0.07)
    np.testing.assert_allclose(np.cov(values), np.cov(kept), atol=0.17)


@pytest.mark.parametrize(("places", "tolerance"), [(25, 1e-5), (500, 0.05)])
def test_sequential_fields_have_the_matern_covariance_and_krige(places, tolerance):
    points, matern = scattered(places), Matern(150.0, 1.0, 0.02)
    field, matrix = VecchiaFactor.of(Ordering.of(points, 10), matern), matern.among(pair_distances(points))
    root = field.colour(np.eye(places))
    np.testing.assert_allclose(root @ root.T, matrix, atol=tolerance)
    known = np.linalg.cholesky(matrix[:10, :10]) @ np.random.default_rng(0).normal(size=(10, 3))
    expected = known.mean(0) + matrix[:, :10] @ np.linalg.solve(matrix[:10, :10], known - known.mean(0))
    np.testing.assert_allclose(field.krige(known), expected, atol=4 * tolerance)


def test_a_days_normals_depend_on_nothing_else_that_is_asked():
    key = np.uint64(5)
    many = daily_normals(key, 150, np.arange(-200, 200))
    np.testing.assert_array_equal(daily_normals(key, 70, np.array([-3, 8])), many[:70, [197, 208]])
    assert stats.kstest(many.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(many) - np.eye(150)).max() < 0.25


@given(seeds, st.integers(0, 5))
def test_the_nearest_days_are_those_of_the_whole_matrix(seed, window):
    points, dates = np.random.default_rng(seed).normal(size=(60, 3)), np.r_[0:30, 300:330]
    apart = np.where(np.abs(dates[:, None] - dates) <= window, np.inf, cdist(points, points))
    positions, distances = nearest(points, points, 7, dates, dates, window)
    np.testing.assert_array_equal(positions, apart.argsort(1)[:, :7])
    np.testing.assert_allclose(distances, np.sort(apart)[:, :7], rtol=1e-5)


def test_the_estimated_determinant_changes_with_the_bandwidth_as_the_exact_one_does():
    prior = Network.of(3, 900, 1, 10, 20).offsets
    errors = [log_determinant(one, 0) - log_determinant(one) for one in map(prior.precision, (0.02, 0.05, 0.2, 1, 10))]
    assert np.abs(np.diff(errors)).max() < 2


@pytest.mark.parametrize(
    ("part", "sites", "analogues"), [("occurrence", 6, 4), ("intensity", 6, 4), ("intensity", 42, 0)]
)
def test_the_samplers_pass_gewekes_test(part, sites, analogues):
    drifts = geweke(part, Network.of(sites, 12, 2, 2, analogues), cases=200, sweeps=5)
    assert max(map(abs, drifts.values())) < 3.7, drifts


@pytest.mark.parametrize("part", ["occurrence", "intensity"])
def test_gewekes_test_catches_a_wrong_prior(part):
    def tamper(sampler):
        sampler.priors = sampler.priors._replace(unit=1.5)

    assert geweke(part, Network.of(6, 12, 2, 2, 4), 80, 5, tamper)["offset sd"] > 3.7


def test_the_rain_regression_has_the_right_derivatives_and_finds_the_truth():
    rng, truth = np.random.default_rng(0), np.array([0.1, 0.5, -1.0, 0.3, np.log(0.6)])
    terms = np.column_stack([np.ones(5000), rng.normal(size=5000)])
    rain = np.maximum(terms @ truth[:2] + np.exp(terms @ truth[2:4]) * rng.logistic(size=5000), 0) ** (1 / 0.6)
    record = censored_logistic.RegressionData(terms, terms, np.log(np.maximum(rain, 0.02)), rain > 0.02)
    gradient, safe, rest = censored_logistic.derivatives(record, at := truth + 0.1)
    np.testing.assert_allclose(
        gradient, approx_fprime(at, lambda x: censored_logistic.log_likelihood(record, x).sum()), rtol=1e-4
    )
    np.testing.assert_allclose(gradient, censored_logistic.derivatives(record, at, by_day=True)[0].sum(0))
    np.testing.assert_allclose(
        safe + rest, -approx_fprime(at, lambda x: censored_logistic.derivatives(record, x)[0]), rtol=1e-3, atol=0.05
    )
    mode = censored_logistic.find_mode(record, np.zeros(5), np.full(5, 0.01), np.zeros(5))
    assert mode.converged
    assert (np.abs(mode.parameters - truth) < 3.5 * np.sqrt(np.diag(mode.covariance))).all()


def test_the_copula_is_recovered_from_censored_pairs():
    rng, points, days = np.random.default_rng(0), scattered(8), 2500
    loadings = np.linspace(-0.3, 1.0, 8)[:, None]
    matrix = Matern(120.0, 0.8, 0.05).among(pair_km := pair_distances(points)) + loadings @ loadings.T
    matrix /= np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    student = stats.multivariate_t(shape=matrix, df=5, seed=rng).rvs(days)
    logistic = stats.logistic.ppf(stats.t.cdf(student, 5))
    np.testing.assert_allclose(t_copula.to_logistic(student.astype(np.float32), 5.0), logistic, atol=1e-3)
    bounds, ends = rng.normal(0.5, 1, logistic.shape), np.array(np.triu_indices(8, 1))
    wet, noise = logistic > bounds, np.maximum(logistic, bounds)
    day, side, pair = np.nonzero(wet[:, ends])
    first, second = ends[side, pair], ends[1 - side, pair]
    cases = t_copula.Pairs(noise[day, first], noise[day, second], wet[day, second], pair, 0 * pair)
    found = t_copula.fit_copula(cases, ends, pair_km, np.eye(8), 1, np.full((8, 1), 0.2))
    own = found.materns[0].among(pair_km) + found.strength[0] ** 2 * found.factors @ found.factors.T
    np.testing.assert_allclose(own / np.sqrt(np.outer(np.diag(own), np.diag(own))), matrix, atol=0.07)
    assert 4 <= found.dof <= 6.5
