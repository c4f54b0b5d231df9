"""Fits screen by themselves, and obey an edited review table."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.io.provenance import warnings_of
from dtc.screening.gauges import screened_gauges

DAY = "1985-06-15"


@pytest.fixture
def faulty(network):
    network.precip.loc["004", DAY] = 400
    return network


@pytest.fixture
def files(folder, faulty):
    dtc.save(dtc.open_gauges(faulty), "gauges.nc")
    return folder


def missing(gauges, daily=True, **options):
    """The stations and days that screening removes."""
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        opened, _ = screened_gauges(gauges, options, drops=True, daily=daily)
    lost = opened.precip.isnull().to_series()
    return [(station, str(time)[:10]) for station, time in lost.index[lost]]


def test_a_default_fit_drops_an_error_says_so_and_stores_it(faulty, quick_fit, folder):
    with pytest.warns(dtc.DtcWarning, match=f"Screening dropped 1 finding at 1 gauge .* 004 on {DAY}, 400 mm"):
        fit = quick_fit(faulty)
    faulty.precip.loc["004", DAY] = np.nan
    xr.testing.assert_equal(fit["posterior"].dataset, quick_fit(faulty, screen=False)["posterior"].dataset)
    for name in ("fit.zarr", "fit.nc"):
        dtc.save(fit, name)
        stored = dtc.open_result(name)
        assert stored["screening"]["action"].values.tolist() == ["drop"]
        assert any(DAY in message for message in warnings_of(stored))
    page = dtc.report.render("fit.zarr")
    assert all(words in page for words in ("Screening of the gauges", "The fit left them out.", "the nearest gauge"))


def test_a_fit_without_findings_is_saved_and_reported(network, quick_fit, folder):
    for name in ("fit.zarr", "fit.nc"):
        dtc.save(quick_fit(network, draws=20), name)
        assert dtc.open_result(name)["screening"].sizes["finding"] == 0
    assert "nothing looks wrong" in dtc.report.render("fit.zarr")


@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
def test_the_papers_variant_changes_no_value_and_warns(faulty, quick_fit):
    paper = quick_fit(faulty, variant="paper", threshold=20)
    assert paper["observed_data"]["peak_amount"].max() == 400
    assert any("which this fit keeps" in message and DAY in message for message in warnings_of(paper))
    scores = dtc.extremes.compare({"paper": paper, "default": quick_fit(faulty, threshold=20)}, folds=2)
    assert np.isfinite(scores.quantile_score_25).all()


def test_the_analogues_screen_too(winters, fit_analogues):
    gauges = winters.gauges.compute().copy(deep=True)
    gauges.precip[2, 40] = 999
    with pytest.warns(dtc.DtcWarning, match="Screening dropped 1 finding"):
        fit = fit_analogues(gauges=gauges)
    assert fit["observed_data"]["precip"].max() < 999
    assert 999 in fit["screening"]["precip_mm"]


def test_the_command_writes_the_table_that_a_fit_reads(cli, files):
    outcome = cli("screen gauges.nc --out review.csv")
    assert f"004 on {DAY}, 400 mm" in outcome.out
    table = pd.read_csv("review.csv", dtype=str)
    assert list(table) == ["station", "start", "end", "precip_mm", "check", "evidence", "effect_percent", "action"]
    assert cli("screen gauges.nc --json").json["n_drop"] == 1

    own = {"station": "001", "start": "1990-01-01", "end": "1990-12-31", "action": "Drop"}
    pd.concat([table.assign(action="keep"), pd.DataFrame([own])]).to_csv("review.csv", index=False)
    assert cli("extremes fit gauges.nc --review review.csv --draws 20 --chains 1 --out fit.zarr").status == 0
    fit = dtc.open_result("fit.zarr")
    assert fit["observed_data"]["peak_amount"].max() == 400
    assert fit["screening"]["check"].values[-1] == "user"
    assert fit["screening"]["action"].values.tolist() == ["keep", "drop"]
    assert "review.csv" in fit.attrs["dtc_inputs"]
    assert missing("gauges.nc", review="review.csv") == [
        ("001", str(day)[:10]) for day in pd.date_range("1990", "1990-12-31")
    ]

    assert cli("extremes fit gauges.nc --no-screen --draws 20 --chains 1 --out raw.zarr").status == 0
    assert "screening" not in dtc.open_result("raw.zarr")


@pytest.mark.parametrize(
    "text",
    [
        f"station,start,end,action\n004,{DAY},{DAY},drop\n",
        "Station;Start;End;Action\r\n4;15.06.1985;15.06.1985;DROP\r\n",
        "station,start,end,action\n4,6/15/1985 0:00,6/15/1985 12:00 AM,drop\n",
    ],
)
def test_a_spreadsheet_may_rewrite_the_table(files, text):
    Path("review.csv").write_text(text)
    assert missing("gauges.nc", review="review.csv") == [("004", DAY)]


def test_a_table_in_memory_or_in_a_store_serves_too(files):
    dtc.save(table := dtc.screen("gauges.nc"), "review.zarr")
    for review in (table, table.drop_dims("neighbour").to_dataframe(), "review.zarr"):
        assert missing("gauges.nc", review=review) == [("004", DAY)]


def test_a_table_that_misses_an_error_is_obeyed_with_a_warning(files, make_network):
    dtc.save(dtc.screen(make_network()), "empty.csv")
    with pytest.warns(dtc.DtcWarning, match=f"does not list 1 finding .* {DAY}"):
        opened, _ = screened_gauges("gauges.nc", {"review": "empty.csv"}, drops=True)
    assert opened.precip.max() == 400


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (f"004,{DAY},{DAY},delete", "line 2, column action: 'delete' is not an action"),
        (f"004,{DAY},1985-06-14,drop", "line 2, column end: '1985-06-14' is before its row's start"),
        ("004,1985-02-31,1985-06-14,drop", "line 2, column start"),
        ("004,01/02/1985,01/02/1985,drop", "--date-order"),
        (f"004,,{DAY},drop", "line 2, column start"),
        (f"004,{DAY} 14:00,{DAY} 14:00,drop", "lists hours, but these gauges are daily"),
    ],
)
def test_a_bad_table_is_refused(cli, files, row, message):
    Path("review.csv").write_text(f"station,start,end,action\n{row}\n")
    outcome = cli("extremes fit gauges.nc --review review.csv --out fit.zarr")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_drop_at_an_unknown_station_is_said(faulty):
    review = pd.DataFrame([{"station": "X1", "start": DAY, "end": DAY, "action": "drop"}])
    with pytest.warns(dtc.DtcWarning) as heard:
        screened_gauges(faulty, {"review": review}, drops=True)
    assert any("not among the gauges: X1" in str(one.message) for one in heard)


def test_a_bad_hour_costs_the_day_that_holds_it(make_network):
    network = make_network(stations=5, years=9, step="h")
    network.precip.loc["002", "1983-04-05 03:00"] = 254
    assert missing(network) == [("002", "1983-04-05")]
    assert missing(network, day_starts=9, review=dtc.screen(network)) == [("002", "1983-04-04")]


def test_gauges_that_only_count_their_days(folder, network):
    network.precip[0, 99] = 999
    pd.DataFrame({"day": np.arange(network.sizes["time"]) + 1, "rain_mm": network.precip[0]}).to_csv(
        "a.csv", index=False
    )
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        table = dtc.screen("a.csv")
    assert table.start.values[0] == "day 100"
    assert len(missing("a.csv", review=table)) == 1


@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
def test_fusion_screens_rain_gauges_with_their_station_table(faulty, fit_fusion):
    mean = faulty.precip.median("station").mean().item()
    axes = {"lat": np.linspace(44.8, 45.6, 6), "lon": np.linspace(9.8, 10.7, 6)}
    grid = xr.DataArray(mean + np.random.default_rng(0).random((6, 6)), axes, name="precip", attrs={"units": "mm"})
    places, rain = faulty[["lon", "lat"]], faulty.drop_vars(["lon", "lat"])
    screened, raw = (fit_fusion(grid, places, gauges=rain, average=True, screen=one) for one in (True, False))
    assert screened["screening"]["start"].values.tolist() == [DAY]
    lost = (raw["stations"]["value"] - screened["stations"]["value"]).sel(station="004")
    assert lost.item() == pytest.approx(400 / faulty.sizes["time"], rel=0.02)


@pytest.mark.parametrize("amount", [170.3, 300.0])
def test_a_lone_gauges_doubtful_value_is_kept_with_a_warning(network, amount):
    lone = network.sel(station=["004"])
    lone.precip.loc["004", DAY] = amount
    with pytest.warns(dtc.DtcWarning, match=f"for review: 004 on {DAY}"):
        opened, _ = screened_gauges(lone, {}, drops=True)
    assert opened.precip.max() == amount
