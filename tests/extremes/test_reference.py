"""Against outside results on real data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import extremes
from dtc.extremes.fitting import unpack
from dtc.extremes.model.return_levels import GpdDraws
from dtc.numerics.mcmc.diagnostics import diagnose
from tests.reference.colorado import PAPER, REFERENCE_MODEL, network

TO_HUNDREDTHS = -2 * 7789 * np.log(0.254)


@pytest.fixture(scope="module")
def reference_fit(colorado):
    return extremes.fit(colorado, **REFERENCE_MODEL)


@pytest.mark.parametrize("name", ["colorado", "colorado/ghcn_1990_2019"])
def test_station_fits_match_evd(data, name):
    gauges, expected = network(data / name), pd.read_csv(data / name / "reference_gpd_mle.csv", index_col="station")
    found = extremes.stations(gauges, threshold=13.97, months="4-10").to_dataframe().loc[expected.index]
    assert (found.status == "ok").all()
    np.testing.assert_array_equal(found[["n_days", "n_exceed"]], expected[["n_days", "n_exceed"]])
    np.testing.assert_allclose(
        found[["scale", "shape", "scale_se", "shape_se"]],
        expected[["scale_mm", "shape", "scale_se", "shape_se"]],
        atol=1e-3,
    )
    raw = extremes.stations(gauges, threshold=13.97, decluster=False).n_exceed.to_series()
    np.testing.assert_array_equal(raw.loc[expected.index], expected.n_exceed_raw)


@pytest.mark.parametrize("row", range(4))
def test_classic_series_match_evd(data, row):
    expected = pd.read_csv(data / "classics/reference_gpd_mle.csv").iloc[row]
    unit = 25.4 if expected.unit == "in" else 1
    found = extremes.stations(
        data / f"classics/{expected.series}.csv", threshold=expected.threshold * unit, decluster=expected.declustered
    )
    assert (found.n_days, found.n_exceed) == (expected.n_days, expected.n_exceed)
    estimates = np.ravel([found.scale / unit, found["shape"], found.scale_se / unit, found.shape_se])
    np.testing.assert_allclose(estimates, expected[["scale", "shape", "scale_se", "shape_se"]].astype(float), atol=1e-3)


@pytest.mark.parametrize(
    "trip", [lambda mm: mm.astype("f4"), lambda mm: (mm / 25.4).astype("f4").assign_attrs(units="in")]
)
def test_amounts_equal_to_the_threshold_never_exceed_it(colorado, trip):
    found = extremes.stations(colorado.assign(precip=trip(colorado.precip)), threshold=0.55 * 25.4, decluster=False)
    assert found.n_exceed.sum() == 8773


def test_the_posterior_matches_nuts(data, reference_fit):
    posterior, peaks, _ = unpack(reference_fit)
    tails = GpdDraws.at_stations(posterior, peaks.threshold, peaks.days_per_year)
    ours = {
        "alpha_phi": posterior.scale_coefficient,
        "phi": posterior.log_scale,
        "shape": posterior.shape_coefficient,
        "sill_phi": posterior.scale_climate_sill,
        "decay_phi": posterior.scale_climate_decay,
        "sill_x_decay_phi": posterior.scale_climate_sill * posterior.scale_climate_decay,
        "logit_zeta": posterior.logit_rate,
        "sill_logit_zeta": posterior.rate_climate_sill,
        "decay_logit_zeta": posterior.rate_climate_decay,
        **{f"alpha_logit_zeta_{index}": posterior.rate_coefficient[..., index] for index in range(3)},
        **{f"return_level_{period}": tails.return_level(period) for period in (25, 100)},
    }
    reference = pd.read_csv(data / "colorado/reference_posterior.csv")
    assert set(reference.parameter) - set(ours) == {"deviance_gpd"}
    scores = []
    for name, values in ours.items():
        draws, theirs = np.reshape(np.asarray(values), (4, 2000, -1)), reference[reference.parameter == name]
        mean, sd = draws.mean((0, 1)), draws.std((0, 1))
        squares = (draws - mean) ** 2
        mean_error = sd / np.sqrt(diagnose(draws).ess_bulk)
        sd_error = squares.std((0, 1)) / np.sqrt(diagnose(squares).ess_tail) / (2 * sd)
        scores += [*(mean - theirs["mean"]) / np.hypot(mean_error, theirs.mcse_mean)]
        scores += [*(sd - theirs.sd) / np.hypot(sd_error, theirs.mcse_sd)]
    assert len(scores) == 2 * 234
    assert np.abs(scores).max() < 4
    assert np.std(scores) < 1.3
    assert reference_fit["convergence"]["r_hat"].max() < 1.01

    criteria = extremes.compare([reference_fit], folds=0)
    assert criteria.intensity_deviance.item() == pytest.approx(51581.75, abs=0.6)
    assert criteria.intensity_p_d.item() == pytest.approx(29.9, abs=0.6)


def test_fort_collins_as_a_point(data, reference_fit):
    level = extremes.predict(reference_fit, data / "colorado/stations.csv", periods=100, draws=8000).sel(
        station="st053005"
    )
    assert float(level.return_level[0]) == pytest.approx(102.1, abs=0.3)
    assert float(level.return_level_sd[0]) == pytest.approx(5.4, abs=0.2)


def test_the_map_is_high_along_the_foothills_and_low_in_the_mountains(data, reference_fit):
    grid = xr.load_dataset(data / "colorado/covariates.nc").sel(lat=slice(39.5, 40.7))
    level = extremes.predict(reference_fit, grid, periods=100, draws=100).return_level.compute()
    foothills = level.where((grid.elev_m < 1900) & (grid.lon < -105.1)).mean()
    plains, mountains = (
        level.where((grid.elev_m < 1500) & (grid.lon > -104.9)).mean(),
        level.where(grid.elev_m > 2500).mean(),
    )
    assert foothills > plains + 5
    assert plains > mountains + 15


def test_model_0_with_ties_is_the_papers(colorado):
    pooled = extremes.fit(colorado, space="none", keep_ties=True, **PAPER)
    assert pooled["observed_data"].sizes["peak"] == 7789
    criteria = extremes.compare([pooled], folds=0)
    at_maximum = (criteria.intensity_deviance - criteria.intensity_p_d).item()
    assert at_maximum == pytest.approx(52247.1, abs=0.06)
    assert at_maximum + TO_HUNDREDTHS == pytest.approx(73595.5, abs=0.06)
    assert criteria.intensity_p_d.item() == pytest.approx(2, abs=0.15)


def test_model_7_matches_nuts(colorado):
    fit = extremes.fit(colorado, shape_by="elev_m:2286", keep_ties=True, **REFERENCE_MODEL)
    np.testing.assert_allclose(
        fit["posterior"]["shape_coefficient"].mean(("chain", "draw")), [0.113, 0.043], atol=0.002
    )
    assert extremes.compare([fit], folds=0).intensity_deviance.item() + TO_HUNDREDTHS == pytest.approx(73435.3, abs=0.8)


def test_the_chosen_threshold_and_step_are_the_papers(colorado):
    found = extremes.thresholds(colorado)
    assert (found.attrs["chosen_threshold"], found.attrs["recording_step"]) == (13.97, 2.54)


def test_a_lone_undated_gauge(data):
    levels = extremes.predict(extremes.fit(data / "classics/coles_rain.csv", threshold=30), periods=100).compute()
    assert levels.return_level_lower < 105.5 < levels.return_level_upper  # evd's estimate
    assert levels.return_level.item() == pytest.approx(105.5, rel=0.1)
    with pytest.raises(dtc.InputError, match="only count their days"):
        extremes.fit(data / "classics/coles_rain.csv", months="4-10")
