"""What must be alike in all the models."""

import shlex

import pandas as pd
import pytest
import typer
import xarray as xr

import dtc
from dtc.cli import app
from dtc.cli.commands import declared_in
from dtc.io.places.targets import open_target
from dtc.io.provenance import settings_of

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")


@pytest.mark.parametrize("words", [words for words in declared_in(app) if words != "demo"])
def test_each_commands_example_is_one_that_it_takes(words):
    command = typer.main.get_command(app)
    for word in words.split():
        command = command.commands[word]
    example = " ".join(command.help.partition("Example:")[2].split())
    assert example.startswith(f"dtc {words} ")
    assert any(command.make_context(words, shlex.split(example)[1 + len(words.split()) :]).params.values())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("hazard rarity fit.zarr --depth 6.18in", "--depth takes a number alone. The depth that was observed"),
        ("fusion predict fit.zarr --members 2.5 --out a.nc", "--members takes a whole number."),
        ("extremes predict fit.zarr", "--out"),
        ("cyclones simulate fit.zarr --member 5", "--members"),
    ],
)
def test_a_mistyped_command_is_shown_an_example(cli, command, message):
    outcome = cli(command)
    error, example, _ = outcome.err.splitlines()
    assert (outcome.status, error[:7]) == (2, "error: ")
    assert message in error
    assert example.startswith(f"Example: dtc {' '.join(command.split()[:2])} ")


def test_every_model_takes_one_point(fit, cyclone_fits, season, analogue_fits, winters, fit_fusion):
    errors = fit_fusion()
    calls = {
        "lon=1.5,lat=1,elev_m=900": lambda at: dtc.extremes.predict(fit, at),
        "lon=-90,lat=27": lambda at: dtc.cyclones.simulate(
            cyclone_fits["default"], season.tracks, at, total=True, members=2
        ),
        "lon=-33,lat=42": lambda at: dtc.analogues.simulate(
            analogue_fits["default"], winters.reanalysis, at, members=2, end="1991-01-31"
        ),
        "lon=8,lat=46": lambda at: dtc.fusion.predict(errors, at),
    }
    for point, call in calls.items():
        table = pd.DataFrame([{name: float(value) for name, value in (one.split("=") for one in point.split(","))}])
        xr.testing.assert_equal(call(point).drop_vars("station"), call(table).drop_vars("station"))


@pytest.mark.parametrize("at", ["-105.08, 40.58", (-105.08, 40.58), "lat=40.58N,lon=105.08W"])
def test_a_point_is_named_by_its_place(at):
    point = open_target(at)
    assert (point.station.item(), point.lon.item(), point.lat.item()) == ("40.58N 105.08W", -105.08, 40.58)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("40.58,-105.08", "--at=lon=40.58,lat=-105.08: '-105.08' is not from -90 to 90"),
        ("x=1,y=2", "needs lon and lat"),
        ("lon=1,lat=", "needs lon and lat"),
        ("1,", "give a point as"),
        ("1,2,3", "west,south"),
    ],
)
def test_a_bad_point(at, message):
    with pytest.raises(dtc.InputError, match=message):
        open_target(at)


def test_the_analogues_own_names_and_the_common_ones(cli, winter_files, fit_analogues):
    xr.testing.assert_equal(*(dtc.analogues.generate(years=1, **{name: 3}).gauges for name in ("stations", "gauges")))
    box = [-40, 36, -26, 48]
    assert settings_of(fit_analogues(bbox=box))["region"] == box
    for flag in ("bbox", "region"):
        command = f"analogues fit gauges.nc --fields reanalysis.nc --eofs 3 --{flag} -40,36,-26,48 --out {flag}.nc"
        facts = cli(f"{command} --json").json
        assert (facts["n_stations"], facts["n_gauges"], facts["converged"]) == (8, 8, True)
        assert settings_of(dtc.open_result(f"{flag}.nc"))["region"] == box
        step = f"command: analogues fit, gauges: gauges.nc, fields: reanalysis.nc, out: a.nc, {flag}: '1,2'"
        (winter_files / "job.yaml").write_text(f"steps:\n  fit: {{{step}}}\n")
        assert f"steps.fit.{flag}: --bbox" in cli("run job.yaml").err


def test_the_cyclone_hazard_of_a_few_places_is_printed_for_each(cli, folder, season):
    dtc.save(season.tracks, "tracks.csv")
    printed = cli("hazard cyclones r-cliper --tracks tracks.csv --years 4 --at -90,27 --periods 2 --out h.csv").out
    total = pd.read_csv("h.csv").iloc[-1]
    assert total.return_level > 1
    assert "27N 90W" in printed
    assert f"total {total.return_level:.0f} ({total.return_level_lower:.0f}-" in " ".join(printed.split())
