import numpy as np
import pytest

import dtc
from tests.reference import us_network
from tests.reference.colorado import GHCN_NETWORK, network

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")


def dropped(findings, start, end):
    return findings[(findings.action == "drop") & (findings.start <= end) & (findings.end >= start)]


@pytest.fixture(scope="module")
def fort_collins(data):
    return dtc.open_gauges(data / "classics" / "fort_collins.csv", start="1960").compute()


def _weekends_on_monday(rain, time):
    mondays = np.flatnonzero(time.day_of_week == 0)[1:]
    rain[mondays] += rain[mondays - 1] + rain[mondays - 2]
    rain[mondays - 1] = rain[mondays - 2] = 0


def _changed(where, change):
    def apply(rain, time):
        chosen = time.slice_indexer(*where)
        rain[chosen] = change(rain[chosen])

    return apply


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (_changed(("1985-06-15", "1985-06-15"), lambda _: 999), ("1985-06-15", "1985-06-15", "code", "drop")),
        (_changed(("1997-06-02", "1997-06-02"), lambda mm: 10 * mm), ("1997-06-02", "1997-06-02", "decimal", "review")),
        (_changed(("1980", "1999"), lambda mm: mm / 25.4), ("1980-01-01", "1999-12-31", "level", "drop")),
        (_changed(("1990", "1999"), lambda mm: mm * 10), ("1990-01-01", "1999-12-31", "level", "review")),
        (_changed(("1975", "1989"), lambda _: 0), ("1975-01-01", "1989-12-31", "zeros", "drop")),
        (_changed(("1970-07-01", "1970-07-14"), lambda _: 45.72), ("1970-07-01", "1970-07-14", "stuck", "drop")),
        (_weekends_on_monday, ("1960-01-01", "1999-12-31", "weekend", "review")),
    ],
)
def test_each_change_to_a_lone_gauge_is_named_with_its_dates(fort_collins, findings, change, expected):
    faulty = fort_collins.copy(deep=True)
    change(faulty.precip.values[0], faulty.indexes["time"])
    found = findings(faulty)
    assert expected in found[["start", "end", "check", "action"]].itertuples(index=False)
    assert len(found[found.action == "drop"]) == (expected[3] == "drop")


def test_colorados_floods_stay_and_its_filled_months_go(fort_collins, colorado, findings):
    assert "drop" not in findings(fort_collins).action.tolist()
    assert "drop" not in findings(network(GHCN_NETWORK)).action.tolist()  # with Fort Collins 1997 and Boulder 2013
    drops = findings(colorado).query("action == 'drop'")
    assert set(zip(drops.check, drops.precip_mm, strict=True)) == {("stuck", 6.096)}


def test_a_typo_in_a_network_is_dropped(colorado, findings):
    faulty = colorado.compute().copy(deep=True)
    faulty.precip.loc["st053005", "1961-07-07"] *= 10
    assert dropped(findings(faulty), "1961-07-07", "1961-07-07").precip_mm.tolist() == [299.72]


def test_an_hour_of_254_mm_is_dropped(data, findings):
    found = dropped(findings(data / "subdaily" / "colorado_hourly.nc"), "1950-12-29 08:00", "1950-12-29 08:00")
    assert found.station.tolist() == ["USC00053500"]


@pytest.mark.slow
def test_the_us_network(data):
    gauges = us_network.network()
    review, amounts = dtc.screen(gauges), us_network.large_amounts(gauges)
    scores = us_network.scores(amounts[~amounts.design], review)
    assert scores["gross errors dropped"] >= 0.85
    assert scores["other amounts dropped"] <= 0.005
    assert scores["flagged amounts found"] >= 0.85
    assert scores["other amounts doubted"] <= 0.05
    # Albany (Amelia), Fort Collins, Boulder, Brenham and Harvey.
    floods = [("1978-08-02", "1978-08-05"), ("1997-07-28", "1997-07-30"), ("2013-09-10", "2013-09-16")]
    floods += [("2016-05-26", "2016-05-28"), ("2017-08-25", "2017-09-01")]
    findings = review.drop_dims("neighbour").to_dataframe().query("check != 'zeros'")
    assert [len(dropped(findings, *flood)) for flood in floods] == [0] * 5
