"""Files in the layouts of real providers and of public bug reports, against answers that were found without dtc."""

import json

import numpy as np
import pytest

import dtc

# The options that an error names, for the cases that cannot be read with their own arguments alone.
REMEDIES = {
    "rain_and_total": ("--units", "--units mm"),
    "climpact_no_header": ("--columns", "--columns year,month,day,precip"),
    "ehyd_daily": ("--skip-rows=5 and --columns=date,precip", "--skip-rows 5 --columns date,precip"),
    "ehyd_daily, again": ("--missing=L\xfccke", "--missing L\xfccke"),
}
GRIDS = ("rotated_pole", "projected_grid", "cdo_absolute")


def test_every_gauge_case(cli, data, folder):
    inputs = data.parent / "cases" / "inputs"
    if not inputs.is_dir():
        pytest.skip(f"no cases in {inputs}")
    cases = json.loads((inputs / "cases.json").read_text())
    cases = [case for case in cases if case["args"][1] == "gauges" and not case["name"].startswith(GRIDS)]
    wrong = {}
    for case in cases:
        name, (_, _, file, *options, _, _) = case["name"], case["args"]
        arguments = ["ingest", "gauges", inputs / name / file, *options, "--out", f"{name}.zarr"]
        outcome = cli(*arguments)
        for named, remedy in (REMEDIES[key] for key in (name, f"{name}, again") if key in REMEDIES):
            assert outcome.status == 2
            assert named in outcome.err
            arguments += remedy.split()
            outcome = cli(*arguments)
        if outcome.status:
            wrong[name] = outcome.err
            continue
        rain = dtc.open_result(f"{name}.zarr").precip[0].to_series()
        found = {"valid_steps": rain.count(), "total_mm": rain.sum(), "max_mm": rain.max()}
        is_right = all(
            np.isclose(found[key], value, 0, 0.01) for key, value in case["expected"].items() if key in found
        )
        if not is_right or case["expected"].get("max_on", "") not in str(rain.idxmax()):
            wrong[name] = found, case["expected"]
    assert len(cases) >= 30
    assert not wrong
