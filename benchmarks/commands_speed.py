"""Time each command on real data as a whole process, with its imports, reading and writing."""

import resource
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.targets import Figure
from tests.reference.real_data import DATA

_HURDAT2, _GULF = "data/cyclones/tracks/hurdat2_atlantic_1851-2024.txt", "--at -98,24,-80,33 --resolution 0.25"
_RUNS = "--fields data/iberia/cnrm_cm5_rcp85.nc --historical data/iberia/cnrm_cm5_historical.nc"
COMMANDS = (
    "extremes fit data/colorado/daily.csv.gz --stations data/colorado/stations.csv --space elev_m,msp_mm "
    "--out tail.zarr",
    "extremes predict tail.zarr --at data/colorado/covariates.nc --periods 25,100 --out levels.zarr",
    "hazard table tail.zarr --station st053005 --out design.csv",
    f"cyclones fit data/cyclones/rain/*.nc --tracks {_HURDAT2} --tracks data/cyclones/tracks/*.dat "
    "--totals data/cyclones/county_totals.csv.gz --out storms.zarr",
    f"cyclones simulate storms.zarr --tracks {_HURDAT2} --storm 'Ike 2008' {_GULF} --out ike.zarr",
    f"hazard cyclones storms.zarr --tracks {_HURDAT2} --start 1950 {_GULF} --out gulf.zarr",
    "analogues fit data/iberia/gauges.csv.gz --stations data/iberia/stations.csv --fields data/iberia/ncep.nc "
    "--out daily.zarr",
    f"analogues simulate daily.zarr {_RUNS} --basins data/iberia/ebro_basin.geojson --out ebro.zarr",
    f"hazard change daily.zarr {_RUNS} --out change.zarr",
    "fusion fit data/fusion/pnw_t2m_20040131T00.nc --var t2m --stations data/fusion/pnw_stations_20040131T00.csv "
    "--out errors.zarr",
    "fusion predict errors.zarr --out errors.nc",
    "report levels.zarr ike.zarr ebro.zarr errors.nc --out report.html",
)


def _seconds(folder: str, *words: str) -> tuple[float, float]:
    """Return the wall time and the CPU time."""
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *words], cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def command_times() -> Iterator[Figure]:
    """Time the second run of each, as the first may compile."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").symlink_to(DATA.resolve())
        floor = min(_seconds(folder, "-c", "import dask.array, numba, scipy.spatial, xarray, zarr")[0] for _ in "12")
        yield Figure("Importing the libraries", f"{floor:.1f} s")
        for command in COMMANDS:
            words = shlex.split(command)
            _, (wall, cpu) = (_seconds(folder, "-m", "dtc", *words, "--overwrite") for _ in range(2))
            name = " ".join(word for word in words[:2] if word.isalpha())
            yield Figure(f"dtc {name}", f"{wall:.1f} s, {wall / floor:.1f} times the imports; {cpu:.1f} s of CPU")
