import pytest

import dtc

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
QUICK = "--chains 1 --draws 40"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("stations gauges.nc", "peaks at 12 stations: "),
        ("thresholds gauges.nc --thresholds 15,25", "`fit` would use"),
        (f"fit gauges.nc --trend year {QUICK}", "For each decade, the peaks' scale changes by"),
        ("predict fit.zarr --periods 100", "0 of 12 places marked as extrapolated."),
        (f"validate gauges.nc --folds 2 {QUICK}", "A positive difference favours default."),
        ("compare fit.zarr --folds 0", "Lower is better."),
        (f"sensitivity gauges.nc --thresholds 20 {QUICK}", "mean 25-year level in mm"),
    ],
)
def test_the_summary_says_what_the_command_printed(cli, folder, gauges, fit, command, words):
    dtc.save(gauges, "gauges.nc")
    dtc.save(fit, "fit.zarr")
    printed = cli(f"extremes {command} --out result.zarr").out
    (line,) = (line for line in dtc.summary("result.zarr").splitlines() if words in line)
    assert line in printed.splitlines()


def test_the_summary_counts_places_without_a_level(fit, grid):
    levels = dtc.extremes.predict(fit, grid.assign(elev_m=grid.elev_m.where(grid.lon > 0)), periods=100)
    assert f"and {grid.sizes['lat']} without a level" in dtc.summary(levels)


def test_reading_options_reach_the_reader(gauges):
    direct, opened = dtc.extremes.stations(gauges, start="2010-01-01"), dtc.open_gauges(gauges, start="2010-01-01")
    assert direct.equals(dtc.extremes.stations(opened))
    assert direct.n_days.max() <= opened.sizes["time"] < gauges.sizes["time"]
