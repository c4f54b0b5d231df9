"""The published split of the Iberian winters, scored by the reference scores' own script."""

import pytest

import dtc
from tests.reference import iberia

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data")]


def test_the_default_reaches_its_scores_at_the_gauges():
    scores, _ = iberia.reference_scores("gauges", members=300)
    assert scores["CRPS"] <= 1.36
    assert scores["Brier >0"] <= 0.117
    assert scores["max twCRPS"] <= 3.40


def test_the_baselines_match_the_reference_scores():
    scores = dtc.analogues.validate(
        iberia.gauges("gauges"), iberia.NCEP, rain=iberia.IBERIA / "ncep_surface.nc", folds=0
    )
    found = scores.crps.sel(held_out="years").to_series().drop("default").to_dict()
    assert found == pytest.approx(
        {"climatology": 2.168, "plain analogues": 1.636, "GLM": 1.505, "own rain": 2.165}, rel=0.015
    )


@pytest.mark.parametrize(("start", "end"), [("1988-12", "1991-02"), ("1992-12", "1994-02"), ("1990-12", "1991-02")])
def test_a_short_record_gives_sane_rain_and_a_warning(start, end):
    with pytest.warns(dtc.DtcWarning, match="days are few"):
        fit = dtc.analogues.fit(iberia.gauges("gauges"), iberia.NCEP, start=start, end=end)
    rain = dtc.analogues.simulate(fit, iberia.NCEP, basins=iberia.BASINS[0], resolution=1, members=20).basin_precip
    assert 0.7 < rain.mean().compute() < 3.5


def test_the_ebro_is_projected_from_the_gridded_analysis():
    fit = dtc.analogues.fit(iberia.IBERIA / "eobs_pr.nc", iberia.NCEP)
    frequency, mean, percentile = iberia.climate_ratios(fit, members=10).values()
    assert (frequency, mean) == pytest.approx((1, 1), abs=0.1)
    assert percentile == pytest.approx(1, abs=0.15)
    result = dtc.analogues.simulate(
        fit, iberia.RCP85, historical=iberia.HISTORICAL, basins=iberia.BASINS, members=20
    ).compute()
    assert result.area[0] == pytest.approx(86_235, rel=0.005)
    volumes = result.basin_volume.mean(("member", "time")).values
    assert volumes[1:].sum() == pytest.approx(volumes[0], rel=0.01)
    assert "Over EBRO, the largest basin" in dtc.report.render(result)
