import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtc.numerics.extremes import rounding
from dtc.numerics.extremes.declustering import cluster_peaks


@given(
    st.dictionaries(st.tuples(st.integers(0, 2), st.integers(0, 25)), st.integers(1, 4)),
    st.integers(1, 3),
    st.booleans(),
)
def test_declustering_matches_a_plain_loop(exceedances, run_length, keep_ties):
    keys, clusters = sorted(exceedances), []
    for site, day in keys:
        if not clusters or clusters[-1][-1][0] != site or day - clusters[-1][-1][1] > run_length:
            clusters.append([])
        clusters[-1].append((site, day))
    tied = [[key for key in cluster if exceedances[key] == max(map(exceedances.get, cluster))] for cluster in clusters]
    expected = [key for peaks in tied for key in (peaks if keep_ties else peaks[:1])]
    site, day = np.reshape(keys, (-1, 2)).T
    kept = cluster_peaks(site, day, np.array([exceedances[key] for key in keys], float), run_length, keep_ties)
    assert [key for key, keep in zip(keys, kept, strict=True) if keep] == expected


def recorded(step, grain=1e-4, size=600, seed=0):
    amounts = np.random.default_rng(seed).exponential(9, size)
    amounts = np.round(grain * np.round(step * np.round(amounts / step) / grain), 4)
    return amounts[amounts > 0]


@pytest.mark.parametrize(
    ("step", "grain"),
    [(s, 1e-4) for s in (0.01, 0.1, 0.2, 0.254, 0.5, 1, 2.54)] + [(2.54, 0.1), (0.254, 0.1), (0.254, 0.01)],
)
def test_the_recording_step_is_found(step, grain):
    amounts = recorded(step, grain)
    found = rounding.detect(amounts, np.arange(len(amounts)) % 10, 10)
    assert set(found.by_year) == set(found.by_amount) == {step}


def test_unrounded_amounts_have_no_step():
    amounts = recorded(1e-4)
    assert not rounding.detect(amounts, np.arange(len(amounts)) % 10, 10).by_amount.any()


def test_a_change_of_step_is_found_with_its_exceptions():
    fine, coarse = recorded(0.254, size=50), np.r_[recorded(2.54, size=50), 3.302]
    found = rounding.detect(np.r_[fine, coarse], np.repeat([0, 1], [len(fine), len(coarse)]), 3)
    assert found.by_year.tolist() == [0.254, 2.54, 0.254]
    assert found.by_amount[-2:].tolist() == [2.54, 0.254]


@pytest.mark.parametrize(
    ("threshold", "step", "grain", "cutoff"),
    [
        (13.97, 2.54, 0.254, 13.97),
        (12.7, 2.54, 0.254, 13.97),
        (15.2, 2.54, 0.254, 13.97),
        (13.97, 0.254, 0.254, 14.097),
        (13.97, 0.254, 0.1, 13.843),
        (20, 1, 1, 20.5),
    ],
)
def test_true_cutoff(threshold, step, grain, cutoff):
    assert rounding.true_cutoff(threshold, np.array(step), np.array(grain)) == pytest.approx(cutoff)


@given(st.integers(0, 20_000), st.sampled_from(rounding.STEPS_MM[2:]))
def test_mid_interval_keeps_the_same_exceedances(hundredths, step):
    threshold, lattice = hundredths / 100, np.round(step * np.arange(2100), 4)
    middle = rounding.mid_interval(threshold, step)
    assert ((lattice > threshold) == (lattice > middle)).all()
    assert np.abs(lattice - middle).min() == pytest.approx(step / 2)
