"""Jobs run from Python."""

import json
from pathlib import Path

import numpy as np
import pytest

import dtc


def test_a_run_says_what_was_done_and_where(cli, study, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    planned = dtc.run_job(study / "job.yaml", dry_run=True)
    assert (planned.steps["whole"].facts["tasks"]["value"], (study / "results").exists()) == (1, False)

    done = dtc.run_job("../job.yaml")
    assert [(one.name, one.action, one.reason) for one in done.steps.values()] == [
        ("whole", "run", "not run yet"),
        ("part", "run", "not run yet"),
    ]
    assert dtc.open_result(done.steps["part"].path).psl.shape == (2, 2, 2)
    again = dtc.run_job("../job.yaml")
    assert f"{again!r}\n" == f"{again}\n" == cli("run ../job.yaml").out
    assert again.facts | {"warnings": []} == cli("run ../job.yaml --json").json


@pytest.mark.parametrize(
    "changes",
    [
        {"steps.part.bbox": [0, 0, 2, 2], "inputs.maps": Path("data/a.nc"), "steps.part.start": None},
        {"steps.part.bbox": np.array([0, 0, 2, 2])},
        ["steps.part.bbox=0,0,2,2"],
        "steps.part.bbox=0,0,2,2",
    ],
)
def test_changes_are_a_mapping_or_text(study, changes):
    step = dtc.run_job("job.yaml", changes=changes, out=Path("there")).steps["part"]
    assert (Path(step.path), dtc.open_result(step.path).psl.shape) == (study / "there/part.nc", (2, 3, 3))


def test_errors_name_keywords(study, maps):
    with pytest.raises(dtc.InputError, match=r"^`changes`: steps\.part\.bbox: `bbox"):
        dtc.run_job("job.yaml", changes={"steps.part.bbox": 1})
    with pytest.raises(dtc.InputError, match=r"takes a value or a list.*steps\.part\.NAME"):
        dtc.run_job("job.yaml", changes={"steps.part": {"bbox": 1}})
    dtc.save(dtc.open_grid("data/a.nc"), "results/part.nc")
    with pytest.raises(dtc.InputError, match="Use `overwrite=True` to replace it, or give another `out`"):
        dtc.run_job("job.yaml")
    assert dtc.run_job("job.yaml", overwrite=True).steps["part"].action == "run"


def test_the_environment_gives_the_default_folder(study, monkeypatch):
    monkeypatch.setenv("DTC_OUT", "there")
    assert Path(dtc.run_job("job.yaml", dry_run=True).steps["part"].path) == study / "there/part.nc"


@pytest.mark.cluster
def test_the_steps_run_on_the_active_client(study):
    from distributed import Client, get_task_stream

    options = {"processes": False, "n_workers": 1, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}), get_task_stream() as stream:
        dtc.run_job("job.yaml")
    assert any("write_block" in str(task["key"]) for task in stream.data)


def test_records_have_the_digests_that_the_first_release_wrote(folder):
    """Other digests would make every finished step of an existing study run again."""
    Path("daily").mkdir()
    Path("daily/a.csv").write_bytes(b"station,date,precip_mm\nA,2000-01-01,1\nA,2000-01-02,2\n")
    Path("places.csv").write_bytes(b"station,lon,lat\nA,1,2\n")
    Path("ours.yaml").write_text("""
sources:
  ours:
    driver: dtc_gauges
    args: {urlpath: "{{ CATALOG_DIR }}{{ part }}/*.csv", stations: "{{ CATALOG_DIR }}places.csv", units: mm}
    parameters: {part: {description: "", type: str, default: daily}}
""")
    Path("job.yaml").write_text("""
out: results
catalog: ours.yaml
steps:
  folder: {command: ingest gauges, gauges: daily, stations: places.csv, start: 2000, out: folder.zarr}
  entry: {command: ingest gauges, gauges: "catalog:ours", out: entry.nc}
  frozen: {command: ingest gauges, gauges: {catalog: gauge_files, path: daily/a.csv, frozen: true}, out: frozen.nc}
""")
    dtc.run_job("job.yaml")
    records = [json.loads(path.read_text()) for path in sorted(Path("results/.dtc-job").iterdir())]
    assert {record["job"] for record in records} == {"../job.yaml"}
    assert [
        (record["finished"]["recipe"]["settings"], record["finished"]["recipe"]["inputs"]) for record in records
    ] == [
        ({}, {"gauges": "98afbf9631a93524"}),
        ({"start": "2000"}, {"gauges": "aba78703465a0071", "stations": "6529c2ebbb8453f7"}),
        ({}, {"gauges": "e00b8830c423c08c"}),
    ]
