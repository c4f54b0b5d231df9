import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dtc.numerics import sphere
from dtc.numerics.gp import exponential
from dtc.numerics.gp.kriging import conditional_draws
from dtc.numerics.gp.kriging_mle import Kriging, Sites


@pytest.mark.parametrize(("nugget", "stretch"), [(0.0, 0.0), (0.01, 0.8)])
def test_conditional_draws_match_dense_algebra(nugget, stretch):
    rng = np.random.default_rng(0)
    sites, places = [rng.normal(size=(20, size)) for size in (2, 1)], [rng.normal(size=(300, size)) for size in (2, 1)]
    scaling = np.exp([-stretch / 2, stretch / 2])

    def dense(one, other):
        return 0.05 * np.exp(-0.6 * cdist(one[0] * scaling, other[0] * scaling)) + 0.02 * np.exp(
            -2 * cdist(one[1], other[1])
        )

    among, cross = dense(sites, sites) + nugget * np.eye(20), dense(sites, places)
    values, weights = rng.multivariate_normal(np.zeros(20), among), np.linalg.solve(among, cross)
    mean, shifted = conditional_draws(
        exponential.separations(sites, sites),
        exponential.separations(sites, places),
        np.zeros((20, 300)),
        np.tile([0.05, 0.6, 0.02, 2.0, nugget, stretch, 0.0], (2, 1)),
        np.tile(values, (2, 1)),
        np.array([0.0, 1.0]),
    )
    np.testing.assert_allclose(mean, values @ weights, atol=1e-5)
    np.testing.assert_allclose(shifted - mean, np.sqrt(0.07 + nugget - (weights * cross).sum(0)), atol=1e-5)


def test_coincident_sites_are_reproduced():
    sites = [np.array([[0.0, 0], [0, 0], [1, 1], [3, 0]])]
    apart, values = exponential.separations(sites, sites), np.array([[0.3, 0.30001, -0.2, 0.1]])
    drawn = conditional_draws(apart, apart, np.zeros((4, 4)), np.array([[0.04, 1, 0, 0, 0]]), values, np.array([2.0]))
    np.testing.assert_allclose(drawn, values, atol=0.002)


def test_universal_kriging_recovers_a_drift_and_a_smooth_field():
    rng = np.random.default_rng(1)
    points, design = rng.uniform(0, 5, (120, 2)), np.c_[np.ones(120), rng.normal(size=120)]
    truth = design @ [1, 2] + np.sin(points[:, 0]) + np.cos(points[:, 1])
    sites, observed = Sites([points], design), truth[:90] + rng.normal(0, 0.05, 90)
    found, _ = Kriging.of(sites.take(np.arange(90)), observed, 2.0, 7.0).predict(sites.take(np.arange(90, 120)))
    assert np.sqrt(np.mean((found - truth[90:]) ** 2)) < 0.15


def test_kriging_finds_which_of_two_spaces_the_field_varies_in():
    rng = np.random.default_rng(2)
    sites = Sites([rng.uniform(0, 5, (200, 2)), rng.uniform(0, 5, (200, 1))], np.ones((200, 1)))
    observed = np.sin(2 * sites.spaces[1][:, 0]) + rng.normal(0, 0.2, 200)
    fitted = Kriging.of(sites.take(np.arange(120)), observed[:120], 0.7, 7.0, 5.0)
    mean, sd = fitted.predict(sites.take(np.arange(120, 200)))
    assert fitted.sills[1] > 10 * fitted.sills[0]
    assert 0.75 < np.std((observed[120:] - mean) / sd) < 1.25
    assert sd.mean() < 0.35


def test_distance_has_no_seam_at_the_date_line():
    points = sphere.cartesian_km(np.array([179.5, -179.5]), np.zeros(2))
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(111.19, abs=0.01)
    np.testing.assert_allclose((points[1] - points[0]) @ sphere.local_axes(points).T, [111.19, 0, 0], atol=0.01)
