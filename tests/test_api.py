"""What every public function promises: a whole signature, a whole docstring, and an example that runs."""

import doctest
import importlib
import inspect
import re

import pytest

import dtc
from dtc.io.gauges.reader import GAUGE_READING

PACKAGES = ["dtc", *(f"dtc.{name}" for name in ("extremes", "cyclones", "analogues", "fusion", "hazard", "report"))]
PUBLIC = {
    f"{package}.{name}": one
    for package in PACKAGES
    for name in importlib.import_module(package).__all__
    if callable(one := getattr(importlib.import_module(package), name)) and name not in ("InputError", "DtcWarning")
}


def section(function, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n[A-Z][\w ]+\n-+\n|\Z)", inspect.getdoc(function), re.M | re.S)
    assert found, f"no section {title}"
    return found[1]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_signature_and_the_docstring_show_every_keyword(name):
    function = PUBLIC[name]
    parameters = inspect.signature(function).parameters
    assert [one for one in parameters.values() if one.kind is one.VAR_KEYWORD] == []
    assert sorted(re.findall(r"^\**(\w+) :", section(function, "Parameters"), re.M)) == sorted(parameters)
    assert inspect.isclass(function) or section(function, "Returns")
    assert name in section(function, "Examples")
    assert not re.search(r"\s--[a-z]", function.__doc__)
    assert hasattr(function.__init__ if inspect.isclass(function) else function, "limits"), "it is not @public"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, folder):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"dtc": dtc}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize(
    "name", [name for name, one in PUBLIC.items() if "gauges" in inspect.signature(one).parameters]
)
def test_whatever_reads_gauges_takes_every_reading_option(name):
    assert name.endswith("generate") or GAUGE_READING.keys() <= inspect.signature(PUBLIC[name]).parameters.keys()


@pytest.mark.parametrize(
    "name", [name for name, one in PUBLIC.items() if "tracks" in inspect.signature(one).parameters]
)
def test_whatever_reads_tracks_takes_every_reading_option(name):
    assert {"track_units", "date_order", "catalog_file"} <= inspect.signature(PUBLIC[name]).parameters.keys()
