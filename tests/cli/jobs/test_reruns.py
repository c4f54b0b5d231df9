import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
import xarray as xr

import dtc
from dtc.cli.jobs import records
from dtc.cluster import client
from dtc.io.results.outputs import ARRAYS, Output
from dtc.io.results.zarr_chunks import Writer
from dtc.io.storage import chunking, zarr_stores
from dtc.io.storage.locations import Location

BOTH_NEW = {"whole": "run: not run yet", "part": "run: not run yet"}
BOTH_AGAIN = {"whole": "run: files changed", "part": "run: steps.whole runs"}
CATALOG = """
sources:
  ours:
    driver: dtc_grid
    args: {urlpath: "{{ CATALOG_DIR }}data/{{ name }}.nc", variables: psl}
    parameters: {name: {description: "", type: str, default: a}}
"""


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def mean(path="results/part.nc"):
    with dtc.open_result(path) as result:
        return float(result.psl.mean())


def test_a_step_gives_the_commands_numbers(cli, user_files):
    Path("job.yaml").write_text("""
steps:
  fit: {command: extremes fit, gauges: daily.csv, stations: stations.csv, months: 4-10, chains: 1, draws: 30, out: a.nc}
  levels: {command: extremes predict, fit: steps.fit, at: grid.nc, periods: [25, 100], seed: 3, out: a.csv}
""")
    fitted, _ = cli("run job.yaml --json").json["steps"]
    alone = cli("extremes fit daily.csv --stations stations.csv --months 4-10 --chains 1 --draws 30 --out b.nc --json")
    cli("extremes predict b.nc --at grid.nc --periods 25,100 --seed 3 --out b.csv")
    xr.testing.assert_identical(dtc.open_result("a.nc"), dtc.open_result("b.nc"))
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert fitted["summary"] | {"out": "b.nc", "warnings": fitted["warnings"]} == alone.json

    again = cli("run job.yaml --quiet")
    assert again.out.endswith("Ran 0 steps and skipped 2.\n")
    assert again.err.startswith("warning: The fit has not converged")


def test_only_what_changed_is_redone(study, run, maps, snapshot):
    assert list(run().items()) == list(BOTH_NEW.items())
    os.utime("data/a.nc", (1, 1))
    edit("job.yaml", "[0, 0, 1, 1]", "0,0,1,1  # the same\n    start: ''")
    before = snapshot()
    assert (run(), run("--overwrite"), snapshot()) == ({}, {}, before)

    assert run("--set", "steps.part.bbox=0,0,2,2") == {"part": "run: bbox was 0,0,1,1"}
    assert run() == {"part": "run: bbox was 0,0,2,2"}
    maps("data/a.nc", value=3)
    os.utime("data/a.nc", (1, 1))  # the same size and date
    assert (run(), mean()) == (BOTH_AGAIN, 3)
    maps("data/b.nc", "2000-01-03", value=5)
    assert (run(), mean()) == (BOTH_AGAIN, 4)


def test_a_chunk_of_an_input_store_counts(study, run, maps):
    maps("data/a.zarr")
    edit("job.yaml", "*.nc", "a.zarr")
    run()
    maps("other.zarr", value=7)
    shutil.copy("other.zarr/psl/0.0.0", "data/a.zarr/psl/0.0.0")
    assert (run(), mean()) == (BOTH_AGAIN, 7)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lambda: shutil.rmtree("results/whole.zarr"), "gone"),
        (lambda: os.remove("results/whole.zarr/psl/0.0.0"), "incomplete"),
        (lambda: zarr_stores.set_complete(Location.of("results/whole.zarr"), False), "incomplete"),
    ],
)
def test_a_lost_output_is_made_again(study, run, harm, reason):
    run()
    harm()
    assert run() == {"whole": f"run: its output is {reason}", "part": "run: steps.whole runs"}
    assert (mean("results/whole.zarr"), run()) == (1, {})


def test_a_catalog_entry_is_followed_to_its_files(study, run, maps):
    maps("data/b.nc", value=2)
    Path("ours.yaml").write_text(CATALOG)
    edit("job.yaml", "maps: data/*.nc", "maps: {catalog: ours}\ncatalog: ours.yaml")
    run()
    edit("ours.yaml", "driver:", "description: Other words.\n    driver:")
    assert run() == {}
    edit("ours.yaml", "default: a", "default: b")
    assert (run(), mean()) == (BOTH_AGAIN, 2)
    edit("ours.yaml", "variables: psl", "end: '2000-01-01'")
    assert run() == BOTH_AGAIN
    maps("data/b.nc", value=4)
    assert (run(), mean()) == (BOTH_AGAIN, 4)

    edit("job.yaml", "catalog: ours}", "catalog: ours, frozen: true}")
    run()
    maps("data/b.nc", value=6)
    assert run() == {}
    shutil.rmtree("results/whole.zarr")
    assert (len(run()), mean()) == (2, 6)
    assert (run("--set", "inputs.maps.name=a"), mean()) == (BOTH_AGAIN, 1)


def test_an_entrys_station_table_counts(study, run):
    Path("daily.csv").write_text("station,date,precip_mm\nA,2000-01-01,1\nA,2000-01-02,0\n")
    entry = "{catalog: gauge_files, path: daily.csv, stations: places.csv}"
    Path("job.yaml").write_text(f"steps: {{one: {{command: ingest gauges, gauges: {entry}, out: one.zarr}}}}")
    for lon, reason in ((1, "not run yet"), (2, "gauges changed")):
        Path("places.csv").write_text(f"station,lon,lat\nA,{lon},0\n")
        assert (run(), dtc.open_result("one.zarr").lon.values.tolist()) == ({"one": f"run: {reason}"}, [lon])


def test_paths_start_at_the_job_and_a_copy_is_up_to_date(study, run, monkeypatch):
    edit("job.yaml", "data/*.nc", "catalog:grid_files?path=data/*.nc")
    Path("study [1]").mkdir()
    for name in ("job.yaml", "data"):
        shutil.move(name, "study [1]")
    assert run(job="study [1]/job.yaml") == BOTH_NEW
    shutil.copytree("study [1]", "copy", copy_function=shutil.copy)
    assert (run(job="copy/job.yaml"), mean("copy/results/part.nc"), Path.cwd()) == ({}, 1, study)
    assert list(run("--set", "steps.part.bbox=0,0,2,2", job="copy/job.yaml")) == ["part"]

    monkeypatch.setenv("DTC_OUT", "there")
    assert run(job="copy/job.yaml") == run("--out", "here", job="copy/job.yaml") == BOTH_NEW
    assert mean("there/part.nc") == mean("here/part.nc") == 1


def test_another_result_is_replaced_only_on_request(cli, study, run, maps, snapshot):
    maps("other.nc", value=9)

    def refusal(job="job.yaml", *words):
        before, outcome = snapshot(), cli("run", job, *words)
        assert (outcome.status, snapshot()) == (2, before)
        return outcome.err

    for _ in ("before the job's own", "over it"):
        cli("ingest grid other.nc --out results/part.nc --overwrite")
        assert "steps.part.out: results/part.nc exists, and this job did not write it" in refusal()
        assert (run("--overwrite")["part"], mean()) == ("run: its output is not this job's", 1)

    shutil.copytree("data", "second/data")
    shutil.copy("job.yaml", "second")
    namesake = ("second/job.yaml", "--out", "results", "--set", "steps.part.bbox=0,0,2,2")
    assert "the job ../job.yaml wrote it" in refusal(*namesake)
    Path("results/.dtc-job/part.nc.json").write_text("{")
    assert "did not write it" in refusal()
    maps("results/part.nc")
    assert "It will not be overwritten" in refusal("job.yaml", "--overwrite")


def test_a_result_that_appears_while_the_job_runs_stays(cli, study, maps, monkeypatch):
    maps("other.nc", value=9)
    save = records.StepRecord.save

    def intrude(record, step):
        if record.finished and step.name == "whole":
            dtc.save(dtc.open_grid("other.nc"), "results/part.nc")
        save(record, step)

    monkeypatch.setattr(records.StepRecord, "save", intrude)
    assert ("did not write it" in cli("run job.yaml").err, mean()) == (True, 9)


def test_a_step_that_another_run_is_writing_is_planned_but_not_touched(cli, study, run):
    run()
    record, change = Path("results/.dtc-job/part.nc.json"), "--set=steps.part.bbox=0,0,2,2"
    before = record.read_text()
    with ThreadPoolExecutor(1) as other:
        _held = other.submit(Output.at, "results/part.nc", ARRAYS, True).result()
        assert run(change, "--dry-run") == {"part": "run: bbox was 0,0,1,1"}
        assert "steps.part.out: results/part.nc is being written by another run" in cli(f"run job.yaml {change}").err
    assert record.read_text() == before


def test_a_step_that_fails_keeps_the_earlier_result_as_the_jobs(cli, study, run):
    run()
    failed = cli("run job.yaml --set steps.part.bbox=50,50,51,51")
    assert (failed.status, "steps.part: No cell of the grid" in failed.err) == (2, True)
    assert run() == {}


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Runs the job until its second block is written. Gives the list of all blocks that are ever written."""
    monkeypatch.setattr(chunking, "_VALUES", 9)
    write, written = Writer.write, []

    def run_until():
        limit = len(written) + 1

        def write_block(writer, *others):
            if stopping and len(written) == limit:
                raise KeyboardInterrupt
            written.append(writer.store.name)
            return write(writer, *others)

        stopping = True
        monkeypatch.setattr(Writer, "write", write_block)
        with dask.config.set(scheduler="sync"):
            outcome = cli("run job.yaml")
        assert (outcome.status, "run the job again" in outcome.err) == (130, True)
        stopping = False
        return written

    return run_until


def test_an_interrupted_step_goes_on_without_redoing_its_blocks(study, run, interrupted):
    written = interrupted()
    assert run() == {"whole": "resume: it did not finish", "part": "run: not run yet"}
    assert (written.count("results/whole.zarr"), mean()) == (2, 1)


def test_an_interrupted_step_whose_input_changed_starts_again(study, run, maps, interrupted):
    interrupted()
    maps("data/a.nc", value=3)
    assert (run()["whole"], mean()) == ("run: its output is incomplete", 3)


def test_a_step_that_another_version_began_starts_again(study, run, interrupted, monkeypatch):
    written = interrupted()
    monkeypatch.setattr("dtc.io.provenance.__version__", "99")
    assert (run()["whole"], written.count("results/whole.zarr"), mean()) == ("resume: it did not finish", 3, 1)


def test_an_interrupted_repair_is_not_taken_for_done(study, run, interrupted):
    run()
    os.remove("results/whole.zarr/psl/1.0.0")
    interrupted()
    run()
    assert int(dtc.open_result("results/whole.zarr").psl.count()) == 18


def test_a_result_that_was_whole_but_not_yet_recorded(cli, study, run, maps):
    run()
    file = Path("results/.dtc-job/part.nc.json")
    record = json.loads(file.read_text())
    cut_off = json.dumps(record | {"begun": record["finished"]["recipe"], "finished": None})
    file.write_text(cut_off)
    written = Path("results/part.nc").stat().st_mtime_ns
    assert (run(), Path("results/part.nc").stat().st_mtime_ns) == ({"part": "resume: it did not finish"}, written)

    file.write_text(cut_off)
    maps("other.nc", value=9)
    cli("ingest grid other.nc --out results/part.nc --overwrite")
    assert (cli("run job.yaml").status, mean()) == (2, 9)


def test_no_cluster_is_sought_for_a_bad_or_a_finished_job(cli, study, run):
    both = ("--workers", 1, "--scheduler", "tcp://127.0.0.1:1")  # refused before either is tried
    assert "steps.part.bbox" in cli("run", "job.yaml", "--set", "steps.part.bbox=1", *both).err
    assert "give only one" in cli("run", "job.yaml", *both).err
    run()
    assert run(*both) == {}


@pytest.mark.cluster
def test_on_s3_with_one_cluster_and_no_secret_kept(study, run, s3, maps, monkeypatch):
    clusters, start = [], client._started
    monkeypatch.setattr(client, "_started", lambda workers: clusters.append(1) or start(workers))
    secret = '{key: dummy, secret: "{{ secret }}"}'
    entry = CATALOG.replace("variables: psl", f"storage_options: {secret}").replace(
        "{{ CATALOG_DIR }}", "s3://bucket/study/"
    )
    Path("ours.yaml").write_text(
        entry.replace("{name: {", "{secret: {description: '', type: str, default: ''}, name: {")
    )
    edit("job.yaml", "maps: data/*.nc", "maps: [{catalog: ours, secret: hunter2}, data/b.nc]\ncatalog: ours.yaml")
    maps("data/b.nc", "2000-01-03")
    s3.pipe(
        {
            f"bucket/study/{name}": Path(name).read_bytes()
            for name in ("job.yaml", "ours.yaml", "data/a.nc", "data/b.nc")
        }
    )
    job = {"job": "s3://bucket/study/job.yaml"}

    assert (run("--workers", 1, **job), len(clusters)) == (BOTH_NEW, 1)
    assert run("--set", "inputs.maps=data/b.nc", "--dry-run", **job) == BOTH_AGAIN
    s3.pipe("bucket/study/job.yaml", Path("job.yaml").read_bytes().replace(b"hunter2", b"hunter3"))
    assert run(**job) == {}
    maps("data/a.nc", value=3)
    s3.put_file("data/a.nc", "bucket/study/data/a.nc")
    assert (run(**job), mean("s3://bucket/study/results/part.nc")) == (BOTH_AGAIN, 2)
    kept = s3.cat(s3.find("bucket/study/results"))
    assert sum("/.dtc-job/" in key for key in kept) == 2
    assert not [key for key, content in kept.items() if b"hunter" in content or b"dummy" in content]
    assert not Path("results").exists()
