"""Every numeric option has stated bounds, and is refused beyond them before any input is read."""

import inspect
import math
import re
import warnings
from pathlib import Path

import pytest

import dtc
from dtc.checks import Bounds
from dtc.cli import app
from dtc.cli.commands import declared_in
from dtc.cli.limits import limits_of
from dtc.io.places.targets import open_points
from tests.test_api import PUBLIC, section

ABSURD = (math.nan, math.inf, -math.inf, 1e300, -1e300, 10**5000, -(10**30))
LISTS = ("periods", "thresholds")
BY_ITS_OWN_PARSER = ("threshold", "thresholds")  # depths, which are refused if no rain exceeds them


def is_numeric(parameter):
    return parameter.name in LISTS or parameter.annotation in (int, float, int | None, float | None)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_numeric_keyword_is_bounded_and_says_so(name):
    function = PUBLIC[name]
    entries = dict(re.findall(r"^(\w+) :(.*(?:\n+ +.*)+)", section(function, "Parameters"), re.M))
    for key, parameter in inspect.signature(function).parameters.items():
        if is_numeric(parameter) and key not in BY_ITS_OWN_PARSER:
            limit, entry = function.limits[key], " ".join(entries[key].lower().split())
            assert str(limit) in entry if isinstance(limit, Bounds) else re.search(r"\d (and up )?to \d", entry), key
            for value in ABSURD:
                with pytest.raises(dtc.InputError, match=f"^--{key.replace('_', '-')} must be"):
                    limit(key, value)


def test_every_numeric_option_of_a_command_is_bounded():
    for words, command in declared_in(app).items():
        numeric = {name for name, one in command.parameters.items() if one.kind in (int, float) or name in LISTS}
        assert numeric - set(BY_ITS_OWN_PARSER) <= limits_of(words).keys(), words


@pytest.mark.parametrize(
    ("line", "bounds"),
    [
        ("extremes fit absent.csv --out a.zarr --draws 1000000000", "from 20 to 10,000,000"),
        ("extremes fit absent.csv --out a.zarr --chains 1000000", "from 1 to 1,024"),
        (f"extremes fit absent.csv --out a.zarr --seed {10**50}", "from 0 to 2^128"),
        ("extremes fit absent.csv --out a.zarr --workers 100000", "from 1 to 1,024"),
        ("extremes validate absent.csv --folds 10000000000", "from 2 to 1,000,000"),
        ("extremes predict absent.zarr --out a.zarr --at 0,0,1,1 --resolution 1e-320", "from 0.000001 to 360"),
        ("extremes predict absent.zarr --out a.zarr --periods 1e300", "up to 1,000,000,000"),
        ("hazard table absent.zarr --warming nan", "to 1,000,000,000, not nan"),
        ("cyclones simulate absent.zarr --tracks a.csv --out a.zarr --at 0,0,1,1 --resolution inf", "to 360"),
        ("demo --seed -1", "from 0 to 2^128"),
        ("run absent.yaml --workers 100000", "from 1 to 1,024"),
    ],
)
def test_a_command_refuses_before_it_reads_or_writes(cli, folder, line, bounds):
    outcome = cli(line)
    assert (outcome.status, list(Path().iterdir())) == (2, [])
    assert outcome.err.startswith(f"error: {line.split()[-2]} must be")
    assert bounds in outcome.err


@pytest.mark.parametrize("opener", [dtc.open_gauges, open_points])
def test_a_header_of_a_million_commas_is_refused(folder, opener):
    Path("wide.csv").write_text("station,date" + "," * 1_000_000 + "\nA,2000-01-01,1\n")
    with pytest.raises(dtc.InputError, match="over 200,000 columns"):
        opener("wide.csv")


@pytest.mark.parametrize("call", [dtc.extremes.predict, dtc.hazard.levels, dtc.hazard.table])
def test_a_return_period_far_beyond_the_data_is_flagged(call, fit, gauges, quick_fit):
    def flagged(fit, periods):
        with warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
            stored = call(fit, periods=periods).attrs["dtc_warnings"]
        return re.findall(r"Return periods of (.*?) years lie far beyond the data", stored)

    assert flagged(fit, "100,1000,100000") == ["100,000"]
    assert flagged(fit, 1000) == []
    alone = quick_fit(gauges.isel(station=[0]).sel(time=slice("1991", None)))
    assert flagged(alone, "100,1000") == ["1,000"]
