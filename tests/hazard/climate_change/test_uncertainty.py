"""A factor's draws, against a known truth."""

import numpy as np
import pytest

from dtc.analogues.prediction.change import Moments, Shortfall
from dtc.hazard.climate_change.uncertainty import ANCHORS, given_factor, simulated_factor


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
