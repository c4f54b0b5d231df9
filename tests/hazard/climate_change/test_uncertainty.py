"""Each step from daily rain to a factor's draws, against a plain version or a known truth."""

import numpy as np
import pandas as pd
import pytest

from dtc.analogues.prediction.heavy_days import HeavyDays, Shortfall, _heaviness
from dtc.analogues.prediction.maxima_moments import Moments, _Windows
from dtc.hazard.climate_change.uncertainty import ANCHORS, given_factor, simulated_factor


def test_maxima_span_neither_a_gap_nor_two_seasons():
    rng = np.random.default_rng(0)
    numbers = np.delete(np.arange(120), [10, 11, 55])
    seasons, rain = numbers // 40, rng.gamma(0.3, 10, (len(numbers), 2))
    rain[[9, 10, 37, 38]] = 500
    rain[-9:, 1] = np.nan
    found = _Windows(numbers, seasons, 36, [1, 3]).moments(rain)
    for season in range(3):
        own = pd.DataFrame(rain, numbers).reindex(range(40 * season, 40 * season + 40))
        plain = np.array([own.rolling(days).sum().max().where(own.count() >= 36) for days in (1, 3)])
        np.testing.assert_allclose(found[season], [plain, plain**2], 1e-5)
    assert np.isnan(found[2, 0, 0]).tolist() == [False, True]


def gumbel_moments(rng, runs, location, scale, run_sd=0.0, places=400):
    """Each place is a repetition of its own."""
    maxima = rng.gumbel(location, scale, (runs, 20, 1, places)) * np.exp(rng.normal(0, run_sd, (runs, 1, 1, places)))
    return np.stack([maxima, maxima**2], 2)


@pytest.mark.parametrize(("runs", "earlier_runs", "run_sd"), [(1, 1, 0.0), (8, 8, 0.0), (8, 1, 0.0), (12, 12, 0.1)])
def test_intervals_cover_a_known_factor(runs, earlier_runs, run_sd):
    rng = np.random.default_rng(1)
    future, past = (
        gumbel_moments(rng, runs, 44, 15, run_sd, 1500),
        gumbel_moments(rng, earlier_runs, 40, 10, run_sd, 1500),
    )
    factor = given_factor(future, past, rng)
    truth = np.log((44 + 15 * np.log(ANCHORS[0])) / (40 + 10 * np.log(ANCHORS[0])))
    lower, upper = np.quantile(factor.draws[:, 0, 0], [0.05, 0.95], axis=0)
    assert 0.85 < np.mean((lower < truth) & (truth < upper)) < 0.95
    seasons, between = (factor.errors[:, :, 0, 0] ** 2).mean((1, 2))
    if run_sd:
        assert between == pytest.approx(2 * run_sd**2 / runs, rel=0.15)
    else:
        assert between <= (runs > 1) * 0.3 * seasons


def test_twins_tell_the_parameters_from_the_noise():
    rng, members, places = np.random.default_rng(2), 40, 300

    def moments(parameter_sd):
        maxima = rng.gumbel(40, 10, (1, members, 20, 1, places)) * np.exp(
            rng.normal(0, 0.1, (2, members, 20, 1, places))
        )
        maxima *= np.exp(rng.normal(0, parameter_sd, (2, members, 1, 1, places)))
        both = np.stack([maxima, maxima**2], 3)
        return Moments(both.mean((0, 1))[None], np.stack([both[:, :, half::2].mean(2) for half in range(2)]))

    factor = simulated_factor(moments(0.05), moments(0.0), Shortfall(np.zeros((2, members)), np.zeros(60)), rng)
    seasons, model, runs = (factor.errors[:, :, 0, 0] ** 2).mean((1, 2))
    assert model == pytest.approx(0.05**2 + factor.log[0, 0].var(), rel=0.15)
    assert seasons < 0.05 * model  # these seasons are all alike
    assert runs == 0


@pytest.mark.parametrize("steepness", [0.0, 0.1])
def test_heavy_days_find_what_the_model_misses(steepness):
    rng, shift = np.random.default_rng(3), np.array([1.0, 0.5])
    loadings = rng.standard_normal((40_000, 2)) @ [[1.0, 0.6], [0.0, 0.8]]

    def rain():
        return rng.exponential(5, (3, len(loadings))) * (rng.random((3, len(loadings))) < [[0.5], [0.3], [0.04]])

    observed = rain() * np.exp(steepness * loadings[:, 0])
    observed[0, :5000] = np.nan
    simulated = np.array([[_heaviness(rain(), observed) for _ in range(3)] for _ in range(2)])
    found = HeavyDays(loadings, _heaviness(observed, observed), simulated).shortfall(shift)
    error = np.linalg.norm(found.by_block)
    assert 0.003 < error < 0.02
    assert found.by_member.mean() == pytest.approx(steepness * shift[0], abs=2.5 * error)
