"""The path that large inputs take, with its sizes made small."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dtc
from dtc import InputError, open_gauges
from dtc.io.gauges.files import assembly, batches
from dtc.io.tables import decoding


@pytest.fixture(autouse=True)
def small_sizes(folder, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(batches, "_BATCH_BYTES", 6000)
    monkeypatch.setattr(assembly, "SMALL_BYTES", 0)
    monkeypatch.setattr(assembly, "CHUNK_VALUES", 900)


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    rain = np.where(
        rng.random((300, 8)) < 0.05, np.nan, (rng.random((300, 8)) < 0.4) * rng.gamma(1, 8, (300, 8)).round(1)
    )
    return pd.DataFrame(
        rain, pd.date_range("2001", periods=300, name="date"), pd.Index(list("ABCDEFGH"), name="station")
    )


@pytest.fixture
def long(wide):
    return wide.stack().rename("rain").reset_index()


@pytest.mark.parametrize("form", ["by date", "by station", "gzip", "utf-16", "crlf", "wide", "files"])
def test_every_layout_gives_the_same_store(form, wide, long):
    table = long.sort_values("station", kind="stable") if form == "by station" else long
    content = "A title\n\n" + (wide.to_csv() if form == "wide" else table.to_csv(index=False))
    data = content.replace("\n", "\r\n" if form == "crlf" else "\n").encode("utf-16" if form == "utf-16" else "utf-8")
    Path("in").mkdir()
    if form == "files":
        for month, rows in long.groupby(long.date.dt.month):
            rows.to_csv(f"in/{month}.csv", index=False)
    else:
        Path("in/all").write_bytes(gzip.compress(data) if form == "gzip" else data)
    dtc.save(gauges := open_gauges("in", units="mm"), "g.zarr")
    np.testing.assert_array_equal(dtc.open_result("g.zarr").precip, wide.T)
    assert gauges.precip.data.name == open_gauges("in", units="mm").precip.data.name  # as --resume needs


def test_a_short_file_of_too_many_amounts_takes_that_path_too(wide, monkeypatch):
    monkeypatch.setattr(assembly, "SMALL_BYTES", 10**6)
    monkeypatch.setattr(assembly, "SMALL_ROWS", 1000)
    wide.to_csv("wide.csv")
    np.testing.assert_array_equal((gauges := open_gauges("wide.csv", units="mm")).precip, wide.T)
    wide.add_prefix("new").to_csv("wide.csv")
    with pytest.raises(InputError, match="has changed since it was opened"):
        gauges.compute()


@pytest.mark.parametrize("name", ["all.csv", "all.csv.gz"])
def test_faults_far_into_a_file_name_their_lines(cli, long, name):
    long.astype({"rain": object}).assign(rain=lambda table: table.rain.mask(table.index == 2000, "x")).to_csv(
        name, index=False
    )
    with pytest.raises(InputError, match="line 2002, column rain"):
        open_gauges(name, units="mm")
    pd.concat([long.fillna(0), long[[i == 1500 for i in long.index]].assign(rain=77)]).to_csv(name, index=False)
    outcome = cli(f"ingest gauges {name} --units mm --out g.zarr")
    assert f"({name}, line 1502) and 77 mm ({name}, line 2402)" in outcome.err
    assert (outcome.status, list(Path().glob("g.zarr*"))) == (2, [])
