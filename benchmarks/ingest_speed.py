"""How `dtc ingest gauges` grows with the stations, as a whole process on two workers."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import distributed
import numpy as np
import pandas as pd

import dtc
from benchmarks.targets import Figure, peak_gigabytes
from dtc.cli import app

DAYS = pd.date_range("1971-01-01", "2020-12-31")
_SERIES, _MARK = 50, "XX_________"  # stations take the series in turn, so that the files are quick to make


def _tenths() -> np.ndarray:
    rng, shape = np.random.default_rng(0), (_SERIES, len(DAYS))
    return ((rng.random(shape) < 0.3) * rng.gamma(0.7, 90, shape)).astype(int)


def _name(station: int) -> str:
    return f"XX{station:09d}"


def _dly_files(folder: Path, stations: int) -> None:
    def text(series: np.ndarray) -> str:
        months = pd.Series(series).groupby(DAYS.strftime("%Y%m"))
        groups = {month: "".join(f"{one:5d}  7" for one in own) + "-9999   " * (31 - len(own)) for month, own in months}
        return "".join(f"{_MARK}{month}PRCP{values}\n" for month, values in groups.items())

    texts = list(map(text, _tenths()))
    for station in range(stations):
        (folder / f"{_name(station)}.dly").write_text(texts[station % _SERIES].replace(_MARK, _name(station)))


def _one_table(folder: Path, stations: int) -> None:
    dates = DAYS.strftime("%Y-%m-%d").tolist()
    texts = ["".join(f"{_MARK},{day},{one / 10:g}\n" for day, one in zip(dates, own, strict=True)) for own in _tenths()]
    with (folder / "daily.csv").open("w") as file:
        file.write("station,date,precip_mm\n")
        file.writelines(texts[station % _SERIES].replace(_MARK, _name(station)) for station in range(stations))


def _wide_table(folder: Path, stations: int) -> None:
    with (folder / "daily.csv").open("w") as file:
        file.write(",".join(["date", *(f"{_name(station)} (mm)" for station in range(stations))]) + "\n")
        for day, own in zip(DAYS.strftime("%Y-%m-%d"), _tenths().T, strict=True):
            file.write(day + "".join(f",{one / 10:g}" for one in own) * (stations // _SERIES) + "\n")


def _measure(write: Callable[[Path, int], None], stations: int) -> tuple[float, float, float]:
    """Return the seconds taken, the input's gigabytes, and the largest process's peak gigabytes."""
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "in")).mkdir()
        write(folder, stations)
        command, start = (
            [sys.executable, "-m", __spec__.name, folder, out := Path(scratch, "g.zarr")],
            time.perf_counter(),
        )
        printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        seconds = time.perf_counter() - start
        np.testing.assert_array_equal(dtc.open_result(out).precip[-_SERIES:], _tenths() / 10)
        return (
            seconds,
            sum(file.stat().st_size for file in folder.iterdir()) / 1e9,
            json.loads(printed.splitlines()[-1]),
        )


def ingest_scaling() -> Iterator[Figure]:
    for label, write in ((".dly files", _dly_files), ("one long table", _one_table), ("one wide table", _wide_table)):
        few, many = (_measure(write, stations) for stations in (1000, 10_000))
        for stations, (seconds, size, peak) in (("1,000", few), ("10,000", many)):
            yield Figure(f"{label}, {stations} stations ({size:.2f} GB)", f"{seconds:.0f} s, {peak:.2f} GB")
        yield Figure(
            f"Ingest of 10,000 stations, {label}",
            f"{many[0] / few[0]:.1f} times as long",
            "at most 11",
            many[0] <= 11 * few[0],
        ).against("1,000 stations", "wall time of the whole process, on two workers")
        yield Figure(
            f"{label}: the largest process", f"{max(few[2], many[2]):.2f} GB", "under 1 GB", max(few[2], many[2]) < 1
        )


if __name__ == "__main__":
    with dtc.connect(workers=2):
        app(["ingest", "gauges", sys.argv[1], "--out", sys.argv[2], "--quiet"], standalone_mode=False)
        print(max(peak_gigabytes(), *distributed.get_client().run(peak_gigabytes).values()))
