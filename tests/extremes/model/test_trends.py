import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.io.provenance import warnings_of
from dtc.messages import InputError
from tests.reference.generated_networks import false_trend_rates, network, trend_evidence

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")


@pytest.fixture(scope="module")
def case():
    return network(0, stations=12, years=40, growth=0.2)


@pytest.fixture(scope="module")
def trend_fit(case, quick_fit):
    return quick_fit(case.gauges, trend=case.warming)


def level(fit, **climate):
    return dtc.extremes.predict(fit, periods=10, **climate).compute()


def test_it_finds_how_fast_rain_grows(trend_fit):
    assert trend_fit["trend"].attrs["p_value"] < 1e-4
    growth = level(trend_fit, warming=1.0).return_level / level(trend_fit, warming=0.0).return_level
    np.testing.assert_allclose(growth, 1.2, atol=0.06)


def test_a_year_stands_for_its_covariate_and_the_last_is_the_default(case, trend_fit, tmp_path):
    dtc.save(trend_fit, tmp_path / "fit.zarr")
    xr.testing.assert_equal(level(tmp_path / "fit.zarr", year=1990), level(trend_fit, warming=case.warming[1990]))
    xr.testing.assert_equal(level(trend_fit), level(trend_fit, year=2020))
    assert level(trend_fit).attrs["climate"].startswith("2020")


def test_going_beyond_the_record_widens_the_interval_and_warns(trend_fit):
    middle, beyond = (level(trend_fit, warming=warming) for warming in (0.5, 4.0))
    assert (beyond.return_level_sd / beyond.return_level > 1.5 * middle.return_level_sd / middle.return_level).all()
    assert ["the trend is extrapolated" in "".join(warnings_of(one)) for one in (middle, beyond)] == [False, True]


def test_the_covariates_unit_and_zero_do_not_matter(case, trend_fit, quick_fit):
    other = quick_fit(case.gauges, trend=280 + 100 * case.warming)
    np.testing.assert_allclose(level(other).return_level, level(trend_fit).return_level, rtol=0.02)


def test_a_trend_in_the_year_carries_to_all_durations(case, quick_fit):
    fit = quick_fit(case.gauges, trend="year", durations="1d,3d")
    growth = (level(fit, year=2020).return_level / level(fit, year=1981).return_level).mean(["period", "station"])
    np.testing.assert_allclose(growth, 1.2**1.2, atol=0.08)
    with pytest.raises(InputError, match="trend is in the year"):
        level(fit, warming=1)


def test_wetter_gauges_that_open_late_make_no_trend():
    steady = network(1, stations=12, years=40)
    late = xr.DataArray(np.arange(12) < 6, dims="station")
    rain = (steady.gauges.precip * (1 + late)).where(~late | (steady.gauges.time.dt.year > 2000))
    assert trend_evidence(steady._replace(gauges=steady.gauges.assign(precip=rain))).attrs["p_value"] > 0.05


def test_copies_of_a_gauge_are_no_more_evidence():
    one = network(2, stations=1, years=40)
    copies = one.gauges.isel(station=[0] * 9).assign_coords(station=list("abcdefghi"), lon=("station", np.arange(9.0)))
    xr.testing.assert_allclose(trend_evidence(one._replace(gauges=copies)), trend_evidence(one), rtol=1e-4)


@pytest.mark.slow
def test_no_trend_is_found_more_often_than_chance():
    shares, most = false_trend_rates(range(100))
    assert max(shares.values()) < most


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda warming: warming[5:], "no warming for 5 years of the gauges: 1981"),
        (lambda warming: 0 * warming, "same in every year"),
        (lambda warming: pd.concat([warming, warming[:1]]), "lists 1981 more than once"),
        (lambda warming: warming.set_axis(warming.index + 0.25), "whole year"),
    ],
)
def test_bad_covariates(case, change, message):
    with pytest.raises(InputError, match=message):
        dtc.extremes.fit(case.gauges, trend=change(case.warming))


def test_a_comparison_does_not_pass_for_evidence_of_a_trend(case, trend_fit, quick_fit):
    assert (
        "differ in their trends" in warnings_of(dtc.extremes.compare([trend_fit, quick_fit(case.gauges)], folds=0))[-1]
    )


def test_other_refusals(case, trend_fit, fit):
    for call, message in (
        (lambda: dtc.extremes.fit(case.gauges.sel(time=slice("2010", None)), trend="year"), "needs 15 years"),
        (lambda: level(fit, year=2050), "needs a fit with a trend"),
        (lambda: level(trend_fit, year=2050), "Give its value as `warming`"),
        (lambda: level(trend_fit, year=2000, warming=1), "either"),
        (lambda: level(trend_fit, warming=2050), "far beyond"),
    ):
        with pytest.raises(InputError, match=message):
            call()
