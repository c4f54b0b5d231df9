from pathlib import Path

import pandas as pd
import pytest

import dtc

FITS = """\
steps:
  fit: {command: extremes fit, gauges: daily.csv, out: fit.zarr}
  daily: {command: analogues fit, gauges: daily.csv, fields: daily.csv, out: daily.zarr}
  last: {command: %s, out: last.zarr}
"""


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("hazard table, fit: steps.daily", "fit: steps.daily is `analogues fit`. Name a step that is `extremes fit`"),
        ("hazard table, fit: steps.fit, change: steps.daily", "Name a step that is `hazard change`"),
        ("hazard cyclones, fit: steps.fit, tracks: daily.csv, at: '1,1'", "Name a step that is `cyclones fit`"),
        ("hazard cyclones, fit: daily.csv, tracks: daily.csv, at: '1,1', durations: 30min", "durations: --durations"),
        ("hazard table, fit: steps.fit, at: '0,0,1,1'", "at: --at must be a point"),
        ("hazard levels, fit: steps.fit, draws: 5", "draws: --draws"),
        ("hazard levels, fit: steps.fit, year: 2000, warming: 1", "Give only one"),
        ("hazard rarity, fit: steps.fit, depth: 50, duration: 1", "duration: --duration=1"),
        ("extremes fit, gauges: daily.csv, durations: '1,3'", "durations: --durations=1,3"),
    ],
)
def test_a_fault_in_a_late_step_is_found_before_any_work(cli, folder, step, message):
    Path("daily.csv").write_text("not read")
    Path("job.yaml").write_text(FITS % step)
    outcome = cli("run job.yaml")
    assert (outcome.status, outcome.err.startswith("error: job.yaml, line 4: steps.last.")) == (2, True), outcome.err
    assert message in outcome.err


def test_the_event_table_goes_with_the_result_and_no_dry_run_touches_it(cli, folder, season):
    dtc.save(season.tracks, "tracks.csv")
    step = "hazard cyclones, fit: r-cliper, tracks: tracks.csv, years: 9, at: '-90,27', events: ev.csv, out: h.zarr"
    Path("job.yaml").write_text(f"out: results\nsteps:\n  h: {{command: {step}}}\n")
    assert cli("run job.yaml --set steps.h.at=20,70 --dry-run").status == 0
    assert not list(folder.rglob("ev.csv"))
    assert cli("run job.yaml").status == 0
    assert "run: years was 9" in cli("run job.yaml --set steps.h.years=18 --dry-run").out
    assert pd.read_csv("results/ev.csv").annual_rate[0] == pytest.approx(1 / 9)
    assert cli("run job.yaml --set steps.h.years=18").status == 0
    assert pd.read_csv("results/ev.csv").annual_rate[0] == pytest.approx(1 / 18)


def test_a_map_in_inches_can_be_rehearsed(cli, folder, fit):
    dtc.save(fit, "fit.zarr")
    Path("job.yaml").write_text("steps: {map: {command: hazard levels, fit: fit.zarr, units: in, out: map.csv}}")
    assert cli("run job.yaml --dry-run --json").json["tasks"] == {"value": 1, "basis": "exact"}
