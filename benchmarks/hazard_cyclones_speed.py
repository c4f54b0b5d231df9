"""How the cyclone hazard's time and memory grow with the catalogue."""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import dtc
from benchmarks.targets import Figure, peak_gigabytes
from tests.reference import generated_catalogue

STORMS_A_YEAR, SPREAD_DEGREES = 4, 24.0  # of which one in ten comes in reach
BOX = {"at": (-91, 26, -89, 28), "resolution": 0.1}


def _run(folder: Path, years: int) -> tuple[float, float, int, int]:
    """Time the run from the files to the stored result and its event table, once the kernels are loaded."""
    options = BOX | {"durations": "6h,1d,3d", "periods": "2,10", "events": folder / "events.csv", "overwrite": True}
    with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        dtc.hazard.cyclones(folder / "fit.nc", folder / "one.nc", years=10, **options)
        start = time.process_time()
        result = dtc.hazard.cyclones(folder / "fit.nc", folder / f"{years}.txt", events_above=150, **options)
    dtc.save(result, folder / "hazard.zarr", overwrite=True)
    return time.process_time() - start, peak_gigabytes(), result.n_storms, result.n_storms_in_reach


def catalogue_scaling(short: int = 1000) -> Iterator[Figure]:
    """Each run is a fresh process."""
    with tempfile.TemporaryDirectory() as name:
        folder, (_, track, truth), runs = Path(name), dtc.cyclones.generate(storms=1, hours=6, resolution=2), []
        dtc.save(truth, folder / "fit.nc")
        dtc.save(track, folder / "one.nc")
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            for years in (short, 10 * short):
                generated_catalogue.write(folder / f"{years}.txt", years, STORMS_A_YEAR, SPREAD_DEGREES)
                runs.append(run := pool.apply(_run, (folder, years)))
                yield Figure(f"{years:,} years", "{:.1f} CPU-s, {:.3f} GB; {:,} storms, {:,} in reach".format(*run))
    (few_seconds, few_gigabytes, *_), (seconds, gigabytes, *_) = runs
    name, memory, longer = "Cyclone hazard of 10,000 years", gigabytes / few_gigabytes, seconds / few_seconds
    yield Figure(name, f"{memory:.2f} times", "within 10%", memory < 1.1).against("1,000 years", "peak memory")
    yield Figure(name, f"{longer:.1f} times as long", "at most 11", longer <= 11).against("1,000 years", "CPU time")
