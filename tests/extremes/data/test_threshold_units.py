"""A threshold takes a unit, and an implausible one is warned of."""

import json
import warnings
from pathlib import Path

import pytest

import dtc
from dtc.io.provenance import settings_of
from dtc.messages import recording


@pytest.mark.parametrize(
    ("given", "mm"), [("1in", 25.4), ("0.55 inches", 13.97), ("2.5CM", 25), ("25mm", 25), ("9", 9)]
)
def test_a_threshold_is_stored_in_mm(given, mm):
    assert dtc.extremes.Settings(threshold=given).as_dict()["threshold"] == mm


@pytest.mark.parametrize("given", ["1ft", "in", "-1in", "1mm/h", "nan", "1,5"])
def test_other_thresholds_are_refused(given):
    with pytest.raises(dtc.InputError, match="in mm or with a unit as in 1in"):
        dtc.extremes.Settings(threshold=given)


def test_commands_and_jobs_take_a_unit(folder, cli, gauges):
    dtc.save(gauges, "g.nc")
    assert cli("extremes stations g.nc --threshold 1in --json").json["threshold"] == 25.4
    assert dtc.extremes.thresholds(gauges, thresholds="1in,2cm,30").threshold.values.tolist() == [20, 25.4, 30]
    step = {"command": "extremes stations", "gauges": "g.nc", "threshold": "1in", "out": "fits.nc"}
    Path("job.yaml").write_text(json.dumps({"steps": {"fits": step}}))
    cli("run job.yaml")
    assert settings_of(dtc.open_result("fits.nc"))["threshold"] == 25.4


def threshold_warnings(function, *inputs, **options):
    with recording() as said, warnings.catch_warnings(action="ignore", category=dtc.DtcWarning):
        function(*inputs, **options)
    return " ".join(text for is_warning, text in said.messages if is_warning and text.startswith("The threshold of"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stations", {}),
        ("fit", {}),
        ("validate", {"folds": 2}),
        ("sensitivity", {"thresholds": 25, "other_priors": []}),
    ],
)
def test_a_bare_number_of_inches_is_warned_of(gauges, name, options):
    some = gauges.isel(station=slice(6), time=slice(3700))
    inches = some.assign(precip=(some.precip / 25.4).round(2).assign_attrs(units="in"))
    function, options = getattr(dtc.extremes, name), options | {"chains": 1, "draws": 20}
    assert "for inches, give 1in" in threshold_warnings(function, inches, threshold=1.0, **options)


def test_other_implausible_thresholds_are_warned_of(gauges):
    metric = gauges.assign(precip=gauges.precip.round())
    assert "Raise it or add its unit" in threshold_warnings(dtc.extremes.stations, metric, threshold=2)
    assert "never exceeded" in threshold_warnings(dtc.extremes.stations, gauges, threshold="25in")
    rare = float(gauges.precip.max("time").median())
    assert "exceeded only once in" in threshold_warnings(dtc.extremes.stations, gauges, threshold=rare)


def test_published_thresholds_are_not_warned_of(data, colorado):
    fort, coles = data / "classics" / "fort_collins.csv", data / "classics" / "coles_rain.csv"
    for source, threshold in (
        (fort, "0.395in"),
        (fort, "1in"),
        (coles, 30),
        (colorado, "0.55in"),
        (colorado, "0.35in"),
    ):
        assert not threshold_warnings(dtc.extremes.stations, source, threshold=threshold)
    assert "give 1in" in threshold_warnings(dtc.extremes.stations, fort, threshold=1.0)


def test_sub_daily_thresholds_are_judged_at_their_duration(data):
    gauge = dtc.open_gauges(data / "subdaily" / "goerlitz_5min.nc")
    for duration, threshold, warns in (("5min", 2, False), ("1h", 8, False), ("1h", 0.5, True)):
        options = {"durations": duration, "threshold": threshold, "chains": 1, "draws": 20}
        assert bool(threshold_warnings(dtc.extremes.fit, gauge, **options)) == warns
