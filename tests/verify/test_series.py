import numpy as np
import pytest
from scipy import stats

from dtc.verify import series
from dtc.verify.scores import tail_crps

PAIRS = np.array([[0, 0], [1, 2]])


@pytest.mark.parametrize("width", [0.0, 3.0])
def test_the_weighted_crps_is_its_integral(width):
    members, grid = np.random.default_rng(0).gamma(1, 5, 30), np.linspace(-30, 80, 220_001)
    weight = stats.norm.cdf(grid, 4, width) if width else grid >= 4
    squares = (np.searchsorted(np.sort(members), grid) / 30 - (grid >= 9)) ** 2
    assert tail_crps(members, np.array(9.0), 4.0, width) == pytest.approx(
        np.trapezoid(squares * weight, grid), rel=1e-3
    )


def test_madogram_and_chi_span_perfect_dependence_to_none():
    rain = np.random.default_rng(0).gamma(1, 5, (30_000, 3))
    rain[:, 1], rain[::50, 2] = 2 * rain[:, 0], np.nan
    maxima = series.block_maxima(rain, np.arange(30_000) // 10)
    np.testing.assert_allclose(series.madogram(maxima, PAIRS, np.arange(2), 2), [0, 1 / 6], atol=0.007)
    np.testing.assert_allclose(series.chi(rain, PAIRS[:, :1], np.array([0.7, 0.9])), 1)
    np.testing.assert_allclose(series.chi(rain, PAIRS[:, 1:], np.array([0.7, 0.9])), [0.3, 0.1], atol=0.02)


def test_a_gap_neither_ends_a_spell_nor_joins_two():
    rng = np.random.default_rng(0)
    wet, known = rng.random((2, 20_000, 3)) < np.array([0.6, 0.8])[:, None, None]
    days = np.arange(20_000) + 100 * (np.arange(20_000) // 7)
    np.testing.assert_allclose(series.spell_survival(wet & known, known, days, 4), 0.6 ** np.arange(4), atol=0.02)


def test_totals_do_not_cross_a_gap():
    rain, days = np.arange(5.0)[:, None], np.array([0, 1, 2, 10, 11])
    assert series.running_totals(rain, days, 2).ravel().tolist() == [1, 3, 7]
    assert not len(series.running_totals(rain, days, 10))
