import numpy as np
import pytest
from scipy import stats

from dtc import InputError
from dtc.verify.folds import assign_folds, folds_or_none
from dtc.verify.scores import clustered_mean, quantile_score, score_table


def test_quantile_score_is_least_at_the_true_quantile():
    assert quantile_score(np.array([12.0, 7.0]), 10.0, 0.9).tolist() == pytest.approx([1.8, 0.3])
    sample, candidates = stats.expon.ppf(np.linspace(0.0005, 0.9995, 1000)), np.linspace(0, 5, 101)
    assert candidates[quantile_score(sample, candidates[:, None], 0.9).mean(1).argmin()] == pytest.approx(2.3)


def test_repeats_of_one_unit_add_no_evidence():
    values = np.random.default_rng(0).normal(size=30)
    scores = np.vstack([np.repeat(values[:, None], 5, 1), np.full(5, np.nan)])
    assert clustered_mean(scores) == pytest.approx((values.mean(), stats.sem(values)))


def test_folds_are_even_and_seeded():
    folds = assign_folds(56, 10, seed=0)
    assert set(np.bincount(folds)) == {5, 6}
    assert (folds == assign_folds(56, 10, seed=0)).all()
    assert (folds != assign_folds(56, 10, seed=1)).any()
    with pytest.raises(InputError, match="--folds"):
        folds_or_none("folds", 1)


def test_a_score_table_pairs_its_differences():
    first = np.array([1.0, 5.0, 9.0])
    table = score_table("crps", np.stack([first, first + np.array([1.0, 2.0, 3.0])])[..., None])
    found = {name: values[1] for name, (_, values, _) in table.items()}
    expected = {"crps": 7, "crps_mean_se": 5 / 3**0.5, "crps_difference": 2, "crps_difference_se": 1 / 3**0.5}
    assert found == pytest.approx(expected)
