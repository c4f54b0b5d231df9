"""`dtc.summary` says what the commands print."""

import pytest

import dtc

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")


@pytest.mark.parametrize(
    ("options", "verdict"), [("", "converged at 8 of them"), ("--variant paper --chains 1 --draws 20", "NOT converged")]
)
def test_a_fit(cli, winter_files, options, verdict):
    printed = cli(f"analogues fit gauges.nc --fields reanalysis.nc --eofs 3 {options} --out fit.nc").out
    assert verdict in printed
    assert dtc.summary("fit.nc").startswith(printed.partition("Wrote")[0])


def test_a_projection(cli, winter_files, analogue_fits):
    dtc.save(analogue_fits["default"], "fit.nc")
    inputs = "--fields rcp85.nc --historical historical.nc --basins basins.geojson --resolution 1"
    printed = cli(f"analogues simulate fit.nc {inputs} --members 2 --out rain.nc").out
    assert "the season's wettest day changes by" in printed
    assert dtc.summary("rain.nc").startswith(printed.partition("Wrote")[0])


def test_a_lazy_simulation_warns_of_novel_days(winters, analogue_fits):
    fields = winters.reanalysis.assign(hus850=winters.reanalysis.hus850 + 0.004)
    rain = dtc.analogues.simulate(analogue_fits["default"], fields, members=1, end="1991")
    assert dtc.summary(rain).count("Warning: Most days are unlike any") == 1


def test_a_list_of_analogues(analogue_fits):
    found = dtc.analogues.nearest(analogue_fits["default"], "1993-01-15", count=3)
    assert all(words in dtc.summary(found) for words in (*found.date.values, "poor analogue"))
