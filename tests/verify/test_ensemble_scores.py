from itertools import combinations

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from dtc.verify.depth import band_depth, functional_box
from dtc.verify.scores import brier, crps, quantile_score, random_ranks, tail_crps


@given(st.integers(0, 1000), st.integers(1, 30))
def test_crps_is_its_definition(seed, size):
    rng = np.random.default_rng(seed)
    members, observed = rng.poisson(2.0, (4, size)).astype(float), rng.normal(2, 2, 4)
    between = np.abs(members[:, None] - members[..., None]).mean((1, 2))
    np.testing.assert_allclose(crps(members, observed), np.abs(members - observed[:, None]).mean(1) - between / 2)


def test_the_scores_agree_with_scoringrules():
    rain = np.maximum(np.random.default_rng(0).gamma(0.7, 8, (30, 13)) - 2, 0)
    members, observed, exact = rain[:, 1:], rain[:, 0], {"estimator": "nrg", "backend": "numpy"}

    def chained(values):
        return np.vectorize(lambda top: integrate.quad(stats.norm(5, 2).cdf, 0, top)[0])(values)

    pairs = [
        (crps(members, observed), scoringrules.crps_ensemble(observed, members, **exact)),
        (tail_crps(members, observed, 5), scoringrules.twcrps_ensemble(observed, members, a=5, **exact)),
        (
            tail_crps(members[:2], observed[:2], 5, 2),
            scoringrules.twcrps_ensemble(observed[:2], members[:2], v_func=chained, **exact),
        ),
        (brier(members, observed, 1), scoringrules.brier_score(observed >= 1, (members >= 1).mean(1), backend="numpy")),
        (quantile_score(observed, 4.0, 0.9), scoringrules.quantile_score(observed, 4.0, 0.9, backend="numpy")),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_brier_counts_the_threshold_as_wet():
    assert brier(np.array([[0.0, 0.1, 3.0, 0.05]]), np.array([0.1]), 0.1) == pytest.approx(0.25)


def test_ranks_are_uniform_despite_many_dry_ties():
    rng = np.random.default_rng(0)
    values = np.maximum(rng.normal(-0.5, 1, (50_000, 8)), 0)
    heights = np.histogram(random_ranks(values[:, 1:], values[:, 0], rng), 10, (0, 1), density=True)[0]
    np.testing.assert_allclose(heights, 1, atol=0.05)


@given(st.integers(0, 1000))
def test_band_depth_is_its_definition(seed):
    curves = np.random.default_rng(seed).poisson(2.0, (7, 5)).astype(float)
    inside = [(np.minimum(*pair) <= curves) & (curves <= np.maximum(*pair)) for pair in combinations(curves, 2)]
    np.testing.assert_allclose(band_depth(curves), np.mean(inside, axis=(0, 2)))


def test_a_functional_box_leaves_out_an_outlier():
    box = functional_box(np.array([-50, 1, 2, 3, 4, 5, 6.0])[:, None] + np.zeros(3))
    np.testing.assert_array_equal([box.median[0], *box.box[:, 0], *box.whiskers[:, 0]], [3, 1, 4, 1, 6])
