import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist

from dtc.numerics.compiled import exp_log
from dtc.numerics.fusion.default_field_updates import RangeGrid, colour, whiten
from dtc.numerics.fusion.lattice import Geometry, Lattice
from dtc.numerics.fusion.transforms import restored, restored_moments
from dtc.numerics.sphere import cartesian_km
from tests.reference.fusion_geweke import default_case, drift, paper_case


def geometry(lon, lat):
    lon, lat = np.meshgrid(lon, lat)
    return Geometry.of(cartesian_km(lon.ravel(), lat.ravel()).reshape(*lon.shape, 3))


@pytest.mark.parametrize("case", [paper_case, default_case])
def test_the_samplers_keep_the_joint_distribution_and_a_wrong_prior_shows(case):
    assert max(map(abs, drift(case, 300, 4).values())) < 3.6
    assert max(map(abs, drift(case, 300, 4, fault=2.0).values())) > 3.6


@given(st.integers(2, 7), st.integers(5, 12), st.booleans(), st.floats(0.3, 1), st.integers(0, 99))
def test_neighbours_are_mutual_and_never_share_a_colour(rows, columns, wraps, share, seed):
    grid = geometry(np.arange(columns) * (360 / columns if wraps else 1.0), np.arange(rows) * 2.0)
    present = np.random.default_rng(seed).random((rows, columns)) < share
    present[0, 0] = True
    lattice = Lattice.of(grid, present.ravel())
    cell, side = np.nonzero(lattice.neighbours < present.sum())
    other = lattice.neighbours[cell, side]
    across = present & np.roll(present, 1, 1)
    assert len(cell) == 2 * ((present[1:] & present[:-1]).sum() + across[:, 1 - wraps :].sum())
    assert set(zip(cell, other, strict=True)) == set(zip(other, cell, strict=True))
    colours = np.searchsorted(lattice.colour_starts, np.arange(present.sum()), "right")
    assert (colours[cell] != colours[other]).all()
    laplacian = np.array([lattice.differences(unit).sum(1) for unit in np.eye(present.sum())])
    assert lattice.islands().max() + 1 == present.sum() - np.linalg.matrix_rank(laplacian)


def test_a_repeated_seam_is_one_cell_and_a_gap_parts_a_grid():
    lattice = Lattice.of(geometry(np.arange(0, 361, 30.0), [0.0, 10.0]), np.ones(26, bool))
    assert (len(lattice.positions), lattice.cells[12]) == (24, lattice.cells[0])
    assert (lattice.degree == 3).all()
    split = Lattice.of(geometry([0.0, 1, 2, 3, 40, 41, 42, 43], [0.0, 1.0]), np.ones(16, bool))
    assert np.bincount(split.islands()).tolist() == [8, 8]
    across_greenwich = Lattice.of(geometry([0.0, 1, 2, 357, 358, 359], [0.0, 1.0]), np.ones(12, bool))
    assert across_greenwich.islands().max() == 0


@given(st.floats(-3, 12), st.floats(38, 46))
def test_a_point_is_in_the_cell_that_holds_it_or_off_the_grid(lon, lat):
    (found,) = geometry(np.arange(10.0), np.arange(40, 44, 0.25)).locate(cartesian_km([lon], [lat]))
    if -0.45 < lon < 9.45 and 39.9 < lat < 43.85:
        assert abs(found % 10 - lon) < 0.51
        assert abs(40 + found // 10 / 4 - lat) < 0.13
    elif not (-0.8 < lon < 9.8 and 39.8 < lat < 43.95):
        assert found == -1


def test_the_ladder_is_the_exponential_process():
    points = np.random.default_rng(0).uniform(0, 200, (60, 3)) * [1, 1, 0]
    ladder = RangeGrid.of(points, np.array([20.0, 150.0]), np.zeros(2))
    for rung, range_km in enumerate(ladder.ranges_km):
        root, white = np.zeros((2, 60, 60))
        for site, unit in enumerate(np.eye(60)):
            colour(ladder, rung, unit, 1.0, root[site])
            whiten(ladder, rung, root[site], white[site])
        np.testing.assert_allclose(white, np.eye(60), atol=1e-9)
        np.testing.assert_allclose(root.T @ root, np.exp(-cdist(points, points) / range_km), atol=0.03)
        np.testing.assert_allclose(ladder.precision[rung], np.diag(np.linalg.inv(root.T @ root)))


@given(st.floats(-3, 3), st.floats(0.05, 1.2), st.sampled_from(["none", "sqrt", "log"]))
def test_restored_moments_against_quadrature(mean, sd, transform):
    at = mean + sd * np.linspace(-12, 12, 20_001)
    first, second = (
        integrate.trapezoid(restored(at, transform) ** power * stats.norm.pdf(at, mean, sd), at) for power in (1, 2)
    )
    found = restored_moments(np.array(mean), np.array(sd**2), transform)
    np.testing.assert_allclose(found, (first, second - first**2), rtol=1e-5, atol=1e-8)


@given(st.floats(-30, 30, width=32))
def test_single_precision_exp(x):
    assert exp_log.exp_single(np.float32(x)) == pytest.approx(np.exp(x), rel=5e-6)
