"""Real processes and a mock S3 server, all on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr
from distributed import LocalCluster

import dtc

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore:.*not converged")]
FIT = "extremes fit daily.csv --stations stations.csv --space elev_m --chains 2 --draws 100"


def test_threads_workers_and_a_scheduler_give_the_same_numbers(cli, user_files):
    with LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        for name, where in (("a", ""), ("b", "--workers 1"), ("c", f"--scheduler {cluster.scheduler_address}")):
            assert cli(f"{FIT} --out {name}.zarr {where}").status == 0
            assert cli(f"extremes predict {name}.zarr --at grid.nc --out {name}.nc {where}").status == 0
        assert cluster.scheduler.n_tasks > 10
    for name in "bc":
        xr.testing.assert_equal(xr.open_datatree("a.zarr"), xr.open_datatree(f"{name}.zarr"))
        xr.testing.assert_equal(xr.load_dataset("a.nc"), xr.load_dataset(f"{name}.nc"))


@pytest.mark.parametrize("variant", ["--reach 400", "--variant paper --trees 20 --reach 400"])
def test_cyclones_give_the_same_numbers_in_threads_and_on_workers_with_an_object_store(
    cli, folder, season, s3, variant
):
    dtc.save(season.tracks, "tracks.csv")
    dtc.save(season.rain, "rain.nc")
    dtc.save(season.rain.chunk(time=10, lat=30), "s3://bucket/rain.zarr")
    simulate = "--tracks tracks.csv --storm G02 --at -96,22,-84,32 --resolution 0.25 --members 150"
    for rain, out, where in (("rain.nc", "a.zarr", ""), ("s3://bucket/rain.zarr", "s3://bucket/b.zarr", "--workers 2")):
        assert cli(f"cyclones fit {rain} --tracks tracks.csv {variant} --out fit.nc --overwrite {where}").status == 0
        assert cli(f"cyclones simulate fit.nc {simulate} --out {out} {where}").status == 0
    xr.testing.assert_equal(dtc.open_result("a.zarr").load(), dtc.open_result("s3://bucket/b.zarr").load())


def test_analogues_give_the_same_numbers_in_threads_and_on_workers_with_an_object_store(cli, winter_files, winters, s3):
    dtc.save(winters.future.chunk(time=50, lat=4), "s3://bucket/rcp85.zarr")
    variants, simulate = (
        ("", "--variant paper --draws 20 --chains 2"),
        "--historical historical.nc --basins basins.geojson --members 30",
    )
    for root, fields, workers in (("", "rcp85.nc", None), ("s3://bucket/", "s3://bucket/rcp85.zarr", 2)):
        with dtc.connect(workers=workers):
            for index, variant in enumerate(variants):
                fit = f"{root}fit{index}.nc"
                assert cli(f"analogues fit gauges.nc --fields reanalysis.nc --eofs 5 {variant} --out {fit}").status == 0
                assert (
                    cli(f"analogues simulate {fit} --fields {fields} {simulate} --out {root}{index}.zarr").status == 0
                )
    for name in ("0.zarr", "1.zarr"):
        xr.testing.assert_equal(dtc.open_result(name).load(), dtc.open_result(f"s3://bucket/{name}").load())
    assert not [path for path in s3.find("bucket") if "checkpoints" in path]


def test_fusion_gives_the_same_numbers_in_threads_and_on_workers(cli, forecast_files):
    for workers in (None, 2):
        with dtc.connect(workers=workers):
            for variant in ("default", "paper"):
                fit = f"fusion fit forecast.nc --var t2m --stations readings.csv --variant {variant} --draws 40"
                assert cli(f"{fit} --out fit.zarr --overwrite").status == 0
                assert cli(f"fusion predict fit.zarr --members 250 --out {variant}{workers}.zarr").status == 0
    for variant in ("default", "paper"):
        xr.testing.assert_equal(*(dtc.open_result(f"{variant}{workers}.zarr").load() for workers in (None, 2)))


def test_workers_read_and_write_an_object_store(cli, user_files, s3):
    s3.put_file("daily.csv", "bucket/daily.csv")
    s3.put_file("grid.nc", "bucket/grid.nc")
    with dtc.connect(workers=2):
        for command in (
            "ingest gauges s3://bucket/d*.csv --stations stations.csv --out s3://bucket/gauges.zarr",
            "extremes fit s3://bucket/gauges.zarr --space elev_m --chains 2 --draws 100 --out s3://bucket/fit.zarr",
            "extremes predict s3://bucket/fit.zarr --at s3://bucket/grid.nc --periods 2,5 --out s3://bucket/map.zarr",
            "extremes predict s3://bucket/fit.zarr --at s3://bucket/grid.nc --out s3://bucket/map.zarr --overwrite",
        ):
            outcome = cli(command)
            assert outcome.status == 0, outcome.err
    cli(f"{FIT} --out fit.zarr")
    xr.testing.assert_equal(
        dtc.open_result("s3://bucket/map.zarr"), dtc.extremes.predict("fit.zarr", "grid.nc").compute()
    )
    assert not any("partial" in key or b"dummy-secret" in s3.cat_file(key) for key in s3.find("bucket"))
    assert "could not" in cli(f"{FIT} --out s3://no-such-bucket/fit.zarr").err


def test_an_unreachable_scheduler_is_named(cli, user_files, monkeypatch):
    monkeypatch.setattr("dtc.cluster.client._PATIENCE_S", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        outcome = cli(f"{FIT} --out fit.zarr --scheduler tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert outcome.status == 2
    assert "No Dask scheduler answered" in outcome.err


@pytest.mark.parametrize(("how", "where"), [(signal.SIGINT, ""), (signal.SIGINT, "--workers 2"), (signal.SIGKILL, "")])
def test_a_stopped_map_resumes_in_another_process(gauges, quick_fit, folder, how, where):
    dtc.save(quick_fit(gauges), "fit.zarr")
    words = "extremes predict fit.zarr --at 0,0,3,2.4 --resolution 0.008 --periods 100 --out map.zarr"
    command = [sys.executable, "-m", "dtc", *words.split()]
    with subprocess.Popen(
        [*command, *where.split()], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        while process.poll() is None and len(list(Path("map.zarr/.dtc-done").glob("[!.]*"))) < 3:
            time.sleep(0.01)
        os.killpg(process.pid, how)  # as a terminal does
        assert not re.search("Traceback|Warning", process.stderr.read())
    with pytest.raises(dtc.InputError, match="incomplete"):
        dtc.open_result("map.zarr")
    resumed = subprocess.run([*command, "--resume"], capture_output=True, text=True)
    assert "blocks were already written" in resumed.stderr
    expected = dtc.extremes.predict("fit.zarr", "0,0,3,2.4", resolution=0.008, periods=100).compute()
    xr.testing.assert_equal(dtc.open_result("map.zarr"), expected)
