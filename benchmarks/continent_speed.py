"""How an extremes fit grows with the stations, as a whole process, and the coverage of its intervals."""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dtc
from benchmarks.targets import Figure, peak_gigabytes
from dtc.cli import app
from tests.reference import generated_continent

YEARS = 40


def _fit(folder: Path, stations: int, *options: str) -> dict[str, float]:
    gauges, out = folder / f"gauges{stations}.zarr", folder / f"fit{stations}.zarr"
    dtc.save(dtc.open_gauges(generated_continent.gauges(stations, YEARS)), gauges)
    start = time.perf_counter()
    command = [sys.executable, "-m", __spec__.name, gauges, "--space", "elev_m", "--out", out, *options]
    return json.loads(subprocess.check_output(command)) | {"seconds": time.perf_counter() - start}


def _coverage(fit: Path) -> Iterator[Figure]:
    points = generated_continent.places(4000, seed=0)
    levels = dtc.extremes.predict(fit, points, periods=generated_continent.PERIODS).compute()
    inside = (levels.return_level_lower <= points.true_level) & (points.true_level <= levels.return_level_upper)
    error = abs(levels.return_level / points.true_level - 1).mean("station")
    for period, share, miss in zip(
        generated_continent.PERIODS, inside.mean("station").values, error.values, strict=True
    ):
        yield Figure(
            f"  {period:g}-year level at ungauged points",
            f"mean absolute error {miss:.1%}; coverage of 95% intervals {share:.1%}",
        )


def continent_scaling() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        _fit(Path(scratch), 520, "--draws", "20")  # compiles
        seconds = []
        for stations in (1000, 10_000):
            fit = _fit(Path(scratch), stations)
            seconds.append(fit["cpu_seconds"])
            name = f"{stations:,} stations"
            spent = f"{fit['cpu_seconds']:.0f} CPU seconds ({fit['seconds']:.0f} s of wall time)"
            yield Figure(name, f"{fit['n_exceed']:,} peaks, {spent}, smallest bulk ESS {fit['ess_bulk']:.0f}")
            yield Figure(f"{name}: R-hat", f"{fit['r_hat']:.3f}", "below 1.05", fit["r_hat"] < 1.05)
            yield Figure(f"{name}: memory", f"{fit['gigabytes']:.2f} GB", "under 4 GB", fit["gigabytes"] < 4)
            yield from _coverage(Path(fit["out"]))
    ratio = seconds[1] / seconds[0]
    yield Figure("Extremes fit of 10,000 stations", f"{ratio:.1f} times as long", "at most 15", ratio <= 15).against(
        "1,000 stations", "CPU time of the whole process"
    )


if __name__ == "__main__":
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app(["extremes", "fit", *sys.argv[1:], "--json"], standalone_mode=False)
    print(
        json.dumps(json.loads(printed.getvalue()) | {"gigabytes": peak_gigabytes(), "cpu_seconds": time.process_time()})
    )
