"""Providers' own files, against totals that were found without dtc."""

import numpy as np
import pytest

from dtc import InputError, open_gauges
from dtc.io.places.targets import open_points

EXPECTED = {
    "ghcn/USC00010008.dly": (None, "USC00010008", 2624, 7948.4, 188.5, "1956-09-24"),
    "ghcn/USW00003870.dly": (None, "USW00003870", 365, 1410.8, 86.6, "1976-10-08"),
    "ghcn/1800.csv": (None, "GM000010962", 365, 584.6, 30.5, "1800-05-25"),
    "ghcn/USW00053908.csv": (None, "USW00053908", 635, 2168.1, 150.6, "1998-10-05"),
    "cdo/sitka_weather_2021_full.csv": ("in", "USW00025333", 365, 2208.022, 68.834, "2021-10-01"),
    "cdo/USC00059175data.csv": ("in", "USC00059175", 1017, 1261.110, 25.654, "2012-07-17"),
    "cdo/Seattle2014.csv": (None, "USW00024233", 365, 1232.8, 46.7, "2014-03-05"),
    "ecad/RR_STAID000162.txt": (None, "162", 3653, 7744.6, 36.1, "1906-07-11"),
    "ecad/RR_STAID000011.txt": (None, "11", 90, 125.8, 16.5, "1874-03-17"),
    "bom/KurandaRailwayStation.csv": (None, "031036", 3306, 20546.4, 535.0, "1979-01-04"),
    "dwd/produkt_nieder_tag_19490101_20171231_01526.txt": (None, "1526", 1576, 2743.8, 39.8, "2017-07-25"),
    "eccc/en_climate_daily_AB_3012275_1982_P1D.csv": (None, "3012275", 365, 632.2, 63.0, "1982-07-21"),
    "eccc/eng-daily-01012015-12312015.csv": (None, "7024745", 252, 882.2, 52.4, "2015-08-11"),
    "wide/precip.txt": ("mm", "000483", 2922, 5180.3, 158.0, "2002-08-12"),
}


def assert_matches(gauges, station, days, total, largest, date):
    rain = gauges.precip.sel(station=station).to_series()
    assert (rain.count(), str(rain.idxmax())[:10]) == (days, date)
    np.testing.assert_allclose([rain.sum(), rain.max()], [total, largest], rtol=0, atol=0.01)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_file(data, name):
    units, *expected = EXPECTED[name]
    assert_matches(open_gauges(data / "formats" / name, units=units), *expected)
    if units:
        with pytest.raises(InputError, match=r"states no unit.*`units"):
            open_gauges(data / "formats" / name)


def test_folders_merge_and_bring_their_station_lists(data):
    folders = ("ghcn", "ecad", "bom", "dwd", "eccc")
    gauges = open_gauges([data / "formats" / folder for folder in folders]).compute()
    own = [expected for name, (_, *expected) in EXPECTED.items() if name.startswith(folders)]
    assert gauges.sizes["station"] == len(own)
    for expected in own:
        assert_matches(gauges, *expected)
    places = {
        "GM000010962": (47.8017, 11.0117, 977),
        "162": (52.09889, 5.17944, 1),
        "7024745": (45.5, -73.58, 72.8),
        "USW00053908": (36.04243, -95.99016, 189.1),
    }
    for station, place in places.items():
        np.testing.assert_allclose(
            [gauges[key].sel(station=station) for key in ("lat", "lon", "elev_m")], place, atol=1e-5
        )


@pytest.mark.parametrize(
    ("name", "count", "station", "lat", "lon"),
    [
        ("ghcn/ghcnd-stations.txt", 1124, "GLW00017617", 76.3833, -67.9167),
        ("ecad/stations.txt", 411, "34", 44.83056, -0.69139),
        ("wide/stations.txt", 12, "000058", 47.4219, 10.9867),
    ],
)
def test_station_lists(data, name, count, station, lat, lon):
    table = open_points(data / "formats" / name, need_identifiers=True)
    assert table.sizes["station"] == count
    np.testing.assert_allclose([table[axis].sel(station=station) for axis in ("lat", "lon")], [lat, lon], atol=1e-5)


def test_ingest_says_what_it_set_aside(cli, folder, data):
    (note,) = cli("ingest", "gauges", data / "formats/ghcn/USC00010008.dly", "--out", "g.zarr", "--json").json["notes"]
    for words in ("0.1 mm (the format's unit)", "traces, as dry (45)", "presumed dry (289)", "several days (10)"):
        assert words in note
