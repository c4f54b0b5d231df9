"""The steps from daily rain to the moments of seasonal maxima, against a plain version or a known truth."""

import numpy as np
import pandas as pd
import pytest

from dtc.analogues.prediction.change import Shortfall
from dtc.analogues.prediction.heavy_days import HeavyDays, _heaviness
from dtc.analogues.prediction.maxima_moments import _Windows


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


@pytest.mark.parametrize("steepness", [0.0, 0.1])
def test_heavy_days_find_what_the_model_misses(steepness):
    rng, shift = np.random.default_rng(3), np.array([1.0, 0.5])
    loadings = rng.standard_normal((40_000, 2)) @ [[1.0, 0.6], [0.0, 0.8]]

    def rain():
        return rng.exponential(5, (3, len(loadings))) * (rng.random((3, len(loadings))) < [[0.5], [0.3], [0.04]])

    observed = rain() * np.exp(steepness * loadings[:, 0])
    observed[0, :5000] = np.nan
    simulated = np.array([[_heaviness(rain(), observed) for _ in range(3)] for _ in range(2)])
    found = Shortfall(*HeavyDays(loadings, _heaviness(observed, observed), simulated).shortfall(shift))
    error = np.linalg.norm(found.by_block)
    assert 0.003 < error < 0.02
    assert found.by_member.mean() == pytest.approx(steepness * shift[0], abs=2.5 * error)
