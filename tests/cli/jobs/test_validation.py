import contextlib
import inspect
from pathlib import Path
from typing import Annotated

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

import dtc
from dtc.cli import app
from dtc.cli.commands import Summary, command, declared_in, group
from dtc.cli.jobs import checks, document
from dtc.cli.jobs.declaration import read_job
from dtc.cli.jobs.planning import plan
from dtc.cli.limits import function_of
from dtc.cli.options import Out, Overwrite, text
from dtc.keywords import as_keywords

JOB = """\
parameters:
  box: 0,0,1,1
inputs:
  gauges: daily.csv
steps:
  first:
    command: ingest gauges
    gauges: inputs.gauges
    out: gauges.zarr
  fit:
    command: extremes fit
    gauges: steps.first
    threshold: 14
    out: fit.zarr
  last:
    command: extremes predict
    fit: steps.fit
    at: $box
    resolution: 0.5
    out: levels.zarr
"""
FIT, LAST = "threshold: 14", "resolution: 0.5"
AGAIN = "out: levels.zarr\n  more: {command: %s, out: more.zarr}"


@pytest.fixture
def job(folder):
    Path("daily.csv").write_text("station,date,precip_mm\nA,2000-01-01,1\n")
    Path("theirs.nc").write_text("not a result")
    return Path("job.yaml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            FIT,
            "thresold: 14",
            "line 13: steps.fit.thresold: `extremes fit` has no such option. Did you mean threshold?",
        ),
        (FIT, f"{FIT}\n    threshold: 15", "line 14: steps.fit.threshold: is given twice, first on line 13"),
        (FIT, "run-length: 1\n    run_length: 2", "steps.fit.run_length: is given twice"),
        ("  last:", "  fit:", "steps.fit: is given twice"),
        ("steps:", "step:", "step: a job has no such key. Did you mean steps?"),
        ("extremes fit", "extreme fit", "steps.fit.command: no step can be 'extreme fit'. Did you mean extremes fit?"),
        ("extremes fit", "run", "no step can be 'run'"),
        (FIT, "threshold:", "steps.fit.threshold: has no value"),
        (FIT, "threshold: 12:30", "steps.fit.threshold: give a number, not '12:30'"),
        (FIT, "threshold: .inf", "steps.fit.threshold: give a number"),
        (FIT, "threshold: [1, 2]", "steps.fit.threshold: takes one value"),
        (FIT, "draws: no", "steps.fit.draws: give a whole number, not 'no'"),
        (FIT, "decluster: maybe", "steps.fit.decluster: give true or false"),
        (FIT, "no-decluster: true", "Did you mean decluster?"),
        (FIT, "workers: 2", "steps.fit.workers: cannot be set on a step. Give --workers to `dtc run`"),
        (FIT, "threshold: !!python/name:os.getcwd ''", "steps.fit.threshold: has a YAML tag"),
        (FIT, "stations: *.csv", "line 13: not YAML"),
        (FIT, "stations: &a [*a]", "repeats itself without end"),
        (FIT, "threshold: -1", "steps.fit.threshold: --threshold must be"),
        (FIT, "months: 4-13", "steps.fit.months: --months=4-13"),
        (FIT, "prior: sill", "steps.fit: 'sill' is not a prior"),
        (FIT, "keep_ties: yes\n    decluster: no", "steps.fit.keep_ties: --keep-ties"),
        (FIT, "start: 01/02/2003", "steps.fit.start: --start=01/02/2003"),
        (FIT, "start: 2003\n    end: 2001", "steps.fit.start: --start 2003 is after"),
        (FIT, "units: furlongs", "steps.fit.units: --units=furlongs"),
        (FIT, "layout: tall", "steps.fit.layout: --layout=tall"),
        (FIT, "date_order: dym", "steps.fit.date_order: --date-order=dym"),
        (LAST, f"{LAST}\n    periods: [100, -2]", "steps.last.periods: --periods must be finite numbers above 0"),
        (LAST, "seed: 1", "steps.last.at: --at=0,0,1,1 is a box"),
        ("at: $box", "at: daily.csv", "steps.last.resolution: --resolution goes with a box"),
        (
            "out: levels.zarr",
            AGAIN % "extremes validate, gauges: steps.first, chains: 0",
            "steps.more.chains: --chains",
        ),
        ("out: levels.zarr", AGAIN % "extremes stations, gauges: steps.first, rounding: up", "steps.more.rounding"),
        ("out: levels.zarr", AGAIN % "fusion validate, grid: daily.csv, transform: cube", "steps.more.transform"),
        ("out: levels.zarr", AGAIN % "cyclones validate, rain: a, tracks: a, trees: 20", "steps.more.trees: --trees"),
        ("out: levels.zarr", AGAIN % "analogues fit, gauges: a, fields: a, eofs: 99", "steps.more.eofs: --eofs"),
        ("out: levels.zarr", AGAIN % "analogues fit, gauges: a", "steps.more: `analogues fit` needs `fields`"),
        ("out: levels.zarr", AGAIN % "report, stores: steps.fit", "steps.more.out: more.zarr: this result is saved as"),
        (
            "out: levels.zarr",
            AGAIN % "ingest tracks, files: absent*.txt",
            "steps.more.files: absent*.txt: no such file",
        ),
        ("out: levels.zarr", AGAIN % "fusion predict, fit: daily.csv", "steps.more.fit: daily.csv is not a stored"),
        (
            "out: levels.zarr",
            AGAIN % "ingest grid, files: '*.zarr'",
            "steps.more.files: *.zarr would include gauges.zarr",
        ),
        ("out: levels.zarr", AGAIN % "ingest grid, files: 'catalog:aorc?years=2017'", "2017.zarr: no such file"),
        ("out: fit.zarr", "out: fit.csv", "steps.fit.out: fit.csv: this result is saved as .zarr or .nc"),
        ("out: levels.zarr", "out: ./fit.zarr/", "steps.last.out: ./fit.zarr/ is also the output of steps.fit"),
        ("out: levels.zarr", "out: fit.zarr/in.nc", "overlaps the output of steps.fit"),
        ("out: levels.zarr", "out: theirs.nc", "steps.last.out: theirs.nc exists, and dtc did not write it"),
        ("out: levels.zarr", "out: theirs.nc/a.zarr", "not a folder that can be written to"),
        ("out: levels.zarr", "seed: 1", "steps.last: has no `out`"),
        ("out: gauges.zarr", "out: daily.csv", "inputs.gauges: is also the output of steps.first"),
        ("gauges: steps.first", "gauges: steps.last", "the steps form a cycle: fit needs last, which needs fit"),
        ("fit: steps.fit", "fit: steps.fitt", "steps.last.fit: there is no steps.fitt. Did you mean fit?"),
        ("fit: steps.fit", "fit: steps.first", "steps.last.fit: steps.first is `ingest gauges`"),
        ("fit: steps.fit", "fit: [steps.fit, a.zarr]", "steps.last.fit: takes one input, not 2"),
        ("$box", "$bx", "steps.last.at: there is no parameter bx. Did you mean box?"),
        ("box: 0,0,1,1", "box:", "parameters.box: has no value. Give it one in the job, or with --set"),
        ("daily.csv", "daly.csv", "line 4: inputs.gauges: daly.csv: no such file"),
        ("daily.csv", ".", "inputs.gauges: . would include gauges.zarr"),
        ("daily.csv", '"C:\\rain\\a.csv"', "inputs.gauges: holds a control character"),
        (
            "daily.csv",
            "catalog:ghcn_dayly",
            "inputs.gauges: the catalog has no entry ghcn_dayly. Did you mean ghcn_daily?",
        ),
        (
            "daily.csv",
            "{catalog: ghcn_daily, yeers: 2000}",
            "inputs.gauges.yeers: the entry ghcn_daily has no parameter",
        ),
        ("daily.csv", "{catalog: ghcn_daily, form: xml}", "inputs.gauges.form: form cannot be xml"),
        (
            "daily.csv",
            "{catalog: ghcn_daily, years: 81-90}",
            "inputs.gauges: The catalog entry ghcn_daily cannot take years",
        ),
        ("daily.csv", "catalog:ghcn_daily", "inputs.gauges: The catalog entry ghcn_daily needs a region"),
        ("daily.csv", "catalog:ibtracs", "has the driver dtc_tracks, but dtc_gauges or dtc_grid is wanted here"),
        ("inputs:", "catalog: ours.yaml\ninputs:", "line 3: catalog: ours.yaml: no such file"),
        (JOB, "- a", "is not a job"),
        (JOB, "steps:", "there are no steps"),
    ],
)
def test_a_fault_names_its_key_before_any_work(cli, job, snapshot, old, new, message):
    job.write_text(JOB.replace(old, new))
    before, outcome = snapshot(), cli("run job.yaml")
    assert (outcome.status, outcome.out, snapshot()) == (2, "", before)
    (line,) = outcome.err.splitlines()
    assert line.startswith("error: job.yaml")
    assert message in line


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("bx=1", "--set: parameters.bx: the job has no parameters.bx. Did you mean box?"),
        ("steps.fitt.draws=1", "the job has no steps.fitt. Did you mean fit?"),
        ("steps.fit.drws=1", "--set: steps.fit.drws: `extremes fit` has no such option. Did you mean draws?"),
        ("steps.fit.draws=1", "--set: steps.fit.draws: --draws must be"),
        ("draws", "write KEY=VALUE"),
    ],
)
def test_a_fault_in_set(cli, job, change, message):
    job.write_text(JOB)
    assert message in cli("run", "job.yaml", "--set", change).err


def steps_of(job, text, *changes):
    job.write_text(text)
    return read_job("job.yaml", declared_in(app), list(changes), None, None).steps


def test_values_are_read_as_the_command_line_reads_them(job):
    options = """months: 4-10
    station-column: no
    date_column: 12:30
    start: 2001-02-03
    end: 2010
    seed: 010
    var: 007
    missing: [099.90, 1e3, NO]
    decluster: off
    where: {quality: [good, 01]}
    space: ""
    chains: 4"""
    assert steps_of(job, JOB.replace(FIT, options))["fit"].settings == {
        "months": "4-10",
        "station_column": "no",
        "date_column": "12:30",
        "start": "2001-02-03",
        "end": "2010",
        "seed": 10,
        "var": "007",
        "missing": "099.90,1e3,NO",
        "decluster": False,
        "where": ["quality=good,01"],
    }


def test_parameters_merges_and_changes(job):
    text = """
parameters: {storms: [A, B], year: 2001}
steps:
  one: &one {command: ingest tracks, files: "${year}_$$.csv", storm: [$storms, C], out: one.zarr}
  two: {<<: *one, files: ./one.zarr, storm: $year, out: two.zarr}
"""
    one, two = steps_of(job, text, "year=1999", "steps.two.track-units=wind=kt").values()
    assert one.values() == {"files": ["1999_$.csv"], "storm": ["A", "B", "C"], "out": "one.zarr", "catalog": None}
    assert (two.settings, two.needs) == ({"storm": ["1999"], "track_units": "wind=kt"}, ["one"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_job_saved_on_windows(cli, job, encoding):
    job.write_text(JOB, encoding, newline="\r\n")
    assert len(cli("run job.yaml --dry-run --json").json["steps"]) == 3


@given(st.text("ab: -[]{},&*!<$'\"\n#?|\t", max_size=40))
def test_any_text_is_a_document_or_one_error(text):
    with contextlib.suppress(dtc.InputError):
        root = document.parse(f"steps: {text}".encode(), "job.yaml")
        assert "steps" in document.filled(root, {"a": document.Node("1", "", "")}).value


def test_every_key_is_spelt_as_its_flag():
    for words, declared in declared_in(app).items():
        found = typer.main.get_command(app)
        for word in words.split():
            found = found.commands[word]
        flags = {one.name: one.opts[0].lstrip("-").replace("-", "_") for one in found.params}
        assert {name: one.key for name, one in declared.parameters.items()}.items() <= flags.items()


def test_a_new_command_is_a_step(cli, study, monkeypatch):
    new = group("")

    @command(new)
    def scale(
        grid: Annotated[str, text("FILE", "")],
        out: Out,
        factor: Annotated[float, text("N", "", "--by")] = 1.0,
        overwrite: Overwrite = False,
    ):
        dtc.save(dtc.open_grid(grid).pipe(lambda data: data.assign(psl=data.psl * factor)), out, overwrite=overwrite)
        return Summary("", {})

    monkeypatch.setattr(app, "registered_groups", [*app.registered_groups, typer.models.TyperInfo(new, name="novel")])
    Path("job.yaml").write_text("steps: {one: {command: novel scale, grid: data/a.nc, by: 3, out: one.zarr}}")
    assert cli("run job.yaml --dry-run --json").json["tasks"] == {"value": 1, "basis": "exact"}
    assert cli("run job.yaml").status == 0
    assert float(dtc.open_result("one.zarr").psl.mean()) == 3


STEPS = {words: one for words, one in declared_in(app).items() if one.saves_a_result}
LIMITS = [(words, name) for words, one in STEPS.items() for name in checks.limits_of(words) if name in one.parameters]
REQUIRED = {"date": "2000-01-01", "depth": 50, "at": "'1,1'"}  # every other required option is an input


@pytest.mark.parametrize("words", STEPS)
def test_every_limit_reaches_jobs(words):
    """A limit whose keyword is spelt unlike its option would go unchecked until the step ran."""
    function = inspect.signature(function_of(words)).parameters
    keys = {key for one in STEPS[words].parameters.values() for key in one.keys}
    keywords = {as_keywords(f"--{key.replace('_', '-')}", function).strip("`").partition("=")[0] for key in keys}
    assert keywords & checks.limits_of(words).keys() <= STEPS[words].parameters.keys()


@pytest.mark.parametrize(("words", "name"), LIMITS)
def test_a_job_refuses_each_declared_limit_before_any_step_runs(job, snapshot, words, name):
    parameters = STEPS[words].parameters
    key, kind = parameters[name].key, parameters[name].kind
    for value in ["nonsense"] if kind is str else [kind(-(10**12)), kind(10**12)]:
        try:
            checks.limits_of(words)[name](name, [value] if parameters[name].many else value)
        except dtc.InputError as error:
            refusal = str(error)
            break
    else:
        pytest.fail("this limit refuses none of the values tried")
    options = {one.key: REQUIRED.get(one.key, "daily.csv") for one in parameters.values() if one.required}
    options |= {"command": words, key: value, "out": "last.zarr"}
    step = ", ".join(f"{option}: {given}" for option, given in options.items())
    job.write_text(f"{JOB.partition('  fit:')[0]}  last: {{{step}}}")
    before = snapshot()
    with pytest.raises(dtc.InputError) as raised:
        plan(read_job("job.yaml", STEPS, [], None, None), overwrite=False)
    assert str(raised.value).startswith("job.yaml, line 10: steps.last")
    assert (str(raised.value).endswith(refusal), snapshot()) == (True, before)
